"""Names for the kinds of array that the packages pass to each other."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Codes: TypeAlias = NDArray[np.int32]
Rows: TypeAlias = NDArray[np.integer]
"""Positions along an axis."""
AnyArray: TypeAlias = Any
"""NumPy's on the host, or JAX's on the device or under a trace. The same code serves all three.

It stays `Any`, because under a union each call of a kernel would need a cast. Where one kind is known, name that.
"""
Tree: TypeAlias = Any
"""A JAX pytree: arrays in any nest of tuples and dicts."""
