"""Writing files: SAS transport files that keep their version's limits, and a lock on a folder of output."""

import os
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from jaxsurv.data import Table, as_value, listing, show, unfactored
from jaxsurv.errors import DataError, warn
from jaxsurv.files._columns import DAY, EXACT
from jaxsurv.runtime import scratch_folder

_NAME, _LABEL, _TEXT = 32, 256, 32_767
"""The most bytes in a name, a label and a value in version 8."""
_VERSION_5 = 8, 40, 200
"""The same limits in version 5."""
_LARGEST = 7.2e75
"""The largest number in IBM's floating point, which a transport file uses."""
_RESERVED = ("_N_", "_ERROR_", "_NUMERIC_", "_CHARACTER_", "_ALL_")


def _size(texts: Iterable[str]) -> int:
    """Return the length in bytes of the longest text."""
    return max((len(text.encode()) for text in texts), default=0)


def _sas_names(names: list[str]) -> dict[str, str]:
    """Return a name that SAS can hold for each column.

    SAS ignores case. Of names that are alike, one that needs no change, and is in capitals, keeps its own.
    """

    def valid(name: str) -> str:
        plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
        return re.sub(r"\W|^(?=\d)", "_", plain, flags=re.ASCII)[:_NAME]

    renamed, taken = {}, set(_RESERVED)
    for name in sorted(names, key=lambda name: (valid(name) != name, not name.isupper())):
        new, number = valid(name), 1
        while new.upper() in taken:
            number += 1
            new = f"{valid(name)[: _NAME - len(str(number)) - 1]}_{number}"
        taken.add(new.upper())
        renamed[name] = new
    return {name: renamed[name] for name in names}


def _sas_column(name: str, column: pd.Series) -> tuple[pd.Series, str | None]:
    """Return the column as SAS's numbers or text, with the format that it needs."""
    value = as_value(column)
    values = unfactored(value.column).set_axis(column.index)
    if value.kind == "date":
        clock = values.dt.tz_localize(None)
        seconds = (clock - pd.Timestamp("1960-01-01").as_unit("s")).dt.total_seconds()
        return (seconds, "DATETIME20.") if (seconds % DAY > 0).any() else (seconds / DAY, "DATE9.")
    if value.kind == "text" or (values.dtype.kind != "f" and (np.abs(value.data) >= EXACT).any()):
        cells = zip(values, value.missing, strict=True)
        texts = pd.Series(["" if missing else show(cell) for cell, missing in cells], column.index, object)
        if (size := _size(texts.unique())) > _TEXT:
            raise DataError(f"{name} has a value of {size:,} bytes, and SAS holds at most {_TEXT:,}.")
        return texts, None
    if (np.abs(value.data) > _LARGEST).any():
        raise DataError(f"{name} has a number that is infinite, or too large for SAS.")
    return pd.Series(value.data, column.index), None


def as_transport(frame: pd.DataFrame, member: str, labels: Mapping[str, str]) -> bytes:
    """Return a file of version 5 or, if a name, a label or a value is too long for that, of version 8.

    Durations are days, dates have SAS's formats, and factors are their labels. Whole numbers that SAS would round
    are text. A column whose name SAS cannot hold is renamed, and has its own name as its label.
    """
    import pyreadstat

    table, names = Table.of(frame), _sas_names(list(frame.columns))
    if changed := [f"{name} is {new}" for name, new in names.items() if new != name]:
        warn(f"In the transport files {listing(changed, 20)}, since SAS cannot hold every name.")
    columns = {new: _sas_column(name, table.column(name)) for name, new in names.items()}
    described = {
        new: (labels.get(name, "") if new == name else name).encode()[:_LABEL].decode(errors="ignore")
        for name, new in names.items()
    }
    texts = (text for column, _ in columns.values() if column.dtype == object for text in column.unique())
    sizes = _size(columns), _size(described.values()), _size(texts)
    version: Literal[5, 8] = 5 if all(size <= most for size, most in zip(sizes, _VERSION_5, strict=True)) else 8
    with scratch_folder() as folder:
        pyreadstat.write_xport(
            pd.DataFrame({name: column for name, (column, _) in columns.items()}),
            str(path := Path(folder, "data.xpt")),
            table_name=member,
            file_format_version=version,
            column_labels={name: label for name, label in described.items() if label},
            variable_format={name: form for name, (_, form) in columns.items() if form},
        )
        return path.read_bytes()


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Wait for any other process that is writing in the folder, so that a half-written file is an abandoned one.

    The system frees the lock of a process that is killed.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # Some network disks have no locks.
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
