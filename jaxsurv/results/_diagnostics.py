"""What happened during a computation."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsurv.results._base import format_number, format_table


class Diagnostics(Mapping[str, Any]):
    """A read-only mapping, whose entries are also attributes. One given as a function is run on first use."""

    def __init__(self, entries: Mapping[str, object]) -> None:
        object.__setattr__(self, "_entries", dict(entries))

    def __getitem__(self, name: str) -> Any:
        entries = vars(self)["_entries"]
        if callable(entries[name]):
            entries[name] = entries[name]()
        value = entries[name]
        return value.copy() if isinstance(value, dict | pd.DataFrame) else value

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_entries", ()):
            raise AttributeError(name)
        return self[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Diagnostics are read-only.")

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self)["_entries"])

    def __len__(self) -> int:
        return len(vars(self)["_entries"])

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        lines = []
        for name, value in self.items():
            if isinstance(value, pd.DataFrame):
                more = f"\n... {len(value):,} rows" if len(value) > 40 else ""
                lines.append(f"\n{name}\n{format_table(value.head(5) if more else value)}{more}")
            else:
                lines.append(f"{name:<{width}}  {format_number(value) if isinstance(value, float) else value}")
        return "\n".join(lines)
