"""Every MPC problem as one least-distance QP that stays well conditioned on unstable plants."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from htmpc.common.arrays import Array, Indices, Mask
from htmpc.problems.definition import Problem
from htmpc.problems.prediction import whitened_rows

INPUT_ROW, RATE_ROW, OUTPUT_ROW = range(3)

TOLERANCE = 1e-8
"""The largest violation of the optimality conditions in a label, relative to each row's half range."""

_LEAST_LEVERAGE = 1e-5
"""An output row's tolerance shrinks no further than by this factor, below which rounding alone would fail it."""


@dataclass(frozen=True)
class ParametricQP:
    """Minimise |w|^2 / 2 subject to lower <= gain @ (p - origin) + offset + factor @ w <= upper.

    The rows are the free moves, then their limited changes, then the limited outputs. Each is a departure from the
    operating point, divided by its `scale`. `step` is that of the latest move which a row can depend on. w holds the
    whitened departures from the finite-horizon LQR, followed by one slack for each output row. With multipliers y,
    the optimal rows are `unconstrained(p)` - gram @ y.

    Pinned and frozen inputs are solved for beforehand: their rows have no limits, and no w moves them.
    """

    origin: Array
    gain: Array
    offset: Array
    factor: Array
    gram: Array
    lower: Array
    upper: Array
    scale: Array
    kind: Indices
    step: Indices
    n_moves: int
    rate_limited: Mask
    """The moves whose change has a row."""

    @property
    def bounded(self) -> Mask:
        """The rows that have a finite limit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @cached_property
    def tolerance(self) -> Array:
        """How far each row may miss the optimality conditions. It is less for an output that the inputs move little."""
        leverage = np.linalg.norm(self.factor, axis=1).clip(_LEAST_LEVERAGE, 1)
        return TOLERANCE * np.where(self.kind == OUTPUT_ROW, leverage, 1)

    @cached_property
    def hard_rows(self) -> Array:
        """Takes a change of the move rows to the change of the move and rate rows."""
        moves, changes = np.diag(self.scale[: self.n_moves]), self.scale[self.kind == RATE_ROW]
        n_inputs = int((self.step[: self.n_moves] == 0).sum())
        differences = moves - np.eye(self.n_moves, k=-n_inputs) @ moves
        return np.vstack([np.eye(self.n_moves), differences[self.rate_limited] / changes[:, None]])

    def unconstrained(self, vectors: Array) -> Array:
        """The rows at w = 0, for one input vector or for one in each row."""
        return (vectors - self.origin) @ self.gain.T + self.offset

    def is_active(self, vectors: Array, slack: float = 0.0) -> Mask:
        """Whether the unconstrained optimum breaks any limit by more than `slack`."""
        rows = self.unconstrained(vectors)
        return np.asarray(((rows < self.lower - slack) | (rows > self.upper + slack)).any(axis=-1))


def row_limits(problem: Problem) -> tuple[Array, Array, Array]:
    """The lower limit, the upper limit and the scale of every row, as departures in the user's units."""
    near_rate, free_moves = problem.near_limits.du, len(problem.blocks)
    rate_scale = np.where(near_rate.bounded & (near_rate.width > 0), near_rate.width / 2, problem.input_scale)
    moves = np.array([problem.u_min - problem.u_op, problem.u_max - problem.u_op, problem.input_scale])
    changes = np.array([problem.du_min, problem.du_max, rate_scale])[:, problem.rate_limited]
    outputs = np.array([problem.y_min - problem.y_op, problem.y_max - problem.y_op, problem.output_scale])
    lower, upper, scale = np.hstack(
        [np.tile(moves, free_moves), np.tile(changes, free_moves), outputs[:, row_outputs(problem)]]
    )
    return lower, upper, scale


def absolute_moves(problem: Problem, free_moves: Array) -> Array:
    """[..., step, input] over the whole horizon, within the bounds, from the stacked departures of the free moves."""
    moves = free_moves.reshape(*free_moves.shape[:-1], len(problem.blocks), problem.n_inputs)
    moves = moves if len(problem.blocks) == problem.horizon else moves[..., problem.timing.block_of_step, :]
    return np.minimum(np.maximum(moves + problem.u_op, problem.u_min), problem.u_max)


def row_outputs(problem: Problem) -> Indices:
    """Which output each output row limits."""
    return np.nonzero(problem.timing.limited)[1]


@lru_cache(maxsize=8)
def parametric_qp(problem: Problem) -> ParametricQP:
    m, size, timing, free_moves = problem.n_inputs, problem.vector_size, problem.timing, len(problem.blocks)
    rate, (times, outputs) = problem.rate_limited, np.nonzero(timing.limited)
    lower, upper, scale = row_limits(problem)
    output_steps = np.minimum(times - timing.first_effect[outputs], problem.horizon - 1)
    steps = [np.repeat(timing.block_starts, m), np.repeat(timing.block_starts, rate.sum()), output_steps]
    kind, step = np.repeat([INPUT_ROW, RATE_ROW, OUTPUT_ROW], list(map(len, steps))), np.concatenate(steps)

    rows, fixed = whitened_rows(problem, problem.model), problem.model.fixed_inputs
    idle = np.concatenate(
        [np.tile(fixed, free_moves), np.tile(fixed[rate], free_moves), np.zeros(len(outputs), dtype=bool)]
    )
    lower[idle], upper[idle], rows[idle & (kind == RATE_ROW)] = -np.inf, np.inf, 0
    slack = np.zeros((len(rows), len(outputs)))
    slack[kind == OUTPUT_ROW] = np.diag(np.sqrt(problem.regulator.cost_scale / problem.y_penalty[outputs]))
    factor = np.hstack([rows[:, size + 1 :], slack]) / scale[:, None]
    factor /= np.linalg.norm(factor[:m], axis=1).max() or 1.0
    unconstrained = problem.layout.origin, rows[:, :size] / scale[:, None], rows[:, size] / scale
    limits = lower / scale, upper / scale, scale
    return ParametricQP(
        *unconstrained, factor, factor @ factor.T, *limits, kind, step, free_moves * m, np.tile(rate, free_moves)
    )
