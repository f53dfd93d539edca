"""Padding to a few sizes, so that a new data set seldom compiles again."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_SMALLEST = 64


class Sizes(NamedTuple):
    """The most of each that some data sets have."""

    rows: int = 0
    slots: int = 0


_least = Sizes()


@contextmanager
def one_shape(sizes: Sizes) -> Iterator[None]:
    """Within, in every thread, whatever is within these sizes is padded as they are, and so shares its programs.

    It is for a command that owns the process. Nothing that is made within may be used outside.
    """
    global _least
    earlier, _least = _least, sizes
    try:
        yield
    finally:
        _least = earlier


def _round_up(size: int, steps_per_doubling: int) -> int:
    if size <= _SMALLEST:
        return _SMALLEST
    step = max((1 << ((size - 1).bit_length() - 1)) // steps_per_doubling, _SMALLEST // 2)
    return -(-size // step) * step


def padded_rows(rows: int) -> int:
    """The next of 64, 96, 128, 160, 192, 224, 256, 320, ...: four sizes to a doubling."""
    return _round_up(max(rows, _least.rows), 4)


def padded_slots(slots: int) -> int:
    """The next of 64, 96, 128, 192, 256, ...: coarser than the rows, since the number of event times varies more."""
    return _round_up(max(slots, _least.slots), 2)


def pad(values: NDArray[Any], size: int, fill: object = 0, axis: int = -1) -> NDArray[Any]:
    """Lengthen one axis to `size`."""
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.full(shape, fill, values.dtype)], axis=axis) if shape[axis] else values
