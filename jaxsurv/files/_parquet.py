"""Parquet, by pyarrow."""

import contextlib
import json

import pandas as pd

from jaxsurv.errors import DataError
from jaxsurv.files._columns import as_frame, distinct_names
from jaxsurv.files._source import Source


def read_parquet(source: Source) -> pd.DataFrame:
    """Columns have the types of pandas, even if they were backed by Arrow when saved. A named index is a column."""
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise DataError("Parquet needs pyarrow. Install it, or jaxsurv's extra `parquet`") from None

    with parquet.ParquetFile(source.path) as file:
        table = file.read()
    if len(set(table.column_names)) < table.num_columns:
        table = table.rename_columns(distinct_names(table.column_names))
    # pandas saves some names of Arrow's types that it cannot read back, so those are left to the table's own schema.
    about = table.schema.pandas_metadata
    if about:
        for column in about["columns"]:
            if column["numpy_type"].endswith("[pyarrow]"):
                column["numpy_type"] = "object"
        table = table.replace_schema_metadata({"pandas": json.dumps(about)})
    for place, field in enumerate(table.schema):
        if pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type):
            with contextlib.suppress(pa.ArrowInvalid):  # some databases do not mark their text as text
                table = table.set_column(place, field.name, table.column(place).cast(pa.large_string()))
    frame = table.to_pandas(integer_object_nulls=True)
    frame = frame.reset_index(drop=frame.index.names == [None] or frame.index.name in frame.columns)
    return as_frame((str(name), column) for name, column in frame.items())
