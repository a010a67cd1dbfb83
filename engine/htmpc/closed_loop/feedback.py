"""Steps whole loops forward: a true plant, its sensors, the estimator and a law."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htmpc.closed_loop.rollout import RUNAWAY, Rollout
from htmpc.closed_loop.true_plant import TruePlant
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.problems.definition import Problem


class Episodes(NamedTuple):
    """What happens to some loops. The first four are [step, loop, signal], and the others [loop, signal].

    `reference`, `d` and `u0`, the input before the start, are absolute, and `x0` is a departure. The plant gets `gain`
    times the move's departure, plus `load`. `noise` is added to the sensors, and NaN in it drops a measurement.
    """

    reference: Array
    d: Array
    load: Array
    noise: Array
    gain: Array
    x0: Array
    u0: Array

    def of_loops(self, rows: slice) -> "Episodes":
        return Episodes(*(part[..., rows, :] for part in self))

    def first_state(self, problem: Problem, plant: TruePlant) -> Array:
        return plant.state(self.x0, self.gain * (self.u0 - problem.u_op))

    def outside_signals(self, problem: Problem) -> Array:
        """The controller's signals, less what the plant adds to the sensors. The last reference stays."""
        estimator, steps = problem.estimator, np.arange(len(self.reference))
        now, *later = (self.reference[np.minimum(steps + ahead, steps[-1])] for ahead in range(problem.preview + 1))
        sensors = self.noise + estimator.signal_origin[: estimator.n_sensors]
        return np.concatenate([sensors, now, self.d[..., estimator.told], *later], axis=-1)


@dataclass(frozen=True)
class WholeLoops:
    """[step, loop, signal], for one step more than `u`. A loop that has stopped holds NaN.

    `x` and `y` are the plant's own. `believed` is the loop as the estimator sees it, which gives its cost.
    """

    x: Array
    y: Array
    signals: Array
    believed: Rollout

    @cached_property
    def violation(self) -> Array:
        """[loop, output]: the furthest beyond its limits after the start."""
        problem, y = self.believed.problem, self.y[1:]
        return np.fmax.reduce(np.maximum(problem.y_min - y, y - problem.y_max), axis=0, initial=0.0)


def close_loops(
    problem: Problem, law: ControlLaw, plant: TruePlant, episodes: Episodes, progress: Progress
) -> WholeLoops:
    """Each controller is reset at the first signals. The last step of the episodes ends the loops, and has no move."""
    estimator, origin, (steps, count, m) = problem.estimator, problem.layout.origin, episodes.load.shape
    signals, d, z = episodes.outside_signals(problem), episodes.d - problem.d_op, episodes.first_state(problem, plant)
    states, vectors, moves = (np.full((steps, count, size), np.nan) for size in (z.shape[1], len(origin), m))
    alive, u = np.ones(count, dtype=bool), np.array(episodes.u0)
    quick = getattr(law, "unchecked_step", None) if count == 1 else None
    for t in range(steps):
        progress.check()
        signals[t, :, : estimator.n_sensors] += np.concatenate([z, d[t]], axis=1) @ plant.sensors.T
        if t == 0:
            memory = estimator.memory_at_rest(signals[0], u)
            sizes = np.maximum(problem.domain_scale, np.abs(memory[:, m:]))
            far = RUNAWAY * (sizes / problem.domain_scale).max(axis=1, keepdims=True) * problem.domain_scale
        vector = estimator.corrected(memory, signals[t])
        alive &= (np.abs(vector) <= far).all(axis=1) & np.isfinite(z).all(axis=1)
        if not alive.any():
            break
        states[t, alive], vectors[t, alive] = z[alive], vector[alive] + origin
        if t < steps - 1:
            found = law(vectors[t, alive]) if quick is None else quick(vectors[t, 0])
            if np.size(found) != alive.sum() * m:
                raise InputError(f"The controller gives {np.size(found) // alive.sum()} values for {m} input(s).")
            u[alive] = np.reshape(found, (-1, m))
        moves[t, alive] = u[alive]
        memory = np.concatenate([u - problem.u_op, vector], axis=1)
        z = z @ plant.A.T + (episodes.gain * memory[:, :m] + episodes.load[t]) @ plant.B.T + d[t] @ plant.E.T
        z[~alive] = 0
    w = episodes.gain * (moves - problem.u_op) + episodes.load
    y = states @ plant.C.T + w @ plant.D.T + d @ plant.F.T + problem.y_op
    x = states[..., : len(plant.x_op)] + plant.x_op
    return WholeLoops(x, y, signals, Rollout(problem, vectors, moves[:-1], vectors[:-1]))
