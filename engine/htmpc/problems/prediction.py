"""The signals and the cost along the horizon, from which every form of the QP is built."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array
from htmpc.problems.objective import Objective
from htmpc.problems.specification import Specification

Trajectory: TypeAlias = Iterable[tuple[Array, Array]]
"""The loop's state and the move at the steps 0 to N. Step N repeats the last move."""


class Prediction:
    """Each signal is a departure from the operating point, written as a matrix that acts on some basis.

    `known` takes that basis to [q; 1]. `cast` turns a matrix into the type of number to work in.
    """

    def __init__(
        self, given: Specification, objective: Objective, known: Array, cast: Callable[[Array], Any] = np.asarray
    ) -> None:
        layout, dynamics, self._given, self._cast = objective.layout, objective.dynamics, given, cast
        self._objective, self._known = objective, known
        self._A, self._B, self._C, self._D = map(
            cast, (dynamics.loop_A, dynamics.loop_B, dynamics.loop_C, dynamics.feedthrough)
        )
        self.start, self._previous = known[layout.loop_state], layout.selector("u_prev")[:, layout.loop_state]
        d = layout.disturbance_selector @ known
        self.drift = dynamics.transition[np.ix_(layout.loop_state, layout.disturbances)] @ d
        self._output_shift = cast(given.all_F @ d)
        self._latest_target: tuple[int, list[Array]] = (-1, [])

    def target(self, step: int) -> list[Array]:
        """x_s, u_s, y_s and s_s."""
        given, objective, ahead = self._given, self._objective, min(step, self._given.preview)
        if self._latest_target[0] != ahead:
            stacked = objective.target @ objective.layout.ahead(ahead) @ self._known
            x_s, u_s, y_s = np.split(stacked, [given.n_states, given.n_states + given.n_inputs])
            self._latest_target = (
                ahead,
                list(map(self._cast, (x_s, u_s, y_s, objective.at_rest @ np.vstack([x_s, u_s])))),
            )
        return self._latest_target[1]

    def open_loop(self, free_moves: Array) -> Trajectory:
        """s+ = A s + B u + drift, where u takes each of the stacked `free_moves` for the length of its block."""
        moves = np.split(self._cast(free_moves), len(self._given.blocks))
        state, drift = self._cast(self.start), self._cast(self.drift)
        for block in self._given.timing.block_of_step:
            yield state, moves[block]
            state = self._A @ state + self._B @ moves[block] + drift
        yield state, moves[-1]

    def _outputs(self, state: Array, move: Array) -> Array:
        return self._C @ state + self._D @ move + self._output_shift

    def cost_terms(self, step: int, state: Array, move: Array) -> Iterator[tuple[Array, Array]]:
        """Signals with their weights. The step costs the sum of |signal|^2_weight / 2."""
        given, (x_s, u_s, y_s, s_s), last = self._given, self.target(step), step == self._given.horizon
        output_weight = self._objective.terminal_Q_y if last else given.Q_y
        if output_weight.any():
            yield self._outputs(state, move) - y_s, self._cast(output_weight)
        if last:
            yield state - s_s, self._cast(self._objective.P)
            return
        yield state[: given.n_states] - x_s, self._cast(given.Q)
        yield move - u_s, self._cast(given.R)
        if given.uses_previous_input:
            yield move - self._cast(self._previous) @ state, self._cast(given.R_rate)

    def limited_rows(self, trajectory: Trajectory, add_cost: Callable[[Array, Array], None] | None = None) -> Array:
        """The rows of each constraint in turn, step by step. Passes on each term of the cost."""
        constraints, previous = self._given.all_constraints, self._cast(self._previous @ self.start)
        found: list[list[Array]] = [[] for _ in constraints]
        for step, (state, move) in enumerate(trajectory):
            for rows, constraint in zip(found, constraints):
                if (holds := constraint.holds[step]).any():
                    outputs = {} if constraint.is_hard else {"y": self._outputs(state, move).T}
                    rows.append(constraint.rows(self._cast, u=move.T, u_prev=previous.T, **outputs).T[holds])
            previous = move
            if add_cost is not None:
                for signal, weight in self.cost_terms(step, state, move):
                    add_cost(signal, weight)
        return np.vstack([block for rows in found for block in rows])


def whitened_rows(given: Specification, objective: Objective) -> Array:
    """`limited_rows` as a matrix on [q; 1; w], where the cost is cost_scale |w|^2 / 2 and a constant.

    So w = 0 is the optimum without limits. Pinned and frozen inputs are where they must be for every w.
    """
    known, free = objective.layout.size + 1, len(given.blocks) * given.n_inputs
    prediction = Prediction(given, objective, np.eye(known, known + free))
    slope = np.zeros((free, known))

    def add_slope(signal: Array, weight: Array) -> None:
        slope[:] += signal[:, known:].T @ (weight @ signal[:, :known]) / objective.regulator.cost_scale

    # Feedback alone is optimal for one steady target. Otherwise the cost has a slope in w, which moves its least.
    feeds_forward = given.preview or given.target == "direct"
    rows = prediction.limited_rows(_under_feedback(given, objective, prediction), add_slope if feeds_forward else None)
    rows[:, :known] -= rows[:, known:] @ slope
    return _with_fixed_inputs(given, objective, rows) if objective.fixed_inputs.any() else rows


def _under_feedback(given: Specification, objective: Objective, prediction: Prediction) -> Trajectory:
    """Free move j is v = K_j s + L_j^-T w_j, where L_j L_j' is its Hessian, about the last target.

    A direct target is no steady state, so there the disturbances go on driving s.
    """
    regulator, m = objective.regulator, given.n_inputs
    scale, (_, u_s, _, s_s) = regulator.state_scale[:, None], prediction.target(given.horizon)
    state, drift = (prediction.start - s_s) / scale, prediction.drift / scale if given.target == "direct" else 0
    for block, (length, (gain, root)) in enumerate(zip(given.blocks, objective.riccati_steps)):
        deviation, first = gain @ state, objective.layout.size + 1 + block * m
        deviation[:, first : first + m] += scipy.linalg.solve_triangular(root.T, np.eye(m), lower=False)
        move = deviation * regulator.input_scale[:, None] + u_s
        for _ in range(length):
            yield state * scale + s_s, move
            state = regulator.A @ state + regulator.B @ deviation + drift
    yield state * scale + s_s, move


def _with_fixed_inputs(given: Specification, objective: Objective, rows: Array) -> Array:
    """Write w as the least w that holds the fixed inputs, plus a part that leaves them alone."""
    known = objective.layout.size + 1
    held = np.flatnonzero(np.tile(objective.fixed_inputs, len(given.blocks)))
    values = np.tile(objective.fixed_moves, (len(given.blocks), 1))
    basis, triangle = np.linalg.qr(rows[held, known:].T, mode="complete")
    least = basis[:, : len(held)] @ np.linalg.solve(triangle[: len(held)].T, values - rows[held, :known])
    reduced = np.hstack([rows[:, :known] + rows[:, known:] @ least, rows[:, known:] @ basis[:, len(held) :]])
    reduced[held] = values @ np.eye(known, reduced.shape[1])
    return reduced
