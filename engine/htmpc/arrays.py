"""Array types, and small helpers that several layers share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Controller: TypeAlias = Callable[[Array], Array]
"""Maps input vectors, one to a row, to first moves, one to a row."""


def frozen(values: ArrayLike) -> Array:
    """A float64 copy that cannot be written to."""
    array = np.array(values, dtype=np.float64, order="C")
    array.setflags(write=False)
    return array


def positive_or_one(values: Array) -> Array:
    """Make magnitudes safe to divide by."""
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)


def magnitude(lower: Array, upper: Array) -> Array:
    """The largest absolute value in each interval."""
    return np.maximum(np.abs(lower), np.abs(upper))


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def quadratic(rows: Array, weight: Array) -> Array:
    """v' W v for each vector v along the last axis."""
    return ((rows @ weight) * rows).sum(axis=-1)


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0.0))
