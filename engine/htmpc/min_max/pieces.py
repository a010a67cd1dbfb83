"""The affine pieces of the true MPC's law, from the active sets of solved states."""

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING
from htmpc.networks.min_max_law import base_rows
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.qp.solver import ExactMPC, optima_at

_BISECTIONS, _BISECTIONS_PER_PIECE = 24, 4
"""Enough to land in a region of 1e-7 of a segment. Some of the pieces on the way are taken too."""
_NEGLIGIBLE = 1e-12
"""Of a piece's largest coefficient. A smaller one is the rounding of a zero, and would cost an operation."""


class PieceFinder:
    """A piece is a row on [the scaled vector; 1] that gives what the input's form would, over `input_scale`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._qp = problem, parametric_qp(problem)
        self._unconstrained = np.column_stack([self._qp.gain * problem.layout.scale, self._qp.offset])
        self._base = base_rows(problem) * np.append(problem.layout.scale, 1) / problem.input_scale[:, None]
        self._known: list[set[bytes]] = [set() for _ in range(problem.n_inputs)]

    def points(self, vectors: Array) -> Array:
        return np.column_stack([self._problem.layout.scaled(vectors), np.ones(len(vectors))])

    def vectors(self, points: Array) -> Array:
        return self._problem.layout.origin + self._problem.layout.scale * points[:, :-1]

    def values(self, vectors: Array, moves: Array) -> Array:
        """Those moves in the units of the pieces."""
        return (moves - self._problem.u_op) / self._problem.input_scale - self.points(vectors) @ self._base.T

    def of_active_set(self, index: int, signs: Array) -> Array:
        """`signs` is 1 for each row of the QP that is on its upper limit, and -1 on its lower one."""
        qp, active, piece = self._qp, np.flatnonzero(signs), self._unconstrained[index]
        if len(active):
            gaps = -self._unconstrained[active]
            gaps[:, -1] += np.where(signs[active] > 0, qp.upper[active], qp.lower[active])
            # The active rows may depend on each other, and their Gram matrix would square the condition number.
            piece = piece + scipy.linalg.lstsq(qp.factor[active].T, qp.factor[index], lapack_driver="gelsy")[0] @ gaps
        piece = piece - self._base[index]
        return np.where(np.abs(piece) > _NEGLIGIBLE * np.abs(piece).max(), piece, 0)

    def at(self, index: int, vectors: Array, mpc: ExactMPC, progress: Progress) -> Array:
        """That input's pieces at those states, but for those that were given before."""
        multipliers, known, pieces = optima_at(mpc, vectors, progress).multipliers, self._known[index].copy(), []
        solved = multipliers[np.isfinite(multipliers).all(axis=1)]
        for signs in np.unique(np.sign(solved).astype(np.int8), axis=0):
            progress.check()
            if signs.tobytes() not in known:
                piece = self.of_active_set(index, signs)
                # Limits late in the horizon often leave the first move's piece as it is.
                if (key := (np.round(piece / ROUNDING) + 0.0).tobytes()) not in known:
                    pieces.append(piece)
                known |= {signs.tobytes(), key}
        self._known[index] = known
        return np.reshape(pieces, (-1, self._unconstrained.shape[1]))

    def between(self, index: int, first: Array, second: Array, mpc: ExactMPC, progress: Progress) -> Array:
        """New pieces, with one for each pair of states that is under the law at the first and over it at the second.

        Where the law crosses its chord between them from below, it has such a piece.
        """
        start, end = (mpc.solve(ends, progress).first_move[:, index] for ends in (first, second))
        low, high, visited = np.zeros(len(first)), np.ones(len(first)), []
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            visited.append(first + middle[:, None] * (second - first))
            is_under = mpc.solve(visited[-1], progress).first_move[:, index] <= start + middle * (end - start)
            low, high = np.where(is_under, middle, low), np.where(is_under, high, middle)
        return self.at(index, np.vstack(visited[::-_BISECTIONS_PER_PIECE]), mpc, progress)
