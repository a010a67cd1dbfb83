"""The anchored network in NumPy: which rows it keeps, its ADMM weights, and its layers.

    s_1 = z,   c_k = clip(s_k),   s_(k+1) = z + W_k (s_k - c_k) + V_k (c_k - z)

z is the unconstrained optimum on some of the QP's rows. Where z is within its limits both brackets
vanish for any W and V, so the network is the unconstrained optimum there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from htmpc.arrays import Array, positive_or_one
from htmpc.networks.model import Layer
from htmpc.networks.weights import identity
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import INPUT_ROW, parametric_qp

_RELAXATION = 1.7


def width_range(problem: Problem) -> tuple[int, int]:
    """The fewest and the most rows that a layer can keep."""
    qp = parametric_qp(problem)
    return problem.n_inputs, problem.n_inputs + int(qp.bounded[problem.n_inputs :].sum())


class Anchor:
    """The first `width` limited rows in order of time, since late moves matter least to the first."""

    def __init__(self, problem: Problem, width: int) -> None:
        qp, m = parametric_qp(problem), problem.n_inputs
        first_move = (qp.kind == INPUT_ROW) & (qp.step == 0)
        order = np.lexsort((qp.kind, qp.step))
        rows = order[(qp.bounded | first_move)[order]][:width]
        self.n_inputs, self.width = m, len(rows)
        self.gain = qp.gain[rows] * problem.domain_scale
        self.lower, self.upper = qp.lower[rows], qp.upper[rows]
        self._gram = qp.gram[np.ix_(rows, rows)]

    def admm_weights(self, rho: float) -> Array:
        """[W, V] of one over-relaxed ADMM step, with the penalty rho / diag(H^-1)."""
        eye = np.eye(self.width)
        weighted = self._gram * (rho / positive_or_one(np.diag(self._gram)))
        M = _RELAXATION * np.linalg.solve(eye + weighted, weighted)
        return np.hstack([eye - M, (1 - _RELAXATION) * eye + M])

    def admm_moves(self, rho: float, layers: int, scaled_vectors: Array) -> Array:
        """The scaled first move before its clip, from the untrained network."""
        weights = self.admm_weights(rho).T
        z = s = scaled_vectors @ self.gain.T
        for _ in range(layers - 1):
            c = np.clip(s, self.lower, self.upper)
            s = z + np.hstack([s - c, c - z]) @ weights
        return s[:, : self.n_inputs]

    def layers(self, weights: Sequence[Array]) -> list[Layer]:
        """Layers over the scaled input, from each step's [W, V]. The last step gives the first move only."""
        Z = self.gain
        layers = [Layer.of({0: Z})]
        for step, both in enumerate(weights):
            W, V = np.hsplit(both, 2)
            s = len(layers)
            layers.append(Layer.of({s: identity(self.width)}, 0, self.lower, self.upper))
            if step == 0:
                terms = {0: Z[: len(W)] + (W - V) @ Z, s + 1: V - W}
            else:
                terms = {0: Z[: len(W)] - V @ Z, s: W, s + 1: V - W}
            layers.append(Layer.of(terms))
        return layers
