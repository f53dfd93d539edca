"""Frames and columns of polars and Arrow, as pandas ones that mean the same."""

from typing import TYPE_CHECKING, Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import Series
from narwhals.stable.v2.typing import IntoFrame

from jaxsurv.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa

Frame: TypeAlias = pd.DataFrame | IntoFrame
"""A pandas or polars DataFrame, a polars LazyFrame, or an Arrow table."""


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def from_arrow(array: "pa.Array | pa.ChunkedArray") -> pd.Series:
    """An Arrow array. Integers stay exact beside missing values, and a dictionary keeps its order."""
    import pyarrow as pa

    if pa.types.is_integer(array.type) and array.null_count:
        return pd.Series(pd.arrays.IntegerArray(np.array(array.fill_null(0)), np.array(array.is_null())))
    if pa.types.is_boolean(array.type) and array.null_count:
        return pd.Series(pd.arrays.BooleanArray(np.array(array.fill_null(False)), np.array(array.is_null())))
    if pa.types.is_dictionary(array.type):
        # A dictionary may hold a missing or a repeated label, which a Categorical may not.
        whole = pa.chunked_array([array] if isinstance(array, pa.Array) else array).combine_chunks()
        places, labels = pd.factorize(from_arrow(whole.dictionary))
        codes = np.append(places, -1)[np.array(whole.indices.cast(pa.int64()).fill_null(-1))]
        return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=array.type.ordered))
    return array.to_pandas(date_as_object=False)


def _from_polars(column: Series[Any]) -> pd.Series:
    """This needs no pyarrow. Only an Enum has an order of its own: a polars Categorical is text."""
    dtype = column.dtype
    if isinstance(dtype, nw.Enum):
        codes = column.to_native().to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, list(dtype.categories), ordered=True))
    if dtype in (nw.Int128, nw.UInt128) or dtype.is_nested() or dtype.is_decimal():
        return pd.Series(column.to_list(), dtype=object)
    if dtype.is_integer() and column.null_count():
        return pd.Series(pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy()))
    if dtype == nw.Boolean and column.null_count():
        return pd.Series(pd.arrays.BooleanArray(column.fill_null(False).to_numpy(), column.is_null().to_numpy()))
    values = pd.Series(column.to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return values.dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return values


def as_array(values: Any) -> Any:
    """A polars Series or an Arrow array as a pandas array, which has no index. Anything else as it is."""
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return from_arrow(values).array
    if _library(values) == "pyarrow" and hasattr(values, "as_py"):
        return values.as_py()
    if nw.dependencies.is_polars_series(values):
        return _from_polars(nw.from_native(values, series_only=True)).array
    return values


def _selectable(frame: pd.DataFrame) -> pd.DataFrame:
    """Convert the columns in layouts from which Arrow cannot take rows."""
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(("string_view", "binary_view", "run_end")):
            frame = frame.copy(deep=False)
            frame.isetitem(place, from_arrow(frame.iloc[:, place].array.__arrow_array__()).array)
    return frame


def as_frame(data: Any, name: str) -> object:
    """A table of another library as a pandas DataFrame. Anything else as it is."""
    if isinstance(data, pd.DataFrame):
        return _selectable(data)
    if _library(data) == "pyarrow" and hasattr(data, "read_all"):
        data = data.read_all()
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        frame = pd.DataFrame(dict(enumerate(map(from_arrow, data.columns))), copy=False)
        return frame.set_axis(data.column_names, axis=1)
    try:
        other = nw.from_native(data, pass_through=True)
        if isinstance(other, nw.LazyFrame):
            other = other.collect()
    except Exception as error:  # A lazy query can fail in any way that its own library can.
        said = str(error).partition("\n")[0]
        raise DataError(f"`{name}` is a lazy frame whose query fails: {said}. Collect it first, to mend it.") from error
    if not isinstance(other, nw.DataFrame):
        return data
    if other.implementation.is_polars():
        return pd.DataFrame({column.name: _from_polars(column) for column in other.iter_columns()}, copy=False)
    return as_frame(other.to_native(), name) if other.implementation.is_pyarrow() else other.to_pandas()
