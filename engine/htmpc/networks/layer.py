"""One clipped affine map, of which every network is a list."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array, frozen
from htmpc.networks.weights import Weight

Terms: TypeAlias = Mapping[int, Weight]


@dataclass(frozen=True, eq=False)
class Layer:
    """clip(bias + sum of weights[j] @ h_j, lower, upper), where h_0 is the input and h_j is layer j.

    Build one with `Layer.of`, which copies its parts and spreads scalars.

    Attributes
    ----------
    weights : mapping of int to ndarray or SciPy CSR array
        For each source j, a matrix of shape (size, the size of h_j).
    bias, lower, upper : ndarray, shape (size,)
        A limit may be infinite.
    guard : bool
        Whether the layer is never optimised away. Its limits are promises to the hardware, which exports round inward.
    """

    weights: Terms
    bias: Array
    lower: Array
    upper: Array
    guard: bool = False

    @classmethod
    def of(
        cls,
        weights: Terms,
        bias: ArrayLike = 0.0,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        guard: bool = False,
    ) -> Self:
        """Build a layer from copies of its parts.

        Parameters
        ----------
        weights : mapping of int to ndarray or SciPy sparse array
            For each source, a matrix of shape (size, the source's size). Source 0 is the input.
        bias, lower, upper : float or array_like, shape (size,), optional
            A scalar applies to every neuron. By default there is no bias and no clip.
        guard : bool, default False
            Whether the layer is never optimised away, and its limits are promises to the hardware.

        Returns
        -------
        Layer
            Its arrays are read-only.
        """
        size = np.shape(next(iter(weights.values())))[0] if weights else np.size(bias)
        b, low, high = (frozen(np.broadcast_to(np.asarray(v, dtype=float), size)) for v in (bias, lower, upper))
        return cls({int(source): _own(weights[source]) for source in sorted(weights)}, b, low, high, guard)

    @property
    def size(self) -> int:
        """The number of neurons."""
        return len(self.bias)

    @property
    def clips(self) -> bool:
        """Whether any limit is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())


def _own(weight: Any) -> Weight:
    if not scipy.sparse.issparse(weight):
        return frozen(weight)
    copy = scipy.sparse.csr_array(weight, dtype=np.float64, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    copy.data.setflags(write=False)
    return copy


def last_uses(layers: Sequence[Layer]) -> dict[int, int]:
    """For the input, 0, and each layer that is used: the number of the last layer that reads it."""
    return {source: number for number, layer in enumerate(layers, 1) for source in layer.weights}
