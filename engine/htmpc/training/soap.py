"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of each weight's gradient statistics.

torch does not ship it. On these small, badly conditioned regressions it reaches far lower errors
than Adam in the same time.
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from htmpc.common.arrays import Array

_MOMENTUM = 0.95
_MEMORY = 0.99
_REFRESH_EVERY = 20
_LARGEST_ROTATED_SIDE = 600
_LEAST_STATISTIC, _RIDGE = 1e-30, 1e-7
"""They keep the eigenproblem defined for a gradient that is zero, or of low rank, in single precision."""
_LEAST_ROOT = 1e-8
"""Adam's epsilon."""


class _State:
    def __init__(self, weights: Array) -> None:
        self.shape = (1,) * (3 - weights.ndim) + weights.shape
        self.mean, self.square = np.zeros((2, *self.shape), weights.dtype)
        sides = self.shape[1:] if max(self.shape[1:]) <= _LARGEST_ROTATED_SIDE else ()
        self.statistics = [np.zeros((self.shape[0], side, side), weights.dtype) for side in sides]
        self.bases = [np.eye(side, dtype=weights.dtype)[None] for side in sides]

    def refresh_bases(self) -> None:
        for side, statistic in enumerate(self.statistics):
            size = statistic.diagonal(0, 1, 2).max(axis=1)[:, None, None] + _LEAST_STATISTIC
            # LAPACK can fail on many equal eigenvalues. Any orthogonal basis will do, so the old one stays.
            with contextlib.suppress(np.linalg.LinAlgError):
                basis = np.linalg.eigh(statistic / size + _RIDGE * np.eye(statistic.shape[1]))[1]
                basis = basis.astype(statistic.dtype)
                # Carry the second moments over, as if the old directions were uncorrelated.
                overlap = np.square(basis.mT @ self.bases[side])
                self.square = overlap @ self.square if side == 0 else self.square @ overlap.mT
                self.bases[side] = basis

    def direction(self, gradient: Array, refresh: bool) -> Array:
        self.mean += (1 - _MOMENTUM) * (gradient - self.mean)
        mean = self.mean
        if self.bases:
            for statistic, factor in zip(self.statistics, (gradient, gradient.mT)):
                statistic *= _MEMORY
                statistic += factor @ factor.mT.copy()
            if refresh:
                self.refresh_bases()
            gradient, mean = (self.bases[0].mT @ part @ self.bases[1] for part in (gradient, mean))
        self.square += (1 - _MEMORY) * (np.square(gradient) - self.square)
        update = mean / (np.sqrt(self.square) + _LEAST_ROOT)
        return self.bases[0] @ update @ self.bases[1].mT if self.bases else update


class Soap:
    """It changes the `weights` in place. One with three axes is a stack of matrices, each with bases of its own."""

    def __init__(self, weights: Sequence[Array], refresh_every: int = _REFRESH_EVERY) -> None:
        self._weights, self._states, self._steps = weights, [_State(one) for one in weights], 0
        self._refresh_every = refresh_every

    def step(self, gradients: Sequence[Array | None], learning_rate: float) -> None:
        self._steps = steps = self._steps + 1
        size = learning_rate * (1 - _MEMORY**steps) ** 0.5 / (1 - _MOMENTUM**steps)
        for weights, state, gradient in zip(self._weights, self._states, gradients):
            if gradient is not None and weights.size:
                direction = state.direction(
                    gradient.reshape(state.shape), steps % self._refresh_every == 0 or steps <= 3
                )
                weights -= size * direction.reshape(weights.shape)
