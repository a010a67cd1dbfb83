"""Dense and sparse weights, treated alike."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from htmpc.common.arrays import Array, Indices

Weight: TypeAlias = Any
"""A dense array or a SciPy CSR array."""


def dense(weight: Weight) -> Array:
    return weight.toarray() if scipy.sparse.issparse(weight) else np.asarray(weight)


def nonzeros(weight: Weight) -> int:
    return int(weight.count_nonzero() if scipy.sparse.issparse(weight) else np.count_nonzero(weight))


def identity(size: int, factor: float = 1.0) -> Weight:
    return scipy.sparse.eye_array(size, format="csr") * factor


def diagonal_of(weight: Weight) -> Array | None:
    """The diagonal, if the weight is square and has nothing else."""
    if weight.shape[0] != weight.shape[1]:
        return None
    diagonal = np.asarray(weight.diagonal())
    return diagonal if np.count_nonzero(diagonal) == nonzeros(weight) else None


def absolute_sums(weight: Weight, axis: int) -> Array:
    return np.asarray(abs(weight).sum(axis=axis)).ravel()


def best_storage(weight: Weight) -> Weight:
    """Sparse where at most a quarter of the entries are non-zero, and otherwise dense."""
    rows, columns = weight.shape
    return scipy.sparse.csr_array(weight) if 4 * nonzeros(weight) <= rows * columns else dense(weight)


def for_speed(weight: Weight) -> Weight:
    """In NumPy a sparse product pays off only where it skips much more than its overhead costs."""
    entries = weight.shape[0] * weight.shape[1]
    return weight if entries > 4000 and entries > 12 * nonzeros(weight) else dense(weight)


def padded_rows(weight: Weight) -> tuple[Indices, Array]:
    """The columns and values of each row's non-zeros, padded with zeros to the longest row."""
    counts = np.diff(weight.indptr)
    present = np.arange(counts.max(initial=0)) < counts[:, None]
    columns, values = np.zeros(present.shape, dtype=int), np.zeros(present.shape)
    columns[present], values[present] = weight.indices, weight.data
    return columns, values


def add_products(total: Array, weights: Mapping[int, Weight], values: Sequence[Array] | Mapping[int, Array]) -> Array:
    """Add weights[j] @ values[j] to `total` in place, for each source j. A narrower value adds to the first columns."""
    for source, weight in weights.items():
        total[:, : values[source].shape[1]] += weight @ values[source]
    return total
