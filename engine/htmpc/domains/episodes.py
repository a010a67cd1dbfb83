"""Episodes for whole loops: what a controller meets in service."""

from collections.abc import Callable

import numpy as np

from htmpc.closed_loop.equilibria import at_rest, resting_points
from htmpc.closed_loop.feedback import Episodes
from htmpc.closed_loop.scenario_runs import LOAD, WRONG_GAIN
from htmpc.closed_loop.settling import dead_steps, settling_steps
from htmpc.common.arrays import Array
from htmpc.domains.signals import along_paths
from htmpc.problems.definition import Problem

_FEWEST_STEPS, _MOST_STEPS = 150, 600


def episode_steps(problem: Problem) -> int:
    """Enough for a change in an episode's first half to arrive, and to do nine tenths of its work."""
    return int(np.clip(settling_steps(problem) // 2, _FEWEST_STEPS, _MOST_STEPS)) + 2 * dead_steps(problem)


def with_one_step(
    problem: Problem, first: Array, later: Array, off_rest: float, steps: int, random: np.random.Generator
) -> Episodes:
    """From the set point of each `first` vector, a step each of the reference, disturbances and parameters to `later`.

    The state starts the share `off_rest` of the way to that one's. The plant's gain is off by up to a fifth. With an
    estimator, a load steps too and the sensors have their noise. With a preview, half follow a path.
    """
    count = len(first)
    problem.layout.part(first, "added")[:] = 0
    x_s, u_s = _start(problem, first)

    def has_stepped() -> np.ndarray:
        return (np.arange(steps + 1)[:, None] >= random.integers(steps // 2 + 1, size=count))[:, :, None]

    problem.layout.level(first)
    before, after = problem.parts(first), problem.parts(later)
    reference, d = (np.where(has_stepped(), after[part], before[part]) for part in ("r", "d"))
    p = np.where(has_stepped() if problem.n_parameters else np.zeros((steps + 1, 1, 1)), after["p"], before["p"])
    along_paths(problem, "r", reference, random)
    along_paths(problem, "d", d, random)
    shape, movable = (count, problem.n_inputs), ~problem.model.fixed_inputs
    load = has_stepped() * random.uniform(-LOAD, LOAD, shape) * 2 * problem.input_scale * movable
    noise = problem.measurement_noise * random.normal(size=(steps + 1, count, len(problem.measured_rows)))
    gain = random.uniform(2 - WRONG_GAIN, WRONG_GAIN, shape)
    if not problem.has_estimator:
        # A law that is given the true state has no sensors to be noisy, and nothing that could reject a load.
        load, noise = 0 * load, np.broadcast_to(0.0, (steps + 1, count, problem.n_states))
    x0 = x_s + off_rest * (after["x"] - x_s) - problem.x_op
    return Episodes(reference, d, p, load, noise, gain, x0, problem.feasible.resting(first, u_s))


def _start(problem: Problem, vectors: Array) -> list[Array]:
    """The state and the input at rest."""
    return at_rest(problem, vectors if problem.has_set_point else resting_points(problem, vectors)[0])[:2]


def start_anywhere(problem: Problem, x0: Array, random: np.random.Generator) -> None:
    """Write states from all over the box into those starts."""
    x0[:] = random.uniform(problem.x_min, problem.x_max, x0.shape) - problem.x_op


def from_end_to_end(
    problem: Problem, drawn: Callable[[int, np.random.Generator], Array], away: float, count: int, steps: int
) -> Episodes:
    """At rest with each reference, disturbance and parameter at an end of its range, and then a step to the other end.

    Each input's gain is off by the whole fifth, and in half of the episodes all are off the same way. The state
    starts the share `away` of the way to a corner of the box. `drawn` gives vectors that have a feasible move.
    """
    random, layout, m = np.random.default_rng(0), problem.layout, problem.n_inputs
    upper = random.random((count, layout.size)) < 0.5
    layout.level(upper)
    first, later = (np.where(side, problem.domain_max, problem.domain_min) for side in (upper, ~upper))
    layout.part(first, "added")[:] = 0
    for vectors in (first, later) if problem.feasible.clashes else ():
        layout.part(vectors, "p")[:] = layout.part(drawn(count, random), "p")
    x_s, u_s = _start(problem, first)
    has_stepped = (np.arange(steps + 1) > problem.lookahead)[:, None, None]
    reference, d, p = (np.where(has_stepped, layout.part(later, name), layout.part(first, name)) for name in "rdp")
    signs = random.choice([-1, 1], (count, m))
    signs[::2] = signs[::2, :1]
    gain = 1 + signs * (WRONG_GAIN - 1)
    u0 = problem.feasible.resting(first, problem.u_op + (u_s - problem.u_op) / gain)
    x0 = x_s + away * (layout.part(first, "x") - x_s) - problem.x_op
    load, noise = (np.broadcast_to(0.0, (steps + 1, count, size)) for size in (m, problem.estimator.n_sensors))
    return Episodes(reference, d, p, load, noise, gain, x0, u0)
