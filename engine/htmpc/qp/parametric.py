"""Every MPC problem as one least-distance QP that stays well conditioned on unstable plants."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from htmpc.arrays import Array, Indices, Mask
from htmpc.problems.definition import Problem

INPUT_ROW, RATE_ROW, OUTPUT_ROW = range(3)


@dataclass(frozen=True)
class ParametricQP:
    """Minimise |w|^2 / 2 subject to lower <= gain @ p + factor @ w <= upper.

    The rows are the N moves, then the limited input changes, then the limited outputs, each divided
    by its `scale`. `gain @ p` is the unconstrained optimum. w holds the whitened departures from the
    finite-horizon LQR, followed by one slack for each output row. With multipliers y, the optimal
    rows are gain @ p - gram @ y.
    """

    gain: Array
    factor: Array
    gram: Array
    lower: Array
    upper: Array
    scale: Array
    kind: Indices
    step: Indices
    n_moves: int

    @property
    def bounded(self) -> Mask:
        """The rows that have a finite limit."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)


@lru_cache(maxsize=8)
def parametric_qp(problem: Problem) -> ParametricQP:
    n, m, N, size = problem.n_states, problem.n_inputs, problem.horizon, problem.vector_size
    regulator = problem.regulator
    # Each signal is a matrix that acts on [p; w].
    x, r, previous = (part.T for part in problem.split(np.eye(size + N * m, size)))
    x_s, u_s = problem.steady_state_gain[:n] @ r, problem.steady_state_gain[n:] @ r
    state = np.vstack([x - x_s, previous - u_s]) if problem.uses_previous_input else x - x_s
    state = state / regulator.state_scale[:, None]
    rate, limited = problem.rate_limited, problem.output_limited
    moves, changes, outputs = [], [], []
    for t, (gain, root) in enumerate(problem.riccati_steps):
        deviation = gain @ state
        deviation[:, size + t * m : size + (t + 1) * m] += scipy.linalg.solve_triangular(root.T, np.eye(m), lower=False)
        state = regulator.A @ state + regulator.B @ deviation
        moves.append(deviation * regulator.input_scale[:, None] + u_s)
        if rate.any():
            changes.append((moves[-1] - previous)[rate])
        previous = moves[-1]
        outputs.append(problem.C[limited] @ (state[:n] * problem.state_scale[:, None] + x_s))

    half_rate = (problem.du_max - problem.du_min) / 2
    rate_scale = np.where(np.isfinite(half_rate) & (half_rate > 0), half_rate, problem.input_scale)
    groups = (
        (problem.u_min, problem.u_max, problem.input_scale),
        (problem.du_min[rate], problem.du_max[rate], rate_scale[rate]),
        (problem.y_min[limited], problem.y_max[limited], problem.output_scale[limited]),
    )
    lower, upper, scale = (np.concatenate([np.tile(part, N) for part in parts]) for parts in zip(*groups))
    counts = [len(group[0]) for group in groups]
    kind = np.repeat([INPUT_ROW, RATE_ROW, OUTPUT_ROW], [N * count for count in counts])
    step = np.concatenate([np.repeat(np.arange(N), count) for count in counts])

    rows = np.vstack(moves + changes + outputs)
    slack = np.zeros((len(rows), N * counts[2]))
    slack[kind == OUTPUT_ROW] = np.diag(np.tile(np.sqrt(regulator.cost_scale / problem.y_penalty[limited]), N))
    factor = np.hstack([rows[:, size:], slack]) / scale[:, None]
    factor /= np.linalg.norm(factor[:m], axis=1).max()
    gain = rows[:, :size] / scale[:, None]
    return ParametricQP(gain, factor, factor @ factor.T, lower / scale, upper / scale, scale, kind, step, N * m)
