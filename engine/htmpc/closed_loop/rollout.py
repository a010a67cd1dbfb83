"""Steps closed loops forward, one or many at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from htmpc.common.arrays import Array, ControlLaw, Mask, quadratic
from htmpc.common.progress import Progress
from htmpc.problems.definition import Problem

_RUNAWAY = 1e4
"""A loop is stopped this many times further out than it began, or than the domain, long before it overflows."""
GROWTH = 10.0
"""A loop that ends this many times further out than it began, or than the domain, is running away."""


@dataclass(frozen=True)
class Rollout:
    """Many closed loops at once, with time as the first axis. A loop that has stopped holds NaN."""

    problem: Problem
    x: Array
    u: Array
    measured: Array
    """The input vectors that the controller saw."""
    first_previous: Array

    @cached_property
    def steady_states(self) -> tuple[Array, Array]:
        """x_s at every step, the last included, and u_s at every move."""
        vectors = np.concatenate([self.measured, self.measured[-1:]])
        # Only a frozen input's u_prev counts, and that stays as it began.
        x_s, u_s = self.problem.model.steady_state(self.problem.layout.feed(vectors, self.x, self.first_previous))
        return x_s, u_s[:-1]

    @property
    def next_vectors(self) -> Array:
        """The input vectors from which the loops would go on."""
        return self.problem.layout.feed(self.measured[-1].copy(), self.x[-1], self.u[-1])

    @cached_property
    def violation(self) -> Array:
        """How far each output is outside its limits, at steps 1 and later."""
        y = self.x[1:] @ self.problem.C.T
        return np.maximum(np.maximum(self.problem.y_min - y, y - self.problem.y_max), 0)

    @property
    def cost(self) -> Array:
        """Half the sum of |x - x_s|_Q^2 + |u - u_s|_R^2 + |change of u|_R_rate^2 + y_penalty violation^2.

        It is infinite for a loop that stopped.
        """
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
        return np.abs((self.x - self.steady_states[0]) / self.problem.scales.state_reach).max(axis=-1)

    @property
    def diverged(self) -> Mask:
        """Stopped, or ended far outside the domain and still moving away."""
        distance = self.excursion
        late = distance[-max(len(distance) // 4, 2) :]
        running_away = (distance[-1] > GROWTH * np.maximum(distance[0], 1)) & (distance[-1] >= late.max(axis=0))
        return np.isnan(distance[-1]) | running_away


def roll_out(
    problem: Problem,
    controller: ControlLaw,
    starts: Array,
    steps: int,
    *,
    reference: Array | None = None,
    noise: Array | None = None,
    disturbance: Array | None = None,
    progress: Progress | None = None,
) -> Rollout:
    """Simulate from the input vectors `starts`. The optional arrays are [step, loop, signal]."""
    layout, count = problem.layout, len(starts)
    x = np.full((steps + 1, count, problem.n_states), np.nan)
    u = np.full((steps, count, problem.n_inputs), np.nan)
    measured = layout.feed(np.tile(starts, (steps, 1, 1)).astype(float, copy=False), np.nan, np.nan)
    if reference is not None:
        layout.part(measured, "r")[:] = reference
    first_previous = layout.part(starts, "u_prev") if problem.uses_previous_input else np.zeros(u.shape[1:])
    x[0] = layout.part(starts, "x")
    size = np.maximum(problem.state_scale, problem.scales.state_reach)
    far = _RUNAWAY * np.abs(x[0] / size).max(initial=1) * size
    loops = Rollout(problem, x, u, measured, first_previous)
    advance = _advance_one if count == 1 else _advance_many
    advance(loops, controller, far, noise, disturbance, progress or Progress())
    return loops


def _advance_many(
    loops: Rollout, controller: ControlLaw, far: Array, noise: Array | None, kicks: Array | None, progress: Progress
) -> None:
    problem, x, u = loops.problem, loops.x, loops.u
    alive: slice | Mask = slice(None)
    for t, vectors in enumerate(loops.measured):
        progress.check()
        seen = x[t] if noise is None else x[t] + noise[t]
        problem.layout.feed(vectors, seen, u[t - 1] if t else loops.first_previous)
        u[t, alive] = controller(vectors[alive])
        x[t + 1] = x[t] @ problem.Ad.T + u[t] @ problem.Bd.T
        if kicks is not None:
            x[t + 1] += kicks[t]
        inside = np.abs(x[t + 1]) <= far
        if not inside.all():
            alive = inside.all(axis=1)
            x[t + 1, ~alive] = np.nan
            if not alive.any():
                return


def _advance_one(
    loops: Rollout, controller: ControlLaw, far: Array, noise: Array | None, kicks: Array | None, progress: Progress
) -> None:
    """The same steps in far fewer NumPy calls, which is what lets the app follow a drag."""
    problem, feed = loops.problem, loops.problem.layout.feed
    step = getattr(controller, "unchecked_step", lambda vector: np.ravel(controller(vector[None])))
    states, moves, state, move = loops.x[:, 0], loops.u[:, 0], loops.x[0, 0], loops.first_previous[0]
    for t, vector in enumerate(loops.measured[:, 0]):
        progress.check()
        moves[t] = move = step(feed(vector, state if noise is None else state + noise[t, 0], move))
        state = problem.Ad.dot(state) + problem.Bd.dot(move)
        if kicks is not None:
            state += kicks[t, 0]
        if np.count_nonzero(np.abs(state) <= far) < len(state):
            return
        states[t + 1] = state
