"""Steps closed loops forward, one or many at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from htmpc.common.arrays import Array, ControlLaw, Mask, quadratic
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.problems.definition import Problem

RUNAWAY = 1e4
"""A loop is stopped this many times further out than it began, or than the domain, long before it overflows."""
_DRIFT_STEPS = 1000
"""A state that never rests is as far from rest as it drifts in this many steps."""
GROWTH = 10.0
"""A loop that ends this many times further out than it began, or than the domain, is running away."""


@dataclass(frozen=True)
class Rollout:
    """Many closed loops at once, with time as the first axis. A loop that has stopped holds NaN."""

    problem: Problem
    vectors: Array
    """The true input vectors, the one after the last move included."""
    u: Array
    measured: Array
    """The input vectors that the controller saw."""

    @property
    def x(self) -> Array:
        return self.problem.layout.part(self.vectors, "x")

    @cached_property
    def y(self) -> Array:
        """The last outputs are taken with the last move."""
        return self.problem.model.dynamics.outputs(self.vectors, np.concatenate([self.u, self.u[-1:]]))

    @property
    def next_vectors(self) -> Array:
        """The input vectors from which the loops would go on."""
        return self.vectors[-1].copy()

    @cached_property
    def violation(self) -> Array:
        """How far each output is outside its limits after each move, or with feedthrough, at that move."""
        y = np.where(self.problem.timing.first_effect == 0, self.y[:-1], self.y[1:])
        return np.maximum(np.maximum(self.problem.y_min - y, y - self.problem.y_max), 0)

    @property
    def cost(self) -> Array:
        """Half the sum of the stage costs and of y_penalty violation^2. It is infinite for a loop that stopped."""
        problem, before = self.problem, self.vectors[:-1]
        x_s, u_s, y_s = problem.model.targets(before)
        stage = quadratic(self.x[:-1] - x_s, problem.Q) + quadratic(self.u - u_s, problem.R)
        if problem.uses_previous_input:
            stage += quadratic(self.u - problem.layout.part(before, "u_prev"), problem.R_rate)
        if problem.Q_y.any():
            stage += quadratic(self.y[:-1] - y_s, problem.Q_y)
        stage += self.violation**2 @ problem.y_penalty
        return np.where(np.isnan(self.x[-1, :, 0]), np.inf, stage.sum(axis=0) / 2)

    @cached_property
    def _from_rest(self) -> Array:
        return self.x - self.problem.model.steady_state(self.vectors)[0]

    @cached_property
    def distance(self) -> Array:
        """From the current steady state, in the largest state as a fraction of half the domain's width."""
        gaps, problem = np.abs(self._from_rest), self.problem
        if problem.model.drifting:
            gaps += _DRIFT_STEPS * np.abs(problem.model.drift_at(self.vectors))
        return (gaps / (problem.state_width / 2)).max(axis=-1)

    @cached_property
    def excursion(self) -> Array:
        """The same as a fraction of each state's reach, so that a transient in a narrow state is no runaway."""
        return np.abs(self._from_rest / self.problem.scales.state_reach).max(axis=-1)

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
    d: Array | None = None,
    noise: Array | None = None,
    disturbance: Array | None = None,
    progress: Progress | None = None,
) -> Rollout:
    """Simulate from the input vectors `starts`. The optional arrays are [step, loop, signal].

    `reference` and `d` keep their last value, and are by default those of the starts, previews included.
    """
    layout, count = problem.layout, len(starts)
    vectors = np.tile(starts, (steps + 1, 1, 1)).astype(float, copy=False)
    vectors[1:, :, layout.loop_state] = np.nan
    path = starts[:, layout.references].swapaxes(0, 1) if reference is None else reference
    for ahead, places in enumerate(layout.references):
        vectors[:, :, places] = path[np.minimum(np.arange(steps + 1) + ahead, len(path) - 1)]
    if d is not None:
        layout.part(vectors, "d")[:] = d[np.minimum(np.arange(steps + 1), len(d) - 1)]
    measured = vectors[:-1] if noise is None else vectors[:-1].copy()
    size = np.maximum(problem.state_scale, problem.scales.state_reach)
    far = RUNAWAY * np.abs((layout.part(starts, "x") - problem.x_op) / size).max(initial=1) * size
    loops = Rollout(problem, vectors, np.full((steps, count, problem.n_inputs), np.nan), measured)
    advance = _advance_one if count == 1 else _advance_many
    advance(loops, controller, far + np.abs(problem.x_op), noise, disturbance, progress or Progress())
    return loops


def _advance_many(
    loops: Rollout, controller: ControlLaw, far: Array, noise: Array | None, kicks: Array | None, progress: Progress
) -> None:
    layout, step, vectors, u = loops.problem.layout, loops.problem.model.dynamics.step, loops.vectors, loops.u
    alive: slice | Mask = slice(None)
    for t, seen in enumerate(loops.measured):
        progress.check()
        if noise is not None:
            seen[:] = vectors[t]
            layout.part(seen, "x")[:] += noise[t]
        u[t, alive] = controller(seen[alive])
        x = step(vectors[t], u[t], vectors[t + 1])
        if kicks is not None:
            x += kicks[t]
        inside = np.abs(x) <= far
        if not inside.all():
            alive = np.asarray(inside.all(axis=1))
            x[~alive] = np.nan
            if not alive.any():
                return


def _advance_one(
    loops: Rollout, controller: ControlLaw, far: Array, noise: Array | None, kicks: Array | None, progress: Progress
) -> None:
    """The same steps in far fewer NumPy calls, which is what lets the app follow a drag."""
    layout, step = loops.problem.layout, loops.problem.model.dynamics.step

    def checked(vector: Array) -> Array:
        move = np.ravel(controller(vector[None]))
        if len(move) != loops.problem.n_inputs:
            raise InputError(f"The controller gives {len(move)} values for {loops.problem.n_inputs} input(s).")
        return move

    law = getattr(controller, "unchecked_step", checked)
    vectors, moves = loops.vectors[:, 0], loops.u[:, 0]
    for t, seen in enumerate(loops.measured[:, 0]):
        progress.check()
        if noise is not None:
            seen[:] = vectors[t]
            layout.part(seen, "x")[:] += noise[t, 0]
        moves[t] = move = law(seen)
        x = step(vectors[t], move, vectors[t + 1])
        if kicks is not None:
            x += kicks[t, 0]
        if np.count_nonzero(np.abs(x) <= far) < len(x):
            x[:] = np.nan
            return
