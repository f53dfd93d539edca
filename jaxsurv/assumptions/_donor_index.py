"""Donors from k-d trees, for large data. The draws are those of `kernels._donors`, which compares every pair.

Donors are in order of position, so those eligible for a recipient are a suffix. There is a tree for the last half of
them, the last quarter and so on, and a recipient asks the smallest that holds all of theirs. Donors with the same two
scores share one point of a tree, so a categorical variable costs no more than a continuous one.
"""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from jaxsurv.numerics import NO_DISTANCE, SAME_DISTANCE, TIE_TOLERANCE, DonorDraw

_CELLS, _MOST_LISTED = 2**19, 64


class _Suffix:
    """The donors from `first` on, by point and then by position."""

    def __init__(self, points: NDArray[np.complex128], counts: NDArray[np.float64], first: int) -> None:
        self.points, point = np.unique(points[first:], return_inverse=True)
        self.size, order = points.size, np.argsort(point, kind="stable")
        self.donor, self._keys = order + first, point[order] * points.size + order + first
        self.stop, self._totals = np.cumsum(np.bincount(point)), np.append(0.0, np.cumsum(counts[self.donor]))
        self._tree = scipy.spatial.KDTree(np.column_stack([self.points.real, self.points.imag]), balanced_tree=False)

    def nearest(self, where: Any, first: Any, count: int, neighbors: int) -> tuple[Any, ...]:
        """Among `count` points: each one's chosen range of donors, the totals, and whose search is complete."""
        point = self._tree.query(np.column_stack([where.real, where.imag]), count)[1].reshape(-1, count)
        gap, stop = self.points[point] - where[:, None], self.stop[point]
        nearness = (-(gap.real**2 + gap.imag**2)).astype(np.float32)
        if self.points.size == self.donor.size:
            start = stop - (self.donor[point] >= first[:, None])
        else:
            start = np.searchsorted(self._keys, point * self.size + first[:, None])
        weights = self._totals[stop] - self._totals[start]
        reached = np.cumsum(weights, axis=1)
        edge = np.where((weights > 0) & (reached - weights < neighbors), nearness, 0).min(axis=1)
        within = nearness >= (edge * np.float32(SAME_DISTANCE) - np.float32(NO_DISTANCE))[:, None]
        complete = (count == self.points.size) | ((reached[:, -1] >= neighbors) & ~within[:, -1])
        return (
            np.where(within, start, stop),
            stop,
            (weights * within).sum(axis=1),
            np.sqrt(-edge.astype(float)),
            complete,
        )


def _survival(weights: Any, event: Any) -> Any:
    at_risk = np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]
    return np.cumprod(1 - event * weights / np.maximum(at_risk, 1), axis=-1)


def _draw_from_lists(suffix: _Suffix, start: Any, stop: Any, event: Any, counts: Any, uniform: Any, first: Any) -> Any:
    """Each recipient lists their own donors, all of whom are from `first` on already."""
    lengths, sizes = (stop - start).ravel(), (stop - start).sum(axis=1)
    places = np.arange(lengths.sum()) + np.repeat(start.ravel() - (np.cumsum(lengths) - lengths), lengths)
    listed = np.full((sizes.size, sizes.max()), -1)
    listed[np.arange(sizes.max()) < sizes[:, None]] = suffix.donor[places]
    listed.sort(axis=1)
    falls = _survival(np.where(listed >= 0, counts[listed], 0.0), event[listed]) < uniform[:, None]
    falls[:, -1] = True
    return listed[np.arange(sizes.size), falls.argmax(axis=1)]


def _draw_from_crowds(suffix: _Suffix, start: Any, stop: Any, event: Any, counts: Any, uniform: Any, first: Any) -> Any:
    """Recipients who chose the same points share one curve, and each enters it at their own position."""
    sets, which = np.unique(np.sort(np.where(start < stop, stop, 0), axis=1), axis=0, return_inverse=True)
    drawn, members = np.empty(first.size, np.intp), np.argsort(which.ravel(), kind="stable")
    for stops, rows in zip(sets, np.split(members, np.cumsum(np.bincount(which.ravel()))[:-1]), strict=True):
        stops = stops[stops > 0]
        starts = np.append(0, suffix.stop)[np.searchsorted(suffix.stop, stops)]
        donors = np.sort(np.concatenate([suffix.donor[a:b] for a, b in zip(starts, stops, strict=True)]))
        survival = _survival(counts[donors], event[donors])
        level = uniform[rows] * np.append(1.0, survival)[np.searchsorted(donors, first[rows])]
        drawn[rows] = donors[np.minimum(np.searchsorted(-survival, -level, side="right"), donors.size - 1)]
    return drawn


class _Index:
    def __init__(self, donors: Any, neighbors: int) -> None:
        self.present, self._neighbors = np.flatnonzero(donors.counts > 0), neighbors
        self._points = (donors.points.first + 1j * donors.points.second)[self.present]
        self._positions = np.maximum.accumulate(donors.points.position[self.present])
        self._event, self._counts = donors.event[self.present], donors.counts[self.present]
        self._suffixes: dict[int, _Suffix] = {}

    def draw(self, where: Any, position: Any, uniform: Any) -> tuple[Any, Any, Any]:
        """Each recipient's donor, or -1; how many there were; and the distance to the farthest."""
        total, first = self.present.size, np.searchsorted(self._positions, position + TIE_TOLERANCE, side="right")
        donor, size, radius = np.full(first.size, -1), np.zeros(first.size), np.zeros(first.size)
        reach = np.where(first < total, np.ceil(np.log2(np.maximum(total - first, 64))), -1).astype(int)
        for level in np.unique(reach[reach > 0]).tolist():
            if level not in self._suffixes:
                self._suffixes[level] = _Suffix(self._points, self._counts, max(total - 2**level, 0))
            suffix, waiting, count = self._suffixes[level], np.flatnonzero(reach == level), 3 * self._neighbors // 2 + 1
            waiting = waiting[np.argsort(where[waiting].real)]  # neighbouring queries stay in the cache
            while waiting.size:
                count = min(count, suffix.points.size)
                for rows in np.array_split(waiting, min(-(-waiting.size * count // _CELLS), waiting.size)):
                    start, stop, size[rows], radius[rows], done = suffix.nearest(
                        where[rows], first[rows], count, self._neighbors
                    )
                    few = (stop - start).sum(axis=1) <= max(_MOST_LISTED, 2 * self._neighbors)
                    for chosen, draw in ((done & few, _draw_from_lists), (done & ~few, _draw_from_crowds)):
                        if (some := rows[chosen]).size:
                            ranges, sample = (start[chosen], stop[chosen]), (self._event, self._counts)
                            donor[some] = self.present[draw(suffix, *ranges, *sample, uniform[some], first[some])]
                waiting, count = waiting[donor[waiting] < 0], 3 * count
        return donor, size, radius


def draw_with_index(donors: Any, recipients: Any, wanted: Any, limit: Any, uniform: Any, neighbors: int) -> DonorDraw:
    """`draw_until_settled`, for NumPy arrays."""
    index, rows, position = _Index(donors, neighbors), np.flatnonzero(wanted), recipients.position.copy()
    drawn: Any = np.full(wanted.size, -1), np.zeros(wanted.size), np.zeros(wanted.size)
    for round_, uniforms in enumerate(uniform.T):
        where = recipients.first[rows] + 1j * recipients.second[rows]
        donor, size, radius = index.draw(where, position[rows], uniforms[rows])
        if round_ == 0:
            drawn[1][rows], drawn[2][rows] = size, radius
        rows, donor = rows[donor >= 0], donor[donor >= 0]
        drawn[0][rows], position[rows] = donor, donors.points.position[donor]
        rows = rows[~donors.event[donor] & (position[rows] < limit[rows])]
    return DonorDraw(*drawn)
