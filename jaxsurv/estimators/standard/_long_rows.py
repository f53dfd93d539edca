"""Arranging one very large data set for a Cox fit, whose time goes in passes over memory."""

from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Codes, Floats, Tree
from jaxsurv.numerics import RiskSets
from jaxsurv.runtime import pad, padded_rows, padded_slots

_MOST_COPIES = 0.05
"""As a share of the rows."""


class LongRows(NamedTuple):
    """Rows that stand for those of the data, on the host."""

    source: Codes
    risk: Tree
    """`RiskSets`, of NumPy arrays."""
    counts: Floats

    @classmethod
    def of(cls, risk: RiskSets, counts: Floats) -> "LongRows":
        """The data as they are, without the rows that do not count."""
        return cls(np.arange(counts.size, dtype=np.int32), risk, counts)._taken(np.flatnonzero(counts))

    def _taken(self, rows: AnyArray) -> "LongRows":
        exit, event, opens, entry = self.risk
        risk = RiskSets(exit[rows], event[rows], opens, None if entry is None else entry[rows])
        return LongRows(self.source[rows], risk, self.counts[rows])

    def untied(self) -> "LongRows | None":
        """Rows on which Breslow's quicker rule gives Efron's likelihood; or None, if ties are too common for that.

        A slot with d events becomes d slots, and a share 1/d of each of those subjects fails in each.
        """
        exit, event, opens, entry = self.risk
        parts = np.maximum(np.bincount(exit[event], self.counts[event], opens.size), 1).astype(np.int64)
        tied = np.flatnonzero(event & (parts[exit] > 1))
        shares = parts[exit[tied]]
        if shares.sum() - tied.size > _MOST_COPIES * exit.size:
            return None
        last, counts = (np.cumsum(parts) - 1).astype(np.int32), self.counts.copy()
        counts[tied] /= shares
        first: AnyArray = np.zeros(last[-1] + 1, bool)
        first[last - parts + 1] = opens
        risk = RiskSets(last[exit], event, first, None if entry is None else last[entry])
        copies = np.repeat(tied, shares - 1)
        rows = LongRows(self.source, risk, counts)._taken(np.append(np.arange(exit.size), copies))
        rows.risk.exit[exit.size :] -= 1 + np.arange(copies.size) - np.searchsorted(copies, copies)
        used = int(rows.risk.exit.max()) + 1
        return rows._replace(risk=rows.risk._replace(opens=pad(first[:used], padded_slots(used))))

    def in_order(self) -> "LongRows":
        """By slot of exit, which suits the cache, and padded."""
        size = self.counts.size
        order = np.sort(self.risk.exit.astype(np.int64) << 32 | np.arange(size)).astype(np.int32)
        rows = self._taken(pad(order, padded_rows(size)))
        rows.counts[size:] = 0
        return rows
