"""The user's rows, from a frame of pandas, polars or Arrow, and the value labels that its factors may carry.

Rows are addressed by position, so that a repeated or unsorted index does no harm.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import Series
from narwhals.stable.v2.typing import IntoFrame

from jaxsurv.arrays import Flags, Rows
from jaxsurv.data._wording import listing, plural, show, suggestion
from jaxsurv.errors import DataError

Code = float | str | None
_KEY = "value_labels"
"""The key, in a frame's `attrs`, of the codes of each labelled column."""


class Label(str):
    """A value label of SPSS or Stata: a level that is its label to pandas, and that knows its code.

    Being the level itself, it goes wherever pandas takes the column. The code is None where it cannot be known.
    """

    code: Code

    def __new__(cls, text: str, code: Code = None) -> "Label":
        label = super().__new__(cls, text)
        label.code = code
        return label


def has_labels(levels: Iterable[object]) -> bool:
    """Return whether any of these levels is a value label."""
    return any(isinstance(level, Label) for level in levels)


def as_levels(levels: Iterable[object]) -> pd.Index:
    """Return the levels as an index. From a plain list, pandas would turn labels into text and lose their codes."""
    levels = list(levels)
    return pd.Index(levels, dtype=object if has_labels(levels) else None, tupleize_cols=False)


def remember_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """Note the codes in the frame's `attrs` too, since reordering a factor's levels makes them plain text."""
    codes = {
        name: {str(level): level.code for level in dtype.categories if isinstance(level, Label)}
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype) and has_labels(dtype.categories)
    }
    if codes:
        frame.attrs[_KEY] = codes
    return frame


def with_codes(column: pd.Series) -> pd.Series:
    """Give a factor back the codes that its frame remembers. A level that was added or renamed since has none."""
    codes = column.attrs.get(_KEY, {}).get(column.name)
    if not codes or not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = [Label(level, codes.get(level)) if type(level) is str else level for level in column.cat.categories]
    return column.cat.rename_categories(as_levels(levels))


Frame: TypeAlias = pd.DataFrame | IntoFrame
"""A pandas or polars DataFrame, a polars LazyFrame, or an Arrow table."""


def _as_pandas(column: Series[Any]) -> pd.Series:
    """Return a column of polars or Arrow as one of pandas. For polars this needs no pyarrow, as `to_pandas` would.

    Integers stay exact beside missing values. A polars Enum and an Arrow dictionary keep the order of their levels,
    and a polars Categorical, which has no order, is text.
    """
    dtype, native = column.dtype, column.to_native()
    if (dtype.is_integer() or dtype == nw.Boolean) and dtype not in (nw.Int128, nw.UInt128) and column.null_count():
        filled = column.fill_null(False if dtype == nw.Boolean else 0)
        return pd.Series(pd.array(filled.to_numpy())).mask(column.is_null().to_numpy())
    if column.implementation.is_pyarrow():
        if dtype != nw.Categorical:
            return native.to_pandas(date_as_object=False)
        # A dictionary may hold a missing or a repeated label, which a Categorical may not.
        levels = pd.Series(native.combine_chunks().dictionary.to_pandas()).dropna().unique()
        return pd.Series(pd.Categorical(native.cast(native.type.value_type).to_pandas(), levels, native.type.ordered))
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(column.cast(nw.String).to_numpy(), dtype.categories, ordered=True))
    if dtype in (nw.Int128, nw.UInt128) or dtype.is_nested() or dtype.is_decimal():
        return pd.Series(column.to_list(), dtype=object)
    values = pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return values.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return values


def as_array(values: Any) -> Any:
    """Return a column of polars or Arrow as a pandas array, which has no index, and anything else as it is."""
    if type(values).__module__.startswith("pyarrow"):
        import pyarrow as pa

        if isinstance(values, pa.Scalar):
            return values.as_py()
        values = pa.chunked_array([values]) if isinstance(values, pa.Array) else values
    if nw.dependencies.is_polars_series(values) or nw.dependencies.is_pyarrow_chunked_array(values):
        return _as_pandas(nw.from_native(values, series_only=True)).array
    return values


def _as_frame(data: Any, name: str) -> pd.DataFrame:
    """Return a table of any library that narwhals knows as a pandas DataFrame."""
    if isinstance(data, pd.DataFrame):
        for place, dtype in enumerate(data.dtypes):  # Arrow cannot take rows from columns in these layouts.
            if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("string_view", "binary_view", "run_end")):
                data = data.copy(deep=False)
                data.isetitem(place, as_array(data.iloc[:, place].array.__arrow_array__()))
        return data
    if type(data).__module__.startswith("pyarrow") and hasattr(data, "schema"):
        data = data.read_all() if hasattr(data, "read_all") else data
        return pd.DataFrame(dict(enumerate(map(as_array, data.columns))), copy=False).set_axis(
            data.column_names, axis=1
        )
    try:
        frame = nw.from_native(data, pass_through=True)
        frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    except Exception as error:  # A lazy query can fail in any way that its own library can.
        said = str(error).partition("\n")[0]
        raise DataError(f"`{name}` is a lazy frame whose query fails: {said}. Collect it first, to mend it.") from error
    if not isinstance(frame, nw.DataFrame):
        remedy = " Read a file with js.read_table(path)." if isinstance(data, str | os.PathLike) else ""
        given = type(data).__name__
        raise DataError(f"`{name}` must be a pandas or polars DataFrame or an Arrow table, not {given}.{remedy}")
    if frame.implementation.is_polars() or frame.implementation.is_pyarrow():
        return pd.DataFrame({column.name: _as_pandas(column) for column in frame.iter_columns()}, copy=False)
    return frame.to_pandas()


MOST_ROWS = 50_000_000
_ID_COLUMN = re.compile(
    r"p?id|usubjid|subject|patient|participant|"
    r"(?:subj(?:ect)?|pat(?:ient)?|pt|participant|person)[ _.]?(?:id|no|num(?:ber)?)",
    re.IGNORECASE,
)
_NUMERIC_OBJECTS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Table:
    """The rows in use, and where they stand in the frame that the user gave."""

    frame: pd.DataFrame
    positions: Rows
    given_index: pd.Index

    @classmethod
    def of(cls, data: Any, name: str = "data") -> "Table":
        """Return a snapshot of the user's `data`, which later changes to it do not reach. Messages call it `name`."""
        data = _as_frame(data, name)
        if len(data) == 0:
            raise DataError(f"`{name}` has no rows.")
        if len(data) > MOST_ROWS:
            raise DataError(
                f"`{name}` has {len(data):,} rows, and the limit is {MOST_ROWS:,}. Analyse a sample of them."
            )
        copy_on_write = int(pd.__version__.partition(".")[0]) >= 3
        return cls(data.copy(deep=not copy_on_write), np.arange(len(data)), data.index)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: object) -> bool:
        return name is not None and name in self.frame.columns

    def keep(self, rows: Flags | Rows) -> "Table":
        """Return the table of the rows that a mask or some positions choose."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, frame=self.frame.iloc[rows], positions=self.positions[rows])

    def require(self, name: str) -> None:
        """Refuse a name that is not a column's, and suggest the nearest one."""
        if name not in self:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.frame.columns)}")

    def column(self, name: str, *, keep_blanks: bool = False) -> pd.Series:
        """Return one column, in which blank text is missing and numbers that were held as objects are numbers."""
        self.require(name)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"{column.shape[1]} columns are named {name!r}. Rename or drop all but one.")
        return with_codes(tidy(column, keep_blanks=keep_blanks))

    def id_columns(self) -> list[str]:
        """Return the columns whose names say that they identify a subject."""
        names = self.frame.columns
        return [name for name in names[~names.duplicated(keep=False)] if _ID_COLUMN.fullmatch(str(name))]

    def repeated_id(self) -> str | None:
        """Return a column that names subjects and repeats, unless another such column tells all the rows apart."""
        names = sorted(self.id_columns(), key=lambda name: str(name).upper() != "USUBJID")
        return names[0] if names and all(self.column(name).dropna().duplicated().any() for name in names) else None

    def name_rows(self, mask: Flags) -> str:
        """Return the first few of these rows in words, by index label, with their ids where the frame has them."""
        rows = np.flatnonzero(mask)
        first = rows[:5]
        names = [show(label) for label in self.frame.index[first]]
        if not self.given_index.is_unique:
            names = [f"{name} (position {place})" for name, place in zip(names, self.positions[first], strict=True)]
        for place, column in enumerate(self.frame.columns):
            if _ID_COLUMN.fullmatch(str(column)):
                ids = self.frame.iloc[first, place]
                names = [f"{name} ({column} {show(value)})" for name, value in zip(names, ids, strict=True)]
                break
        if rows.size == 1:
            return f"row {names[0]}"
        return f"{plural(rows.size, 'row')}: {listing(names + [''] * (rows.size - first.size), 5)}"

    def refuse(self, mask: Flags, problem: str, remedy: str) -> None:
        """Raise an error that names the problem, the rows in `mask` and the remedy, if there are such rows."""
        if mask.any():
            raise DataError(f"{problem} in {self.name_rows(mask)}. {remedy}")


def tidy(column: pd.Series, *, keep_blanks: bool = False) -> pd.Series:
    """Make blank text missing. Arrow's columns, and numbers or durations held as objects, get pandas' own types."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(as_array(column.array.__arrow_array__()), column.index, name=column.name)
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    elif isinstance(column.dtype, pd.Float32Dtype | pd.Float64Dtype):
        column = column.astype(column.dtype.numpy_dtype)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not (categorical or column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
        return column
    try:
        labels = column.cat.categories if categorical else column.unique()
    except TypeError:
        raise DataError(f"Column {column.name!r} holds lists or other containers; it needs one value a row.") from None
    blanks = [] if keep_blanks else [label for label in labels if isinstance(label, str) and not label.strip()]
    if blanks:
        column = column.cat.remove_categories(blanks) if categorical else column.mask(column.isin(blanks))
    return _from_objects(column) if column.dtype == object else column


def _from_objects(column: pd.Series) -> pd.Series:
    """Return Python's numbers or durations in the type of pandas that holds them without loss."""
    known = column.dropna()
    kind = pd.api.types.infer_dtype(known)
    if kind in ("timedelta", "timedelta64"):
        try:
            return pd.to_timedelta(column.where(column.notna(), None))
        except (ValueError, OverflowError):
            raise DataError(
                f"{column.name} must hold durations in days or a smaller unit, of under 292 years."
            ) from None
    if kind not in _NUMERIC_OBJECTS:
        return column
    numbers = column.where(column.notna(), np.nan).astype(float)
    if (numbers.abs() >= 2**53).any() and np.isfinite(numbers.dropna()).all() and all(x == int(x) for x in known):
        # A float would merge neighbouring ids.
        exact = [None if pd.isna(value) else int(value) for value in column]
        return pd.Series(exact, column.index, "Int64" if numbers.abs().max() < 2**63 else object, column.name)
    return numbers
