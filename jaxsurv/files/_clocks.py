"""Dates and durations written to the second or finer, with any offset from UTC."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsurv.errors import warn
from jaxsurv.files._columns import DAY, durations

_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:([ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|([-+]\d\d(?::?\d\d)?))?)?", re.ASCII
)
_DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?")


def iso_dates(name: str, texts: Sequence[str | None]) -> pd.Series | None:
    """None unless each is a complete date. One offset is kept as the time zone, and several are put in UTC."""
    read: dict[str | None, datetime.datetime] = {}
    for text in filter(None, dict.fromkeys(texts)):
        if not (found := _ISO.fullmatch(text)):
            return None
        try:
            read[text] = datetime.datetime.fromisoformat("".join(found.groups("")))
        except ValueError:
            return None
    zones = {moment.tzinfo for moment in read.values()}
    if len(zones) > 1:
        warn(f"The column {name} has several offsets from UTC. It is read in UTC, where a time's day may differ.")
    in_utc = {
        text: moment.replace(tzinfo=None) - (moment.utcoffset() or datetime.timedelta())
        for text, moment in read.items()
    }
    column = pd.Series(np.array([in_utc.get(text) for text in texts], dtype="datetime64[us]"))
    zone = zones.pop() if len(zones) == 1 else None
    return column if zone is None else column.dt.tz_localize("UTC").dt.tz_convert(zone)


def written_durations(texts: Sequence[str | None]) -> pd.Series | None:
    """As in "3 days 06:00:00". Without a clock in any row they may be labels, such as "7 days", and give None."""
    seconds: dict[str | None, float] = {}
    for text in filter(None, texts):
        if not (found := _DURATION.fullmatch(text)):
            return None
        seconds[text] = sum(
            float(part or 0) * unit for part, unit in zip(found.groups(), (DAY, 3600, 60, 1), strict=True)
        )
    if not any(":" in str(text) for text in seconds):
        return None
    return durations(np.array([seconds.get(text, np.nan) for text in texts]))
