"""Every MPC problem as one least-distance QP that stays well conditioned on unstable plants."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, Indices, Mask
from htmpc.problems.definition import Problem

INPUT_ROW, RATE_ROW, OUTPUT_ROW = range(3)

TOLERANCE = 1e-8
"""The largest violation of the optimality conditions in a label, relative to each row's half range."""

_LEAST_LEVERAGE = 1e-5
"""An output row's tolerance shrinks no further than by this factor, below which rounding alone would fail it."""


@dataclass(frozen=True)
class ParametricQP:
    """Minimise |w|^2 / 2 subject to lower <= gain @ p + offset + factor @ w <= upper.

    The rows are the N moves, then the limited input changes, then the limited outputs, each divided
    by its `scale`. w holds the whitened departures from the finite-horizon LQR, followed by one slack
    for each output row. With multipliers y, the optimal rows are `unconstrained(p)` - gram @ y.

    Pinned and frozen inputs are solved for beforehand: their rows have no limits, and no w moves them.
    """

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
        differences = moves - np.eye(self.n_moves, k=-self.n_moves // (self.step.max() + 1)) @ moves
        return np.vstack([np.eye(self.n_moves), differences[self.rate_limited] / changes[:, None]])

    def unconstrained(self, vectors: Array) -> Array:
        """The rows at w = 0, for one input vector or for one in each row."""
        return vectors @ self.gain.T + self.offset

    def is_active(self, vectors: Array, slack: float = 0.0) -> Mask:
        """Whether the unconstrained optimum breaks any limit by more than `slack`."""
        rows = self.unconstrained(vectors)
        return np.asarray(((rows < self.lower - slack) | (rows > self.upper + slack)).any(axis=-1))


def row_limits(problem: Problem) -> tuple[Array, Array, Array]:
    """The lower limit, the upper limit and the scale of every row, in the user's units."""
    rate, limited, near_rate = problem.rate_limited, problem.output_limited, problem.near_limits.du
    rate_scale = np.where(near_rate.bounded & (near_rate.width > 0), near_rate.width / 2, problem.input_scale)
    groups = (
        np.array([problem.u_min, problem.u_max, problem.input_scale]),
        np.array([problem.du_min, problem.du_max, rate_scale])[:, rate],
        np.array([problem.y_min, problem.y_max, problem.output_scale])[:, limited],
    )
    lower, upper, scale = np.hstack([np.tile(group, problem.horizon) for group in groups])
    return lower, upper, scale


@lru_cache(maxsize=8)
def parametric_qp(problem: Problem) -> ParametricQP:
    m, N, size = problem.n_inputs, problem.horizon, problem.vector_size
    rate, limited = problem.rate_limited, problem.output_limited
    lower, upper, scale = row_limits(problem)
    counts = [m, int(rate.sum()), int(limited.sum())]
    kind = np.repeat([INPUT_ROW, RATE_ROW, OUTPUT_ROW], [N * count for count in counts])
    step = np.concatenate([np.repeat(np.arange(N), count) for count in counts])

    rows = _predicted_rows(problem)
    fixed = problem.model.fixed_inputs
    if fixed.any():
        rows = _with_fixed_inputs(problem, rows)
        idle = np.concatenate([np.tile(fixed, N), np.tile(fixed[rate], N), np.zeros(N * counts[2], dtype=bool)])
        lower[idle], upper[idle], rows[idle & (kind == RATE_ROW)] = -np.inf, np.inf, 0
    slack = np.zeros((len(rows), N * counts[2]))
    weights = np.sqrt(problem.regulator.cost_scale / problem.y_penalty[limited])
    slack[kind == OUTPUT_ROW] = np.diag(np.tile(weights, N))
    factor = np.hstack([rows[:, size + 1 :], slack]) / scale[:, None]
    factor /= np.linalg.norm(factor[:m], axis=1).max() or 1.0
    gain, offset = rows[:, :size] / scale[:, None], rows[:, size] / scale
    limits = lower / scale, upper / scale
    return ParametricQP(gain, offset, factor, factor @ factor.T, *limits, scale, kind, step, N * m, np.tile(rate, N))


def _predicted_rows(problem: Problem) -> Array:
    """The moves, limited changes and limited outputs in the user's units, as a matrix that acts on [p; 1; w].

    Step t moves by v = K_t s + L_t^-T w_t, where L_t L_t' is its Hessian, so that the cost is |w|^2 / 2 and a constant.
    """
    n, m, size, regulator = problem.n_states, problem.n_inputs, problem.vector_size, problem.regulator
    columns = size + 1 + problem.horizon * m
    known = np.eye(size + 1, columns)
    x, previous = problem.layout.selector("x") @ known, problem.layout.selector("u_prev") @ known
    steady = problem.model.steady_map.matrix @ known
    x_s, u_s = steady[:n], steady[n:]
    state = np.vstack([x - x_s, previous - u_s]) if problem.uses_previous_input else x - x_s
    state = state / regulator.state_scale[:, None]
    moves, changes, outputs = [], [], []
    for t, (gain, root) in enumerate(problem.riccati_steps):
        deviation, first = gain @ state, size + 1 + t * m
        deviation[:, first : first + m] += scipy.linalg.solve_triangular(root.T, np.eye(m), lower=False)
        state = regulator.A @ state + regulator.B @ deviation
        moves.append(deviation * regulator.input_scale[:, None] + u_s)
        if problem.rate_limited.any():
            changes.append((moves[-1] - previous)[problem.rate_limited])
        previous = moves[-1]
        outputs.append(problem.C[problem.output_limited] @ (state[:n] * problem.state_scale[:, None] + x_s))
    return np.vstack(moves + changes + outputs)


def _with_fixed_inputs(problem: Problem, rows: Array) -> Array:
    """Write w as the least w that holds the fixed inputs, plus a part that leaves them alone."""
    known = problem.vector_size + 1
    held = np.flatnonzero(np.tile(problem.model.fixed_inputs, problem.horizon))
    values = np.tile(problem.model.fixed_moves, (problem.horizon, 1))
    basis, triangle = np.linalg.qr(rows[held, known:].T, mode="complete")
    least = basis[:, : len(held)] @ np.linalg.solve(triangle[: len(held)].T, values - rows[held, :known])
    reduced = np.hstack([rows[:, :known] + rows[:, known:] @ least, rows[:, known:] @ basis[:, len(held) :]])
    reduced[held] = values @ np.eye(known, reduced.shape[1])
    return reduced
