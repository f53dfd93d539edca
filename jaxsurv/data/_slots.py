"""Sorting times once, on the host, into the slots that the kernels work on."""

from typing import NamedTuple

import numpy as np

from jaxsurv.arrays import AnyArray, Codes, Flags, Floats
from jaxsurv.data._outcome import is_later
from jaxsurv.numerics import RiskSets
from jaxsurv.runtime import pad, padded_rows, padded_slots


class Slots(NamedTuple):
    """A slot for each event time of each stratum, and one at the start of a stratum that begins with no event.

    Every array has a leading axis over data sets. Rows and slots are padded; a spare slot has an infinite time.
    """

    risk: RiskSets
    time: Floats
    stratum: Codes
    """-1 for a spare slot."""
    marks: Codes | None
    """The last slot at or before each row's mark."""


def assign_slots(
    time: Floats,
    event: Flags,
    stratum: Codes,
    *,
    start: Floats | None = None,
    marks: Floats | None = None,
    size: int | None = None,
) -> Slots:
    """Place one data set (rows,) or several (data sets, rows) on slots. `marks` are further times to look up.

    `size` is a number of slots known to be enough, for chunks that must agree in shape.
    """
    time, event = np.atleast_2d(time), np.atleast_2d(event)
    rows = time.shape[1]
    extra = [np.broadcast_to(values, time.shape) for values in (start, marks) if values is not None]
    slot, slot_time, slot_stratum = _rank(
        np.concatenate([time, *extra], axis=1) if extra else time,
        pad(event, rows * (1 + len(extra))),
        np.tile(stratum, 1 + len(extra)),
    )
    blocks: list[AnyArray] = [pad(block, padded_rows(rows)) for block in np.split(slot, 1 + len(extra), axis=1)]
    size = padded_slots(max(slot_time.shape[1], size or 0))
    slot_stratum = pad(slot_stratum, size, -1)
    opens: AnyArray = np.diff(slot_stratum, axis=1, prepend=-2) != 0
    events: AnyArray = pad(event, padded_rows(rows))
    risk = RiskSets(blocks[0], events, opens, None if start is None else blocks[1])
    return Slots(risk, pad(slot_time, size, np.inf), slot_stratum, None if marks is None else blocks[-1])


def _rank(time: Floats, event: Flags, stratum: Codes) -> tuple[Codes, Floats, Codes]:
    """Return the last slot at or before each row's time in its stratum, and the time and the stratum of each slot."""
    sets, rows = time.shape
    order = np.argsort(time, axis=1)
    if stratum.any():
        narrow = stratum.astype(np.min_scalar_type(stratum.max()))  # NumPy sorts 16-bit keys by radix
        order = np.take_along_axis(order, np.argsort(narrow[order], axis=1, kind="stable"), axis=1)
    order += rows * np.arange(sets)[:, None]
    ordered, strata = time.ravel()[order], np.sort(stratum)
    new_stratum = np.diff(strata, prepend=-1) != 0
    new_time = np.tile(new_stratum, (sets, 1))
    new_time[:, 1:] |= is_later(ordered[:, 1:], ordered[:, :-1])

    firsts = np.flatnonzero(new_time)
    opens_slot = np.tile(new_stratum, (sets, 1))
    opens_slot.ravel()[firsts[np.logical_or.reduceat(event.ravel()[order].ravel(), firsts)]] = True
    position = np.cumsum(opens_slot, axis=1, dtype=np.int32) - 1

    slot = np.empty((sets, rows), np.int32)
    slot.ravel()[order] = position
    slot_time = np.full((sets, position.max() + 1), np.inf)
    slot_stratum = np.full(slot_time.shape, -1, np.int32)
    member, place = np.nonzero(opens_slot)
    slot_time[member, position[member, place]] = ordered[member, place]
    slot_stratum[member, position[member, place]] = strata[place]
    return slot, slot_time, slot_stratum


def row_counts(rows: int) -> Floats:
    """Return a weight of 1 for each real row, and of 0 for the padding."""
    return pad(np.ones(rows), padded_rows(rows))
