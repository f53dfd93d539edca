"""R's objects as rdata parses them. Its own conversion drops repeated names, and fails on many sound columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from jaxsurv.errors import DataError
from jaxsurv.files._source import Source

if TYPE_CHECKING:
    from rdata.parser import RObject, RObjectInfo

_LATIN_1, _UTF_8 = 1 << 2, 1 << 3
"""R's marks on a string."""


def _resolved(node: "RObject") -> "RObject":
    return node.referenced_object or node


@dataclass(frozen=True)
class RValue:
    """A vector or a list, with its attributes."""

    node: "RObject"
    encoding: str
    """Of the strings that R has not marked."""
    undecodable: set[str]
    """Those that proved not to be in it, as Windows-1252 reads them. The whole file shares this set."""

    @property
    def type(self) -> str:
        """LGL, INT, REAL, STR, VEC (a list), LIST (a pairlist), and so on."""
        return self.node.info.type.name

    def _pairs(self, node: "RObject | None") -> dict[str, "RValue"]:
        found = {}
        while node is not None and node.info.type.name == "LIST" and node.tag is not None:
            found[self._text(_resolved(node.tag).value) or ""] = replace(self, node=_resolved(node.value[0]))
            node = node.value[1]
        return found

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return self._pairs(self.node.attributes)

    def words(self, attribute: str) -> list[str]:
        """An attribute that holds text, such as the class. It is empty if there is none."""
        found = self.attributes.get(attribute)
        return [] if found is None or found.type != "STR" else [text or "" for text in found.texts()]

    def items(self) -> list[tuple[str, "RValue"]]:
        """The elements of a list, each with its name or else its number."""
        if self.type != "VEC":
            return list(self._pairs(self.node).items())
        names = self.words("names") or [str(k + 1) for k in range(len(self.node.value))]
        return [(name, replace(self, node=_resolved(node))) for name, node in zip(names, self.node.value, strict=True)]

    def numbers(self) -> NDArray[np.float64]:
        """With NaN for NA."""
        values = np.ma.filled(np.ma.asarray(self.node.value).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN, on which arithmetic warns

    def texts(self) -> list[str | None]:
        """With None for NA."""
        return [self._text(node) for node in self.node.value]

    def _text(self, node: "RObject") -> str | None:
        if node.value is None:
            return None
        marks = node.info.gp
        try:
            return node.value.decode("utf-8" if marks & _UTF_8 else "cp1252" if marks & _LATIN_1 else self.encoding)
        except UnicodeDecodeError:
            self.undecodable.add(text := node.value.decode("cp1252", errors="replace"))
            return text


def parse(source: Source) -> RValue:
    """The object in an rds file."""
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
        found = parser.parse_file(source.path, altrep_constructor_dict=compact, extension=".rds")
    except NotImplementedError as error:
        if "Type" not in str(error):
            raise
        raise DataError(
            "it holds an R type that cannot be read, such as raw bytes. Save a data frame without that column"
        ) from error
    native = found.extra.encoding if found.extra.encoding not in ("ANSI_X3.4-1968", "US-ASCII", "unknown") else None
    return RValue(found.object, source.encoding or native or "utf-8", set())
