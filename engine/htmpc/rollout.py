"""Steps closed loops forward, one or many at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from htmpc.arrays import Array, Controller, Mask, quadratic
from htmpc.problems.definition import Problem
from htmpc.progress import Progress

_RUNAWAY = 1e4
GROWTH = 10.0
"""A loop that ends this many times further out than it began, or than the domain, is running away."""


@dataclass(frozen=True)
class Rollout:
    """Many closed loops at once, with time as the first axis. A loop that has stopped holds NaN."""

    problem: Problem
    x: Array
    u: Array
    reference: Array
    measured: Array
    """The input vectors that the controller saw."""
    first_previous: Array

    @cached_property
    def steady_states(self) -> tuple[Array, Array]:
        """x_s at every step, the last included, and u_s at every move."""
        problem, n = self.problem, self.problem.n_states
        vectors = np.concatenate([self.measured, self.measured[-1:]])
        problem.split(vectors)[0][:] = self.x
        # Only a frozen input's u_prev counts, and that stays as it began.
        if problem.uses_previous_input:
            problem.split(vectors)[2][:] = self.first_previous
        steady = problem.steady_map(vectors)
        return steady[..., :n], steady[:-1, :, n:]

    @cached_property
    def violation(self) -> Array:
        """How far each output is outside its limits, at steps 1 and later."""
        y = self.x[1:] @ self.problem.C.T
        return np.maximum(np.maximum(self.problem.y_min - y, y - self.problem.y_max), 0)

    @property
    def cost(self) -> Array:
        """The sum of the stage costs. It is infinite for a loop that stopped."""
        problem = self.problem
        x_s, u_s = self.steady_states
        change = np.diff(self.u, axis=0, prepend=self.first_previous[None])
        stage = quadratic(self.x[:-1] - x_s[:-1], problem.Q) + quadratic(self.u - u_s, problem.R)
        stage += quadratic(change, problem.R_rate) + self.violation**2 @ problem.y_penalty
        return np.where(np.isnan(self.x[-1, :, 0]), np.inf, stage.sum(axis=0) / 2)

    @cached_property
    def distance(self) -> Array:
        """From the current steady state, in the largest state as a fraction of half the domain's width."""
        return np.abs((self.x - self.steady_states[0]) / (self.problem.state_width / 2)).max(axis=-1)

    @cached_property
    def excursion(self) -> Array:
        """The same as a fraction of each state's reach, so that a transient in a narrow state is no runaway."""
        return np.abs((self.x - self.steady_states[0]) / self.problem.state_reach).max(axis=-1)

    @property
    def diverged(self) -> Mask:
        """Stopped, or ended far outside the domain and still moving away."""
        distance = self.excursion
        late = distance[-max(len(distance) // 4, 2) :]
        running_away = (distance[-1] > GROWTH * np.maximum(distance[0], 1)) & (distance[-1] >= late.max(axis=0))
        return np.isnan(distance[-1]) | running_away


def roll_out(
    problem: Problem,
    controller: Controller,
    starts: Array,
    steps: int,
    *,
    reference: Array | None = None,
    noise: Array | None = None,
    disturbance: Array | None = None,
    progress: Progress | None = None,
) -> Rollout:
    """Simulate from the input vectors `starts`. The optional arrays are [step, loop, signal]."""
    n, count = problem.n_states, len(starts)
    state, first_reference, previous = problem.split(starts)
    if reference is None:
        reference = np.broadcast_to(first_reference, (steps, *first_reference.shape))
    x, u = np.full((steps + 1, count, n), np.nan), np.full((steps, count, problem.n_inputs), np.nan)
    measured = np.full((steps, count, problem.vector_size), np.nan)
    problem.split(measured)[1][:] = reference
    first_previous = previous if problem.uses_previous_input else np.zeros((count, problem.n_inputs))
    x[0] = state
    size = np.maximum(problem.state_scale, problem.state_reach)
    far = _RUNAWAY * np.abs(state / size).max(initial=1) * size
    loops = Rollout(problem, x, u, reference, measured, first_previous)
    (_advance_one if count == 1 else _advance_many)(loops, controller, far, noise, disturbance, progress)
    return loops


def _advance_many(
    loops: Rollout,
    controller: Controller,
    far: Array,
    noise: Array | None,
    disturbance: Array | None,
    progress: Progress | None,
) -> None:
    problem, x, u = loops.problem, loops.x, loops.u
    seen_x, _, seen_previous = problem.split(loops.measured)
    alive: slice | Mask = slice(None)
    for t in range(len(u)):
        if progress is not None:
            progress.check()
        seen_x[t] = x[t] if noise is None else x[t] + noise[t]
        if problem.uses_previous_input:
            seen_previous[t] = u[t - 1] if t else loops.first_previous
        u[t, alive] = controller(loops.measured[t, alive])
        x[t + 1] = x[t] @ problem.Ad.T + u[t] @ problem.Bd.T
        if disturbance is not None:
            x[t + 1] += disturbance[t]
        inside = np.abs(x[t + 1]) <= far
        if not inside.all():
            alive = inside.all(axis=1)
            x[t + 1, ~alive] = np.nan
            if not alive.any():
                return


def _advance_one(
    loops: Rollout,
    controller: Controller,
    far: Array,
    noise: Array | None,
    disturbance: Array | None,
    progress: Progress | None,
) -> None:
    """The same steps in far fewer NumPy calls, which is what lets the app follow a drag."""
    problem, n = loops.problem, loops.problem.n_states
    step = getattr(controller, "unchecked_step", lambda vector: np.ravel(controller(vector[None])))
    states, moves, state, move = loops.x[:, 0], loops.u[:, 0], loops.x[0, 0], loops.first_previous[0]
    for t, vector in enumerate(loops.measured[:, 0]):
        if progress is not None:
            progress.check()
        vector[:n] = state if noise is None else state + noise[t, 0]
        if problem.uses_previous_input:
            vector[-len(move) :] = move
        moves[t] = move = step(vector)
        state = problem.Ad.dot(state) + problem.Bd.dot(move)
        if disturbance is not None:
            state += disturbance[t, 0]
        if np.count_nonzero(np.abs(state) <= far) < n:
            return
        states[t + 1] = state
