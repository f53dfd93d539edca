"""What a reader is asked for, and the choice among the tables of one file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from jaxsurv.data import listing, suggestion
from jaxsurv.errors import DataError, spelt

MOST_BYTES = 2**32


@dataclass(frozen=True)
class Source:
    """A file, and the options of `read_table`."""

    path: Path
    sheet: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    usual_name: str | None = None
    """The table to take from several if `sheet` names none, such as ADTTE."""

    def start(self, size: int) -> bytes:
        """The file's first bytes."""
        with self.path.open("rb") as file:
            return file.read(size)

    def choose(self, names: Sequence[str], noun: str) -> int:
        """The place of the table to read. Case matters only between names that differ in nothing else."""
        if self.sheet is None and len(names) == 1:
            return 0
        wanted = str(self.usual_name if self.sheet is None else self.sheet)
        alike = [k for k, name in enumerate(names) if name.strip().casefold() == wanted.strip().casefold()]
        places = [k for k in alike if names[k] == wanted] or alike
        if len(places) == 1 and (self.sheet is not None or self.usual_name):
            return places[0]
        if self.sheet is None:
            raise DataError(f"it has {len(names)} {noun}s ({listing(names, 20)}). Choose one with {spelt('sheet')}")
        if places:
            raise DataError(f"{len(places)} of its {noun}s are named {wanted!r}. Save each in a file of its own")
        raise DataError(f"it has no {noun} {self.sheet!r}. {suggestion(wanted, names)}")
