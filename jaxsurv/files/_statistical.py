"""The files of SAS, SPSS and Stata, by pyreadstat. (pandas reads a 0 in a transport file as 5e-79.)

These programs hold a date as a number, which only its display format marks as one. pyreadstat converts few of those
formats, so the numbers are read as they are, and converted here.
"""

import mmap
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.data import listing
from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._columns import DAY, Source, as_frame, dates, durations, labelled
from jaxsurv.runtime import scratch_folder


def _formats(names: str) -> re.Pattern[str]:
    """Return a pattern for any of these display formats, with any width and decimals."""
    return re.compile(rf"(?:{'|'.join(names.split())})\d*\.?\d*", re.IGNORECASE)


_SAS_ORIGIN = "1960-01-01"
_ISO = "(?:[BE]|IS|ND)8601"
_SAS_DATETIME = _formats(
    f"DATETIME DATEAMPM MDYAMPM DT(?:DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV) {_ISO}(?:D[NTXZ]|LX) NLDATM[A-Z]* "
    "[A-Z]{3}DFDT JDATEYTW? JNENGOTW?"
)
_SAS_DATE = _formats(
    "DATE DAY DOWNAME JULDAY JULIAN PDJUL[GI] MONNAME MONTH MONYY QTRR? YEAR YYMON WEEKDAT[EX] WEEKDAY WORDDAT[EX] "
    f"(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]? YYQZ (?:YY)?WEEK[UVW] {_ISO}DA NLDATE[A-Z]* "
    "[A-Z]{3}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX) HDATE HEBDATE MINGUO J?NENGO JDATE[A-Z]*"
)
_SAS_TIME = _formats(f"TIME TIMEAMPM TOD HHMM HOUR MMSS {_ISO}(?:T[MXZ]|LZ) NLTIM(?:E|AP) JTIME[A-Z]*")
_SAS_CLOCK = _formats("TIMEAMPM TOD NLTIM(?:E|AP)")
"""These show the time of day of a datetime as well as of a time."""
_SPSS_DATE = _formats("[AEJS]?DATE QYR MOYR WKYR DATETIME YMDHMS")
_SPSS_TIME = _formats("[DM]?TIME")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6, "y": 12}


def from_sas(name: str, column: pd.Series, display: str) -> pd.Series | None:
    """Return a column as the dates or durations that its SAS format shows, or None if it shows neither."""
    numbers = column.to_numpy(float)
    if _SAS_DATETIME.fullmatch(display) or (_SAS_CLOCK.fullmatch(display) and (np.abs(numbers) > 365 * DAY).any()):
        return dates(name, numbers, 1, _SAS_ORIGIN)
    if _SAS_DATE.fullmatch(display):
        return dates(name, numbers, DAY, _SAS_ORIGIN)
    return durations(numbers) if _SAS_TIME.fullmatch(display) else None


def _from_spss(name: str, column: pd.Series, display: str) -> pd.Series | None:
    """Return a column as the dates or durations that its SPSS format shows, or None if it shows neither."""
    if _SPSS_DATE.fullmatch(display):
        return dates(name, column.to_numpy(float), 1, "1582-10-14")
    return durations(column.to_numpy(float)) if _SPSS_TIME.fullmatch(display) else None


def _from_stata(name: str, column: pd.Series, display: str) -> pd.Series | None:
    """Return a column as the dates that its Stata format shows, or None. A week or a longer period is its first day."""
    if not (match := re.match(r"%-?(?:t([cCdwmqhyb])|d)", display)):
        return None
    period, numbers = match[1] or "d", column.to_numpy(float)
    if period in "cd":
        return dates(name, numbers, DAY if period == "d" else 1e-3, _SAS_ORIGIN)
    if period in "Cb":
        counted = "milliseconds since 1960, with leap seconds" if period == "C" else "days in a business calendar"
        warn(f"The column {name} has the format {display}, and is read as Stata's numbers: {counted}.")
        return None
    known = np.isfinite(numbers)
    counts = np.floor(np.where(known, numbers, 0)).astype(np.int64) - 1960 * (period == "y")
    months, weeks = (counts // 52 * 12, counts % 52) if period == "w" else (counts * _STATA_MONTHS[period], 0)
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]").astype(float) + 7 * weeks
    return dates(name, np.where(known, days, np.nan), DAY)


if TYPE_CHECKING:
    from pyreadstat import metadata_container

_CARD = 80
"""A transport file is a series of records of this many bytes."""
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(?:MEMBER|MEMBV8)  HEADER RECORD!{7}")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}")
_READERS = {".xpt": "read_xport", ".sas7bdat": "read_sas7bdat", ".dta": "read_dta"}
_DATES: dict[str, Callable[[str, pd.Series, str], pd.Series | None]] = {
    ".xpt": from_sas,
    ".sas7bdat": from_sas,
    ".dta": _from_stata,
}


def _parse(source: Source) -> tuple[pd.DataFrame, "metadata_container"]:
    """Return pyreadstat's table and metadata. Every declared missing value is NaN, and dates are still numbers."""
    import pyreadstat

    kind = source.path.suffix.lower()
    read = getattr(pyreadstat, _READERS.get(kind, "read_sav"))
    for encoding in [source.encoding] if source.encoding else [None, "WINDOWS-1252", "ISO-8859-1"]:
        try:
            parsed = read(str(source.path), encoding=encoding, disable_datetime_conversion=True)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeDecodeError) or re.search("encoding|character set|convert", str(error)):
                continue
            raise
        if encoding != source.encoding and (kind, encoding) != (".xpt", "WINDOWS-1252"):  # an xpt declares none
            warn(
                f"{source.path.name} is not in the encoding that it declares, and is read as {encoding}. Check its "
                f"labels, or give {spelt('encoding')}."
            )
        return parsed
    raise DataError(
        f"its text is not in {source.encoding or 'a known encoding'}. Give {spelt('encoding')}, such as 'cp1250'"
    )


def _typed(source: Source, frame: pd.DataFrame, about: "metadata_container") -> pd.DataFrame:
    """Return the table with its dates, durations and value labels in the types of pandas."""
    as_dates, columns = _DATES.get(source.path.suffix.lower(), _from_spss), []
    for name, column in frame.items():
        dated = None
        if about.readstat_variable_types[name] != "string":
            column = pd.to_numeric(column)
            dated = as_dates(name, column, about.original_variable_types.get(name) or "")
        is_code = source.usual_name == "ADTTE" and name.upper() == "CNSR"  # ADaM defines it by its numbers
        labels = {} if is_code else about.variable_value_labels.get(name, {})
        column = labelled(name, column, labels) if dated is None else dated
        first = re.sub(r"_duplicated\d+$", "", name)  # pyreadstat's name for a repeat
        columns.append((first if first in frame else name, column))
    return as_frame(columns, about.column_names_to_labels)


def read_statistical(source: Source) -> pd.DataFrame:
    """Read a sas7bdat, sav or zsav file."""
    return _typed(source, *_parse(source))


def read_stata(source: Source) -> pd.DataFrame:
    """Read a dta file. Its value labels come last, and pyreadstat does not notice if they are cut off."""
    is_tagged = source.start(11) == b"<stata_dta>"  # since Stata 13
    with source.path.open("rb") as file:
        file.seek(max(source.path.stat().st_size - 4096, 0))
        if is_tagged and b"</stata_dta>" not in file.read():
            raise DataError("it is cut short. Copy or export it again")
    frame, about = _parse(source)
    bare = [name for name, labels in about.variable_to_label.items() if labels not in about.value_labels]
    if bare and not is_tagged:
        warn(f"The value labels of {listing(bare)} are not in the file, which may be cut short. The codes are read.")
    return _typed(source, frame, about)


def _member(source: Source, content: mmap.mmap, start: int, stop: int) -> pd.DataFrame:
    """Read the one data set in `source`, and refuse it if its bytes, from `start` to `stop`, end within a row."""
    frame, about = _parse(source)
    if (header := _ROWS.search(content, start, stop)) and (width := sum(about.variable_storage_width.values())):
        partial = (stop - header.start() - _CARD) % width
        if content[stop - partial : stop].strip(b" \0"):
            raise DataError(f"it is cut short within row {len(frame) + 1:,}. Copy or export it again")
    return _typed(source, frame, about)


def read_transport(source: Source) -> pd.DataFrame:
    """Read one data set of an xpt file. pyreadstat would read the bytes of any later ones as rows of the first."""
    if source.start(14) == b"**COMPRESSED**":
        raise DataError("it was written by PROC CPORT, which only SAS reads. Write it with the XPORT engine")
    if source.path.stat().st_size % _CARD:
        raise DataError("its length is not a multiple of 80 bytes, so it is cut short or is no SAS transport file")
    with source.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = [match.start() for match in _MEMBER.finditer(content) if match.start() % _CARD == 0]
        if len(starts) < 2:
            return _member(source, content, 0, len(content))
        size = 32 if b"MEMBV8" in content[starts[0] : starts[0] + _CARD] else 8
        names = [
            content[start + 2 * _CARD + 8 : start + 2 * _CARD + 8 + size].decode("latin-1").strip(" \0")
            for start in starts
        ]
        place = source.choose(names, "data set")
        start, stop = starts[place], [*starts, len(content)][place + 1]
        if content[stop - 3 * _CARD : stop].startswith(content[:48]):  # whole files, joined end to end
            stop -= 3 * _CARD
        with scratch_folder() as folder:
            (alone := Path(folder, source.path.name)).write_bytes(content[: starts[0]] + content[start:stop])
            return _member(replace(source, path=alone), content, start, stop)
