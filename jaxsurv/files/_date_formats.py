"""SAS, SPSS and Stata hold a date as a number, which only its display format marks as one."""

import re

import numpy as np
import pandas as pd

from jaxsurv.errors import warn
from jaxsurv.files._columns import DAY, dates, durations


def _formats(names: str) -> re.Pattern[str]:
    """Any of these patterns, with any width and decimals."""
    return re.compile(rf"(?:{'|'.join(names.split())})\d*\.?\d*", re.IGNORECASE)


SAS_ORIGIN = "1960-01-01"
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
    """Dates or durations, or None if the format is of neither."""
    numbers = column.to_numpy(float)
    if _SAS_DATETIME.fullmatch(display) or (_SAS_CLOCK.fullmatch(display) and (np.abs(numbers) > 365 * DAY).any()):
        return dates(name, numbers, 1, SAS_ORIGIN)
    if _SAS_DATE.fullmatch(display):
        return dates(name, numbers, DAY, SAS_ORIGIN)
    return durations(numbers) if _SAS_TIME.fullmatch(display) else None


def from_spss(name: str, column: pd.Series, display: str) -> pd.Series | None:
    """Dates or durations, or None if the format is of neither."""
    if _SPSS_DATE.fullmatch(display):
        return dates(name, column.to_numpy(float), 1, "1582-10-14")
    return durations(column.to_numpy(float)) if _SPSS_TIME.fullmatch(display) else None


def from_stata(name: str, column: pd.Series, display: str) -> pd.Series | None:
    """Dates, or None if the format is not theirs. A week, a month or a longer period is its first day."""
    if not (found := re.match(r"%-?(?:t([cCdwmqhyb])|d)", display)):
        return None
    period, numbers = found[1] or "d", column.to_numpy(float)
    if period in "cd":
        return dates(name, numbers, DAY if period == "d" else 1e-3, SAS_ORIGIN)
    if period in "Cb":
        counted = "milliseconds since 1960, with leap seconds" if period == "C" else "days in a business calendar"
        warn(f"The column {name} has the format {display}, and is read as Stata's numbers: {counted}.")
        return None
    known = np.isfinite(numbers)
    counts = np.floor(np.where(known, numbers, 0)).astype(np.int64) - 1960 * (period == "y")
    months, weeks = (counts // 52 * 12, counts % 52) if period == "w" else (counts * _STATA_MONTHS[period], 0)
    days = (np.datetime64("1960-01") + months).astype("datetime64[D]").astype(float) + 7 * weeks
    return dates(name, np.where(known, days, np.nan), DAY)
