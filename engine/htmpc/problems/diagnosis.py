"""What is amiss with a valid problem, whatever controller is made for it."""

from collections.abc import Iterator

import numpy as np

from htmpc.common.arrays import Array, Interval, spectral_radius
from htmpc.common.tolerances import ON_THE_UNIT_CIRCLE, ROUNDING
from htmpc.problems.definition import Problem
from htmpc.problems.plant import unreachable_radius


def problem_warnings(problem: Problem) -> tuple[str, ...]:
    return (*_about_the_law(problem), *_about_the_set_points(problem))


def _about_the_law(problem: Problem) -> Iterator[str]:
    model = problem.model
    if spectral_radius(model.closed_loop) > 1 + ON_THE_UNIT_CIRCLE:
        yield 'The true MPC itself is unstable at the set point: use P = "riccati" or a longer horizon.'
    A, B = model.regulator.plant(problem.n_states)
    if model.fixed_inputs.any() and unreachable_radius(A, B * ~model.fixed_inputs) > 1 + ON_THE_UNIT_CIRCLE:
        yield "An unstable mode is reached only by inputs that cannot move, so no controller can hold it."
    if problem.rules == 1 and problem.scales.depends_on_rules:
        yield (
            "This problem has rules = 1, to keep the law of an earlier design: a far output limit weakens the "
            "default penalty, and the steady state counts on inputs that cannot move. Remove that for new designs."
        )
    elif model.counts_on_fixed_inputs:
        yield "The tracked outputs cannot be held without an input that cannot move, so expect an offset."


def _about_the_set_points(problem: Problem) -> Iterator[str]:
    x_s, u_s = np.split(np.eye(problem.n_states + problem.n_inputs), [problem.n_states])
    for index, needed in _beyond(problem, u_s, Interval(problem.u_min, problem.u_max), problem.input_scale):
        name, bounds = problem.inputs[index], f"[{problem.u_min[index]:g}, {problem.u_max[index]:g}]"
        if problem.tracked:
            yield f"Part of the reference range cannot be held: it needs {name!r} {needed}, beyond its bounds {bounds}."
        else:
            yield f"The bounds {bounds} of {name!r} exclude zero, so the state cannot rest at the origin."
    for index, _ in _beyond(problem, problem.C @ x_s, Interval(problem.y_min, problem.y_max), problem.output_scale):
        yield f"At some set points the output {problem.outputs[index]!r} is beyond its limits."
    if problem.tracked:
        for index, _ in _beyond(problem, x_s, Interval(problem.x_min, problem.x_max), problem.state_scale):
            yield f"Some references put {problem.states[index]!r} outside the domain: widen it."


def _beyond(problem: Problem, rows: Array, limits: Interval, scale: Array) -> Iterator[tuple[int, str]]:
    """Each signal of rows @ [x_s; u_s] that leaves its limits somewhere in the domain, with its range in words."""
    steady, slack = problem.model.steady_map, ROUNDING * scale
    low, high = problem.layout.domain.image(rows @ steady.gain, rows @ steady.offset)
    for index in np.flatnonzero((low < limits.lower - slack) | (high > limits.upper + slack)).tolist():
        yield index, f"from {low[index]:.4g} to {high[index]:.4g}"
