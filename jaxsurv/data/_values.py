"""What expressions work on: a column or a constant, with what its type means."""

import ast
import datetime
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxsurv.arrays import Flags, Floats
from jaxsurv.data._labels import Label, has_labels
from jaxsurv.data._table import tidy
from jaxsurv.data._wording import listing
from jaxsurv.errors import DataError

Kind = Literal["number", "logical", "text", "date", "list", "basis", "setting"]
DAY = 86_400_000_000
"""In microseconds."""
_KINDS: dict[Kind, str] = {
    "number": "a number",
    "logical": "true or false",
    "text": "text",
    "date": "a date",
    "list": "a list",
    "basis": "several columns",
    "setting": "a setting",
}


class Problem(Exception):
    """What is wrong in part of an expression. The evaluator makes it a DataError that quotes the whole."""


class Value(NamedTuple):
    """A scalar or one element a row. All but text are float64, with NaN for missing; dates and durations are days.

    Only inside an expression are there lists (a tuple of values), bases (a matrix) and settings (any object).
    """

    data: Any
    kind: Kind
    exact: Any = None
    """Whole numbers, or a date's microseconds, beyond the reach of rounding. Arbitrary where the value is missing."""
    factor: pd.Categorical | None = None
    """The same values, if they have levels."""
    zone: datetime.tzinfo | None = None
    coding: Any = None
    """A factor's contrasts, or the layout of a basis."""
    node: ast.AST | None = None

    @property
    def missing(self) -> Flags:
        if self.factor is not None:
            return self.factor.codes < 0
        return np.isnan(self.data).any(axis=1) if self.kind == "basis" else pd.isna(self.data)

    @property
    def absent(self) -> Flags:
        """Missing, or blank text that was kept so that it can be compared with a label."""
        if self.kind != "text" or not np.ndim(self.data):
            return self.missing
        return tidy(pd.Series(self.data, dtype=object)).isna().to_numpy()

    @property
    def name(self) -> str:
        return "the value" if self.node is None else ast.unparse(self.node)

    @property
    def varies(self) -> bool:
        """Whether there is a value for each row."""
        return self.kind not in ("list", "setting") and np.ndim(self.data) > 0

    @property
    def whole(self) -> Any:
        """The integers, if that is what it holds. A condition counts as 0 or 1."""
        if self.kind == "logical":
            return np.asarray(self.data == 1, np.int64)
        return self.exact if self.kind == "number" else None

    @property
    def labelled(self) -> bool:
        """Whether it is a factor of value labels, which stand for a file's codes."""
        return self.factor is not None and self.kind == "text" and has_labels(self.factor.categories)

    def level_codes(self) -> list[object]:
        """Return the file's code for each level. A number that has no label is its own code."""
        levels = [] if self.factor is None else self.factor.categories
        return [each.code if isinstance(each, Label) else None if isinstance(each, str) else each for each in levels]

    def as_codes(self) -> "Value":
        """Return value labels as the numbers that they stand for, and any other value as it is."""
        if self.factor is None or not self.labelled:
            return self
        codes = self.level_codes()
        levels = zip(self.factor.categories, codes, strict=True)
        if unknown := [repr(level) for level, code in levels if code is None or isinstance(code, str)]:
            raise Problem(
                f"{self.name} has value labels, and no single number is known to stand for {listing(unknown)}. "
                f"Compare it with a label, as in {self.name} == {unknown[0]}."
            )
        return Value(np.array([*codes, np.nan], float)[self.factor.codes], "number", node=self.node)

    def not_a(self, wanted: str) -> Problem:
        """The complaint that it is of another kind."""
        return Problem(f"{self.name} is {_KINDS[self.kind]}, and {wanted} is needed.")

    def numbers(self) -> Floats:
        """Return the data, which must be numbers. Value labels give their codes, if every level has a label."""
        if self.labelled:
            if self.factor is not None and not all(isinstance(level, str) for level in self.factor.categories):
                raise Problem(
                    f"{self.name} has labels on only some of its numbers, as codes for missing values have. Make those "
                    f"values missing or, if they are real, write as.numeric({self.name})."
                )
            return self.as_codes().data
        if self.kind not in ("number", "logical"):
            raise self.not_a("a number")
        return self.data

    def each_row(self) -> "Value":
        """Itself, which must be one column."""
        if self.kind in ("basis", "setting", "list"):
            raise self.not_a("one column")
        if not self.varies:
            raise Problem(f"{self.name} is one value, and a column is needed.")
        return self

    def items(self) -> tuple["Value", ...]:
        """The elements of a list. One constant is a list of one."""
        if self.varies or self.kind == "setting":
            raise Problem(f"{self.name} must be a list of values, such as c(1, 2) or ['lost', 'withdrew'].")
        return self.data if self.kind == "list" else (self,)

    def plain(self) -> Any:
        """A constant as the Python object that it stands for."""
        if self.varies:
            raise Problem(f"{self.name} differs between rows, and a constant is needed.")
        if self.kind == "list":
            return [item.plain() for item in self.data]
        if self.kind == "setting":
            return self.data
        if self.missing:
            return np.nan
        if self.kind == "date":
            return pd.Timestamp(int(self.exact), unit="us", tz=self.zone)
        if self.kind == "logical":
            return bool(self.data)
        return np.asarray(self.data if self.exact is None else self.exact).item()


def logical(truth: ArrayLike, missing: ArrayLike) -> Value:
    """A condition that is unknown in places."""
    return Value(np.where(missing, np.nan, truth), "logical")


def whole_numbers(exact: ArrayLike, missing: ArrayLike = False) -> Value:
    """Integers of any size, which are held as int64 if they fit."""
    exact = np.asarray(exact)
    if exact.dtype in (object, np.uint64):
        exact = exact.astype(np.int64 if -(2**63) <= int(exact.min()) <= int(exact.max()) < 2**63 else object)
    data = np.where(missing, np.nan, exact.astype(float)) if np.any(missing) else exact.astype(float)
    return Value(data, "number", exact if exact.dtype == object else exact.astype(np.int64, copy=False))


def dates(microseconds: NDArray[np.int64] | float, missing: ArrayLike, zone: datetime.tzinfo | None) -> Value:
    """Instants since 1970 began, in UTC if they have a zone."""
    return Value(np.where(missing, np.nan, microseconds / DAY), "date", microseconds, zone=zone)


def constant(item: object) -> Value:
    """The value of a Python object that is not a column."""
    if isinstance(item, bool | np.bool_):
        return Value(float(item), "logical")
    if isinstance(item, int | np.integer):
        return whole_numbers(item) if abs(int(item)) < 1e300 else Value(np.inf if item > 0 else -np.inf, "number")
    if isinstance(item, float | np.floating):
        return Value(float(item), "number")
    if isinstance(item, str):
        return Value(np.array(item, dtype=object), "text")
    return Value(item, "setting")


def _read_dates(column: pd.Series) -> Value:
    if column.dtype == object:
        zones = {getattr(stamp, "tzinfo", None) for stamp in column.dropna()}
        if None in zones and len(zones) > 1:
            raise DataError(f"In column {column.name!r} only some dates have a time zone. Give all of them one.")
        try:
            column = pd.to_datetime(column, utc=len(set(map(str, zones))) > 1)
        except (ValueError, OverflowError):
            raise DataError(f"Column {column.name!r} has a date that is out of range. Correct or blank it.") from None
    missing = column.isna().to_numpy()
    return dates(np.where(missing, 0, column.array.as_unit("us").asi8), missing, column.dt.tz)


def as_value(column: pd.Series) -> Value:
    """A column in the form that expressions work on."""
    column = tidy(column, keep_blanks=True) if isinstance(column.dtype, pd.ArrowDtype) else column
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        factor: pd.Categorical = column.array
        if not len(dtype.categories):
            return Value(np.full(len(column), None), "text", factor=factor)
        levels = as_value(tidy(pd.Series(dtype.categories, name=column.name), keep_blanks=True))
        data = np.append(levels.data, [None if levels.kind == "text" else np.nan])[factor.codes]
        exact = None if levels.exact is None else levels.exact[factor.codes]
        return levels._replace(data=data, exact=exact, factor=factor)
    if pd.api.types.is_complex_dtype(dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers; it needs real ones.")
    if pd.api.types.is_integer_dtype(dtype):
        return whole_numbers(column.to_numpy(f"{dtype.kind}8", na_value=0), column.isna().to_numpy())
    if pd.api.types.is_numeric_dtype(dtype):
        kind: Kind = "logical" if pd.api.types.is_bool_dtype(dtype) else "number"
        return Value(column.to_numpy(dtype=float, na_value=np.nan), kind)
    if pd.api.types.is_timedelta64_dtype(dtype):
        return Value(column.to_numpy() / np.timedelta64(1, "D"), "number")
    found = pd.api.types.infer_dtype(column)
    if found == "integer":
        return whole_numbers(column.to_numpy(object, na_value=0), column.isna().to_numpy())
    if found in ("datetime64", "datetime", "date"):
        return _read_dates(column)
    return Value(column.to_numpy(dtype=object, na_value=None), "text")


def as_column(value: Value, name: str | None = None) -> pd.Series:
    """The way back, for a value that has an element for each row."""
    if value.factor is not None:
        return pd.Series(value.factor, name=name)
    missing: Flags = value.missing
    if value.kind == "date":
        stamps = pd.Series(np.asarray(value.exact).astype("datetime64[us]"), name=name).mask(missing)
        return stamps if value.zone is None else stamps.dt.tz_localize("UTC").dt.tz_convert(value.zone)
    if value.kind == "logical":
        return pd.Series(value.data, name=name).astype("boolean" if missing.any() else bool)
    if value.exact is None:
        return pd.Series(value.data, name=name)
    column = pd.Series(value.exact, name=name)
    return column.astype(object if column.dtype == object else "Int64").mask(missing) if missing.any() else column


def as_factor(column: pd.Series) -> pd.Series:
    """A Categorical in its own order, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, found = pd.factorize(column)
    try:
        order = found.argsort()
    except TypeError:
        mixed = listing(map(repr, found))
        raise DataError(f"Column {column.name!r} mixes numbers and text ({mixed}). Make it one or the other.") from None
    levels = found[order] if isinstance(found.dtype, np.dtype) and found.dtype != object else found[order].tolist()
    factor = pd.Categorical.from_codes(np.append(np.argsort(order), -1)[codes], levels)
    return pd.Series(factor, index=column.index, name=column.name)
