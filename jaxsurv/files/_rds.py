"""R's data frames, with the meaning that each column's class gives it.

rdata parses the file. Its own conversion to pandas is not used, since that drops a column whose name repeats, and
fails on a factor with a missing level.
"""

import zoneinfo
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsurv.errors import DataError, spelt, warn
from jaxsurv.files._columns import DAY, Source, as_frame, dates, durations, factor

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
"""R's marks on a string."""


def _resolved(node: "RObject") -> "RObject":
    """Return the object that a node refers to, or the node itself if it is no reference."""
    return node.referenced_object or node


@dataclass(frozen=True)
class RValue:
    """One of R's vectors or lists, with its attributes."""

    node: "RObject"
    encoding: str
    """The encoding of the strings that R has not marked."""
    undecodable: set[str]
    """The strings that proved not to be in it, as Windows-1252 reads them. The whole file shares this set."""

    @property
    def type(self) -> str:
        """Return R's name for the type: LGL, INT, REAL, STR, VEC for a list, LIST for a pairlist, and so on."""
        return self.node.info.type.name

    def _pairs(self, node: "RObject | None") -> dict[str, "RValue"]:
        """Return the elements of a pairlist by name."""
        pairs = {}
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            pairs[self._text(_resolved(node.tag).value) or ""] = replace(self, node=_resolved(node.value[0]))
            node = node.value[1]
        return pairs

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """Return R's attributes, such as the class and the levels, by name."""
        return self._pairs(self.node.attributes)

    def words(self, attribute: str) -> list[str]:
        """Return an attribute that holds text, such as the class, or an empty list if there is none."""
        value = self.attributes.get(attribute)
        return [] if value is None or value.type != "STR" else [text or "" for text in value.texts()]

    def items(self) -> list[tuple[str, "RValue"]]:
        """Return the elements of a list, each with its name or else its number."""
        if self.type != "VEC":
            return list(self._pairs(self.node).items())
        names = self.words("names") or [str(k + 1) for k in range(len(self.node.value))]
        return [(name, replace(self, node=_resolved(node))) for name, node in zip(names, self.node.value, strict=True)]

    def numbers(self) -> NDArray[np.float64]:
        """Return a numeric or logical vector as floats, with NaN for NA."""
        values = np.ma.filled(np.ma.asarray(self.node.value).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, on which arithmetic warns

    def texts(self) -> list[str | None]:
        """Return a character vector, with None for NA."""
        return [self._text(node) for node in self.node.value]

    def _text(self, node: "RObject") -> str | None:
        """Decode one string by R's mark on it, or else by the file's encoding."""
        if node.value is None:
            return None
        marks = node.info.gp
        try:
            return node.value.decode("utf-8" if marks & _UTF_8 else "cp1252" if marks & _LATIN_1 else self.encoding)
        except UnicodeDecodeError:
            self.undecodable.add(text := node.value.decode("cp1252", errors="replace"))
            return text


def _parse(source: Source) -> RValue:
    """Return the object in an rds file."""
    from rdata import parser

    def numbers_as_text(state: "RObject") -> tuple["RObjectInfo", list["RObject"]]:
        """R saves as.character(x) as x itself, in which rdata overlooks NA and keeps 17 digits for R's 15."""
        numbers = RValue(state.value[0], "ascii", set()).numbers()
        rounded = replace(state.value[0], value=[float(f"{number:.15g}") for number in numbers])
        info, nodes = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](replace(state, value=(rounded, state.value[1])))
        return info, [
            replace(node, value=None) if np.isnan(x) else node for node, x in zip(nodes, numbers, strict=True)
        ]

    if source.start(4) == b"\x28\xb5\x2f\xfd":
        raise DataError("it is compressed with zstd. Save it with saveRDS's usual compression")
    compact = {
        **parser.DEFAULT_ALTREP_MAP,
        b"deferred_string": numbers_as_text,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    try:
        parsed = parser.parse_file(source.path, altrep_constructor_dict=compact, extension=".rds")
    except NotImplementedError as error:
        if "Type" not in str(error):
            raise
        raise DataError(
            "it holds an R type that cannot be read, such as raw bytes. Save a data frame without that column"
        ) from error
    native = parsed.extra.encoding if parsed.extra.encoding not in ("ANSI_X3.4-1968", "US-ASCII", "unknown") else None
    return RValue(parsed.object, source.encoding or native or "utf-8", set())


_DIFFTIME = {"secs": 1, "mins": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
_PERIOD = {"minute": 60, "hour": 3600, "day": DAY, "month": 30.4375 * DAY, "year": 365.25 * DAY}
_IN_SECONDS = {"ITime", "Duration", "Interval"}
_NULLABLE = {"INT": "Int32", "LGL": "boolean"}
_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")


def _zone(name: str, value: RValue) -> zoneinfo.ZoneInfo | None:
    """Return the time zone of a column, or None for UTC and where the file names no zone."""
    zone = next(iter(value.words("tzone")), "")
    try:
        return None if zone in ("", "UTC", "GMT") else zoneinfo.ZoneInfo(zone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        warn(f"The column {name} is in the time zone {zone!r}, which is not known here, and is read without it.")
        return None


def _instants(name: str, value: RValue) -> pd.Series:
    """Return a POSIXct column, which holds seconds since 1970, in its time zone."""
    seconds = value.numbers()
    column, zone = dates(name, seconds, 1), _zone(name, value)
    clock = np.unique(seconds[np.isfinite(seconds)] % DAY)
    if not any(value.words("tzone")) and 0 < clock.size <= 2 and clock.any() and not (clock % 900).any():
        warn(
            f"The column {name} looks like midnights in a time zone that the file does not name. It is read in UTC, "
            "where the day may differ. In R, save it as a Date, or set its tzone."
        )
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone and column.dtype.kind == "M" else column


def _clock_times(name: str, value: RValue) -> pd.Series:
    """Return a POSIXlt column, which is a list of the calendar's fields, in its time zone."""
    fields = [field.numbers() for _, field in value.items()[:9]]
    size = max(map(len, fields))
    second, minute, hour, day, month, year, _, _, summer = (np.resize(field, size) for field in fields)
    months = 12 * (year - 70) + month
    first = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first + day - 1)
    column, zone = dates(name, DAY * days + 3600 * hour + 60 * minute + second, 1), _zone(name, value)
    if zone is None or column.dtype.kind != "M":
        return column
    return column.dt.tz_localize(zone, ambiguous=summer > 0, nonexistent="shift_forward")


def _without_declared_missing(column: pd.Series, value: RValue) -> pd.Series:
    """Make missing the codes that haven keeps as values, and lists in attributes as SPSS's missing ones."""
    if codes := value.attributes.get("na_values"):
        column = column.mask(column.isin(codes.texts() if codes.type == "STR" else codes.numbers()))
    if bounds := value.attributes.get("na_range"):
        low, high = bounds.texts() if bounds.type == "STR" else bounds.numbers()
        column = column.mask(column.between(low, high).fillna(False))
    return column


def _vector(name: str, value: RValue) -> pd.Series:
    """Return an atomic vector in the type of pandas that its class calls for."""
    classes = {*value.words("class"), *value.words(".S3Class")}
    if "factor" in classes:
        levels = ["NA" if level is None else level for level in value.attributes["levels"].texts()]
        return factor(name, np.nan_to_num(value.numbers()).astype(int) - 1, levels, ordered="ordered" in classes)
    if "integer64" in classes:
        whole = np.ascontiguousarray(value.node.value, dtype=np.float64).view(np.int64)
        if classes & {"nanotime", "nanoduration"}:
            return pd.Series(whole.view("datetime64[ns]" if "nanotime" in classes else "timedelta64[ns]"))
        return pd.Series(pd.arrays.IntegerArray(whole.copy(), whole == np.iinfo(np.int64).min))
    if value.type == "STR":
        return _without_declared_missing(pd.Series(value.texts(), dtype="string"), value)
    if value.type == "CPLX":
        return pd.Series(value.node.value)
    if "POSIXct" in classes:
        return _instants(name, value)
    if "Date" in classes:
        return dates(name, value.numbers(), DAY)
    if "difftime" in classes:
        return durations(value.numbers() * _DIFFTIME[value.words("units")[0]])
    if "Period" in classes:
        return durations(
            value.numbers() + sum(value.attributes[k].numbers() * seconds for k, seconds in _PERIOD.items())
        )
    if classes & _IN_SECONDS:
        return durations(value.numbers())
    return _without_declared_missing(pd.Series(value.numbers()).astype(_NULLABLE.get(value.type, float)), value)


def _matrix(name: str, value: RValue) -> Iterator[tuple[str, pd.Series]]:
    """Yield each column of a matrix or a Surv, named as R's write.csv names them."""
    values, shape = _vector(name, value), value.attributes["dim"].numbers().astype(int)
    rows, width = int(shape[0]), int(np.prod(shape[1:]))
    labels = [str(k + 1) for k in range(width)]
    margins = value.attributes["dimnames"].items() if "dimnames" in value.attributes else []
    if len(margins) == 2 and (names := margins[1][1]).type == "STR":
        labels = [given or label for given, label in zip(names.texts(), labels, strict=True)]
    if "Surv" in value.words("class") and (kind := value.words("type")[0]) not in ("right", "counting"):
        warn(
            f"The column {name} is a Surv of type {kind!r}, so {name}.status is not 1 for an event and 0 for "
            "right censoring."
        )
    for k, label in enumerate(labels):
        yield name if width == 1 else f"{name}.{label}", values.iloc[k * rows : (k + 1) * rows]


def _scalars(name: str, value: RValue) -> pd.Series | None:
    """Return a list that has one value or NULL in each row, as sapply can leave, or None for any other list."""
    items = [item for _, item in value.items()]
    known = {k: item for k, item in enumerate(items) if item.type != "NILVALUE"}
    if not known or any(item.type not in _ATOMIC or len(item.node.value) != 1 for item in known.values()):
        return None
    cells = {k: _vector(name, item).iloc[0] for k, item in known.items()}
    return pd.Series({k: cell for k, cell in cells.items() if not pd.isna(cell)}).reindex(range(len(items)))


def _columns(name: str, value: RValue) -> Iterator[tuple[str, pd.Series]]:
    """Yield the name and the values of each column that one element of a data frame gives."""
    classes = value.words("class")
    if "data.frame" in classes:
        for inner, column in value.items():
            yield from _columns(f"{name}.{inner}", column)
    elif "POSIXlt" in classes:
        yield name, _clock_times(name, value)
    elif value.type in _ATOMIC:
        yield from _matrix(name, value) if "dim" in value.attributes else [(name, _vector(name, value))]
    elif value.type == "VEC" and set(classes) <= {"AsIs"} and (scalars := _scalars(name, value)) is not None:
        yield name, scalars
    else:
        warn(f"The column {name} is an R list or object without one value a row, and is left out.")


def read_rds(source: Source) -> pd.DataFrame:
    """Read a data frame, or one of a list of them."""
    value = _parse(source)
    if "data.frame" not in value.words("class"):
        frames = [(name, item) for name, item in value.items() if "data.frame" in item.words("class")]
        if not frames or value.words("class"):
            raise DataError("it holds an R object that is not a data frame. Save as.data.frame() of it")
        value = frames[source.choose([name for name, _ in frames], "data frame")][1]
    frame = as_frame(column for name, item in value.items() for column in _columns(name, item))
    if value.undecodable:
        warn(
            f"Some text is not in {value.encoding}, and is read as Windows-1252, such as "
            f"{min(value.undecodable)[:40]!r}. If that is wrong, give {spelt('encoding')}."
        )
    return frame
