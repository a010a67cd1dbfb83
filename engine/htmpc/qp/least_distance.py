"""The least-distance QP by orthogonal factorisations, for the states at which DAQP loses its digits.

DAQP works with the Gram matrix of the active rows, whose condition number is the square of theirs.
Here the active set is solved by QR, and found, if DAQP's is wrong, by non-negative least squares.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, positive_or_one
from htmpc.common.tolerances import EPSILON
from htmpc.qp.parametric import INPUT_ROW, ParametricQP

_LARGEST_DOUBT = 1e-6
"""Rounding may leave this much of a row's half range open. Beyond it, double precision is not enough."""

_ROUNDING = 4 * EPSILON
"""The relative error of one product of unit rows."""
_LEAST_RESIDUAL = 1e-8
"""The residual is about 1 / |w|, and below this it is rounding: one rescaling goes no further."""
_DEPENDENT = 1e-11
"""A unit row this close to the span of other active rows adds nothing to them."""

_CORRECTIONS = 8


class Optimum(NamedTuple):
    """The QP's rows at the optimum, and their multipliers: positive at an upper limit, negative at a lower one."""

    rows: Array
    multipliers: Array


def least_distance(qp: ParametricQP, unconstrained: Array, guess: Array) -> Optimum | None:
    """A checked optimum, or None. `guess` holds approximate multipliers, or NaN."""
    optimum = _refined(qp, unconstrained, np.sign(guess)) if np.isfinite(guess).all() else None
    if optimum is None and (sides := _active_sides(qp, unconstrained)) is not None:
        optimum = _refined(qp, unconstrained, sides)
    return optimum


def _active_sides(qp: ParametricQP, unconstrained: Array) -> Array | None:
    """1 at an upper limit, -1 at a lower one and 0 elsewhere, by Lawson and Hanson's reduction.

    The least w with G w >= h has the active rows in which y > 0 minimises |[G'; h'] y - [0; 1]|.
    """
    from scipy.optimize import nnls

    sizes = positive_or_one(np.linalg.norm(qp.factor, axis=1))
    upper, lower = np.flatnonzero(np.isfinite(qp.upper)), np.flatnonzero(np.isfinite(qp.lower))
    rows, sides = np.concatenate([upper, lower]), np.repeat([1.0, -1.0], [len(upper), len(lower)])
    G = -qp.factor[rows] * (sides / sizes[rows])[:, None]
    h = sides * (unconstrained[rows] - np.concatenate([qp.upper[upper], qp.lower[lower]])) / sizes[rows]
    target, length = np.eye(G.shape[1] + 1)[-1], h.max()
    for _ in range(3):
        # The reduction keeps its digits only where w has a length near one, so h is scaled to suit.
        try:
            y, residual = nnls(np.vstack([G.T, h / length]), target, maxiter=20 * len(rows))
        except (RuntimeError, ValueError):
            return None
        if residual > 0.01:
            break
        length /= max(residual, _LEAST_RESIDUAL)
    return np.sign(np.bincount(rows, sides * y, len(unconstrained)))


def _refined(qp: ParametricQP, unconstrained: Array, sides: Array) -> Optimum | None:
    """Solve for an active set and check it. A set that is wrong in a few rows is corrected."""
    sides = np.where(qp.lower == qp.upper, 1.0, sides)
    for _ in range(_CORRECTIONS):
        sides, rows, multipliers, doubt, release = _solve_active_set(qp, unconstrained, sides)
        beyond = (np.maximum(rows - qp.upper, qp.lower - rows) - doubt) / qp.tolerance
        if (release > qp.tolerance / 100).any():
            sides[(release / qp.tolerance).argmax()] = 0
        elif beyond.max() > 1:
            worst = int(beyond.argmax())
            sides[worst] = 1 if rows[worst] > qp.upper[worst] else -1
        else:
            matters = (rows + doubt > qp.upper) | (rows - doubt < qp.lower) | (qp.kind == INPUT_ROW)
            certain = doubt[matters].max() <= _LARGEST_DOUBT
            return Optimum(np.clip(rows, qp.lower, qp.upper), multipliers) if certain else None
    return None


class _ActiveSet(NamedTuple):
    """One entry for each row. `sides` leaves out the rows that the others imply.

    `doubt` bounds the rounding in `rows`. `release` is how far a held row would move into its limits if let go.
    """

    sides: Array
    rows: Array
    multipliers: Array
    doubt: Array
    release: Array


def _solve_active_set(qp: ParametricQP, unconstrained: Array, sides: Array) -> _ActiveSet:
    """With F the held rows of `factor`: w = F^+ (limits - unconstrained), and the multipliers are y = -(F^+)' w."""
    sizes = positive_or_one(np.linalg.norm(qp.factor, axis=1))
    held = np.flatnonzero(sides)
    basis, triangle, order = scipy.linalg.qr(qp.factor[held].T / sizes[held], mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > _DEPENDENT).sum())
    held = held[order[:rank]]
    limits = np.where(sides > 0, qp.upper, qp.lower)[held]
    # inverse @ (a change of the held rows) is the least w that makes that change.
    inverse = basis[:, :rank] @ np.linalg.inv(triangle[:rank, :rank]).T / sizes[held]
    wanted = limits - unconstrained[held]
    w = inverse @ wanted
    w += inverse @ (wanted - qp.factor[held] @ w)
    change = qp.factor @ w
    rounding = _ROUNDING * (np.abs(unconstrained) + sizes * np.linalg.norm(w))
    doubt = rounding + np.abs(qp.factor @ inverse) @ (rounding[held] + np.abs(change[held] - wanted))

    # However long w is, a move that the held input and rate limits decide is known to its last digits.
    hard, moves = held < len(qp.hard_rows), slice(qp.n_moves)
    deciding = qp.hard_rows[held[hard]]
    spread = np.linalg.pinv(deciding)
    move_change = change[moves] + spread @ (wanted[hard] - deciding @ change[moves])
    undecided = qp.hard_rows - qp.hard_rows @ spread @ deciding
    change[: len(undecided)] = qp.hard_rows @ move_change
    doubt[: len(undecided)] = np.abs(undecided) @ doubt[moves] + _ROUNDING * np.abs(qp.hard_rows) @ np.abs(move_change)

    rows, (held_sides, multipliers, release) = unconstrained + change, np.zeros((3, len(sides)))
    rows[held], doubt[held] = limits, 0
    held_sides[held], multipliers[held] = sides[held], -inverse.T @ w
    pull = -(held_sides * multipliers * (qp.lower < qp.upper))[held]
    release[held] = pull / np.square(inverse).sum(axis=0)
    return _ActiveSet(held_sides, rows, multipliers, doubt, release)
