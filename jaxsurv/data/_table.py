"""The user's rows, addressed by position, so that a repeated or unsorted index does no harm."""

import os
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsurv.arrays import Flags, Rows
from jaxsurv.data._frames import as_frame, from_arrow
from jaxsurv.data._labels import with_codes
from jaxsurv.data._wording import listing, plural, show, suggestion
from jaxsurv.errors import DataError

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
    def of(cls, data: object, name: str = "data") -> "Table":
        """A snapshot of `data`, which later changes to it do not reach."""
        data = as_frame(data, name)
        if not isinstance(data, pd.DataFrame):
            remedy = " Read a file with js.read_table(path)." * isinstance(data, str | os.PathLike)
            found = type(data).__name__
            raise DataError(f"`{name}` must be a pandas or polars DataFrame or an Arrow table, not {found}.{remedy}")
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
        """The rows chosen by a mask or by positions."""
        if rows.dtype == bool and rows.all():
            return self
        return replace(self, frame=self.frame.iloc[rows], positions=self.positions[rows])

    def require(self, name: str) -> None:
        """Refuse a name that is no column's."""
        if name not in self:
            raise DataError(f"There is no column {name!r}. {suggestion(name, self.frame.columns)}")

    def column(self, name: str, *, keep_blanks: bool = False) -> pd.Series:
        """One column. Blank text is missing, and numbers that are held as objects become numbers."""
        self.require(name)
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(f"{column.shape[1]} columns are named {name!r}. Rename or drop all but one.")
        return with_codes(tidy(column, keep_blanks=keep_blanks))

    def id_columns(self) -> list[str]:
        """Those whose names say that they identify a subject."""
        names = self.frame.columns
        return [name for name in names[~names.duplicated(keep=False)] if _ID_COLUMN.fullmatch(str(name))]

    def repeated_id(self) -> str | None:
        """Return a column that names subjects and repeats, unless another such column tells all the rows apart."""
        names = sorted(self.id_columns(), key=lambda name: str(name).upper() != "USUBJID")
        return names[0] if names and all(self.column(name).dropna().duplicated().any() for name in names) else None

    def name_rows(self, mask: Flags) -> str:
        """The first few of these rows by index label, with their ids where the frame has them."""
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
        """Raise, naming the rows, if there are any."""
        if mask.any():
            raise DataError(f"{problem} in {self.name_rows(mask)}. {remedy}")


def tidy(column: pd.Series, *, keep_blanks: bool = False) -> pd.Series:
    """Make blank text missing. Arrow's columns, and numbers or durations held as objects, get pandas' own types."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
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
    known = column.dropna()
    found = pd.api.types.infer_dtype(known)
    if found in ("timedelta", "timedelta64"):
        try:
            return pd.to_timedelta(column.where(column.notna(), None))
        except (ValueError, OverflowError):
            raise DataError(
                f"{column.name} must hold durations in days or a smaller unit, of under 292 years."
            ) from None
    if found not in _NUMERIC_OBJECTS:
        return column
    numbers = column.where(column.notna(), np.nan).astype(float)
    if (numbers.abs() >= 2**53).any() and np.isfinite(numbers.dropna()).all() and all(x == int(x) for x in known):
        # A float would merge neighbouring ids.
        exact = [None if pd.isna(each) else int(each) for each in column]
        return pd.Series(exact, column.index, "Int64" if numbers.abs().max() < 2**63 else object, column.name)
    return numbers
