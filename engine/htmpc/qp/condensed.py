"""The paper's condensed QP: minimise U'HU / 2 + (F p + f)'U over the input bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from htmpc.common.arrays import Array, symmetric
from htmpc.problems.definition import Problem

MAX_CONDITION = 1e13
"""Beyond this, the smallest eigenvalue has under three digits."""


@dataclass(frozen=True)
class CondensedQP:
    """Minimise U'HU / 2 + (F p + f)'U for lower <= U <= upper, in the problem's units.

    U stacks the moves of the horizon, and p is the law's input vector. Rate and output limits are not included. In the
    shapes, moves is horizon * n_inputs and states is horizon * n_states. The paper's names hold where there is no
    tracking and no rate weight.

    Attributes
    ----------
    H : ndarray, shape (moves, moves)
        `input_weight` + `weighted_response` @ `response`.
    F : ndarray, shape (moves, vector_size)
        `input_gain` + `weighted_response` @ `free_response`.
    lower, upper : ndarray, shape (moves,)
        The input bounds, repeated.
    response, free_response : ndarray, shapes (states, moves) and (states, vector_size)
        The predicted states less the steady state are response @ U + free_response @ p. They are the paper's bold A and
        its A_N.
    weighted_response : ndarray, shape (moves, states)
        The paper's A'Q.
    input_weight, input_gain : ndarray, shapes (moves, moves) and (moves, vector_size)
        The input cost's share of H and of F: the paper's R, and zero.
    f : ndarray, shape (moves,)
        Zero, unless the steady state allows for a pinned input.
    """

    H: Array
    F: Array
    lower: Array
    upper: Array
    response: Array
    free_response: Array
    weighted_response: Array
    input_weight: Array
    input_gain: Array
    f: Array


def condense(problem: Problem) -> CondensedQP:
    """The paper's QP, from which the states are eliminated directly.

    Parameters
    ----------
    problem : Problem
        The MPC problem.

    Returns
    -------
    CondensedQP
        For an unstable plant H grows exponentially with the horizon, and may overflow. `solve` does not rely on it.
    """
    n, m, N = problem.n_states, problem.n_inputs, problem.horizon
    # Each signal is a matrix that acts on [p; 1].
    x, previous = problem.layout.selector("x"), problem.layout.selector("u_prev")
    steady = problem.model.steady_map.matrix
    x_s, u_s = steady[:n], steady[n:]
    with np.errstate(over="ignore", invalid="ignore"):
        response: Array = np.zeros((N, n, N * m))
        free: Array = np.zeros((N, n, problem.vector_size + 1))
        forced = np.zeros((n, N * m))
        for t in range(N):
            forced, x = problem.Ad @ forced, problem.Ad @ x
            forced[:, t * m : (t + 1) * m] = problem.Bd
            response[t], free[t] = forced, x - x_s
        state_blocks = [problem.Q] * (N - 1) + [problem.P[:n, :n]]
        weighted = np.concatenate([block @ rows for block, rows in zip(state_blocks, response)]).T

        input_weight = np.kron(np.eye(N), problem.R)
        input_gain = -np.tile(problem.R @ u_s, (N, 1))
        if problem.uses_previous_input:
            difference = np.eye(N) - np.eye(N, k=-1)
            input_weight = input_weight + np.kron(difference.T @ difference, problem.R_rate)
            input_gain[:m] -= problem.R_rate @ previous
            # The terminal weight's blocks that touch the last move.
            cross, last = problem.P[n:, :n], problem.P[n:, n:]
            input_weight[-m:, -m:] += last
            input_weight[-m:] += cross @ response[-1]
            input_weight[:, -m:] += (cross @ response[-1]).T
            input_gain[-m:] += cross @ free[-1] - last @ u_s
            input_gain -= (cross @ response[-1]).T @ u_s
        response, free = response.reshape(N * n, -1), free.reshape(N * n, -1)
        H, F = symmetric(input_weight + weighted @ response), input_gain + weighted @ free
    lower, upper = np.tile(problem.u_min, N), np.tile(problem.u_max, N)
    factors = response, free[:, :-1], weighted, input_weight, input_gain[:, :-1]
    return CondensedQP(H, F[:, :-1], lower, upper, *factors, f=F[:, -1])


def extreme_eigenvalues(H: Array) -> tuple[float, float]:
    """The smallest and largest eigenvalue. The smallest is zero where rounding has swamped it."""
    if not np.isfinite(H).all():
        return 0.0, np.inf
    values = np.linalg.eigvalsh(H)
    smallest, largest = float(values[0]), float(values[-1])
    return (smallest if smallest * MAX_CONDITION > largest else 0.0), largest


def condition_number(problem: Problem) -> float:
    """cond(H) in the user's units, or infinity if it is above 1e13."""
    smallest, largest = extreme_eigenvalues(condense(problem).H)
    return largest / smallest if smallest > 0 else np.inf
