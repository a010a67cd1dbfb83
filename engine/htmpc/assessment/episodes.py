"""Random episodes for loops with an estimator: what a controller meets in service."""

import numpy as np

from htmpc.assessment import sampling
from htmpc.closed_loop.feedback import Episodes
from htmpc.closed_loop.scenario_runs import LOAD, WRONG_GAIN
from htmpc.problems.definition import Problem

_OFF_REST = 0.1
"""Of the way from rest to a random state. The estimator, which starts at rest, has to find that."""


def random_episodes(problem: Problem, count: int, steps: int, random: np.random.Generator) -> Episodes:
    """Near rest at a random set point, and then a step of the reference, of the disturbances and of the loads.

    The plant's gain is off by up to a fifth, and the sensors have their noise. With a preview, half follow a path.
    """
    first, later = sampling.uniform(problem, count, random), sampling.uniform(problem, count, random)
    problem.layout.part(first, "added")[:] = 0
    x_s, u_s, _ = problem.model.steady_state(first)

    def has_stepped() -> np.ndarray:
        return (np.arange(steps + 1)[:, None] >= random.integers(steps // 2 + 1, size=count))[:, :, None]

    first[:, problem.layout.references] = first[:, problem.layout.references[-1:]]
    before, after = problem.parts(first), problem.parts(later)
    reference, d = (np.where(has_stepped(), after[part], before[part]) for part in ("r", "d"))
    if problem.preview:
        reference[:, ::2] = sampling.reference_paths(problem, len(first[::2]), steps + 1, random).swapaxes(0, 1)
    shape, movable = (count, problem.n_inputs), ~problem.model.fixed_inputs
    load = has_stepped() * random.uniform(-LOAD, LOAD, shape) * 2 * problem.input_scale * movable
    noise = problem.measurement_noise * random.normal(size=(steps + 1, count, len(problem.measured_rows)))
    gain = random.uniform(2 - WRONG_GAIN, WRONG_GAIN, shape)
    x0 = x_s + _OFF_REST * (after["x"] - x_s) - problem.x_op
    return Episodes(reference, d, load, noise, gain, x0, np.clip(u_s, problem.u_min, problem.u_max))
