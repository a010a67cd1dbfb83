"""The slopes of the true MPC's first move, from the active sets of solved states."""

import numpy as np

from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.common.tolerances import TINY
from htmpc.qp.solver import ExactMPC, optima_at

_GRAM_VALUES = 500_000
"""Solved at a time, between checks for a cancel."""
_RIDGE = 1e-12
"""A share of the diagonal that keeps dependent rows solvable."""


def moves_and_gains(mpc: ExactMPC, vectors: Array, progress: Progress) -> tuple[Array, Array]:
    """The checked first moves or NaN, and their slopes as [state, input, entry]. Those are unchecked, for searches."""
    problem, qp, m, found = mpc.problem, mpc.qp, mpc.problem.n_inputs, optima_at(mpc, vectors, progress)
    is_held, gains = np.nan_to_num(found.multipliers) != 0, np.tile(qp.gain[:m], (len(vectors), 1, 1))
    most = max(int(is_held.sum(axis=1).max()), 1)
    for part in np.array_split(np.arange(len(vectors)), min(1 + len(vectors) * most**2 // _GRAM_VALUES, len(vectors))):
        progress.check()
        # The held rows come first. Rows of the identity fill each state's system up to one size.
        rows = np.argsort(~is_held[part], axis=1, kind="stable")[:, :most]
        held = np.take_along_axis(is_held[part], rows, axis=1)[..., None]
        gram = qp.gram[rows[..., None], rows[:, None]] * (held & held.mT)
        gram[:, range(most), range(most)] = np.where(held[..., 0], (1 + _RIDGE) * qp.gram[rows, rows] + TINY, 1)
        gains[part] -= np.linalg.solve(gram, qp.gram[rows, :m] * held).mT @ qp.gain[rows]
    moves = (found.rows[:, :m] * qp.scale[:m] + problem.u_op).clip(problem.u_min, problem.u_max)
    return moves, gains * qp.scale[:m, None]
