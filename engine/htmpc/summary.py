"""Facts about a problem that are quick enough to show while it is being edited."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from htmpc.arrays import Array, spectral_radius
from htmpc.problems.definition import Problem
from htmpc.problems.plant import unreachable_radius
from htmpc.problems.scales import Interval
from htmpc.qp.condensed import condition_number


@dataclass(frozen=True, eq=False)
class Summary:
    """Poles are discrete, and largest first. `condition` is cond(H), or infinite above 1e13.

    `closed_loop_radius` is the true MPC's largest pole where no limit is active.
    A Problem is always stabilisable, constant states aside: one that is not cannot be built.
    """

    poles: NDArray[np.complex128]
    closed_loop_radius: float
    condition: float
    warnings: tuple[str, ...]


def summarise(problem: Problem) -> Summary:
    poles = np.linalg.eigvals(problem.Ad).astype(complex)
    ordered = poles[np.argsort(-np.abs(poles), kind="stable")]
    return Summary(ordered, _closed_loop_radius(problem), condition_number(problem), problem_warnings(problem))


def _closed_loop_radius(problem: Problem) -> float:
    return spectral_radius(problem.regulator.A + problem.regulator.B @ problem.riccati_steps[0][0])


def _needs_fixed_inputs(problem: Problem) -> bool:
    n, free = problem.n_states, ~problem.fixed_inputs
    A, B = problem.regulator.A[:n, :n], problem.regulator.B[:n] * free
    return not free.all() and unreachable_radius(A, B) > 1 + 1e-7


def problem_warnings(problem: Problem) -> tuple[str, ...]:
    found = []
    if _closed_loop_radius(problem) > 1 + 1e-7:
        found.append('The true MPC itself is unstable at the set point: use P = "riccati" or a longer horizon.')
    if _needs_fixed_inputs(problem):
        found.append("An unstable mode is reached only by inputs that cannot move, so no controller can hold it.")
    if problem.rules == 1 and problem.depends_on_rules:
        found.append(
            "This problem has rules = 1, to keep the law of an earlier design: a far output limit weakens the "
            "default penalty, and the steady state counts on inputs that cannot move. Remove that for new designs."
        )
    elif problem.counts_on_fixed_inputs:
        found.append("The tracked outputs cannot be held without an input that cannot move, so expect an offset.")
    n = problem.n_states
    low, high = _steady_range(problem, np.eye(n + problem.n_inputs)[n:])
    slack = 1e-9 * problem.input_scale
    for index in np.flatnonzero((low < problem.u_min - slack) | (high > problem.u_max + slack)):
        name, bounds = problem.inputs[index], f"[{problem.u_min[index]:g}, {problem.u_max[index]:g}]"
        if problem.tracked:
            found.append(
                f"Part of the reference range cannot be held: it needs {name!r} from {low[index]:.4g} to "
                f"{high[index]:.4g}, beyond its bounds {bounds}."
            )
        else:
            found.append(f"The bounds {bounds} of {name!r} exclude zero, so the state cannot rest at the origin.")
    low, high = _steady_range(problem, problem.C @ np.eye(n, n + problem.n_inputs))
    slack = 1e-9 * problem.output_scale
    for index in np.flatnonzero((low < problem.y_min - slack) | (high > problem.y_max + slack)):
        found.append(f"At some set points the output {problem.outputs[index]!r} is beyond its limits.")
    if problem.tracked:
        low, high = _steady_range(problem, np.eye(n, n + problem.n_inputs))
        slack = 1e-9 * problem.state_scale
        for index in np.flatnonzero((low < problem.x_min - slack) | (high > problem.x_max + slack)):
            found.append(f"Some references put {problem.states[index]!r} outside the domain: widen it.")
    return tuple(found)


def _steady_range(problem: Problem, rows: Array) -> Interval:
    """The range of rows @ [x_s; u_s] over the domain."""
    steady = problem.steady_map
    return Interval(problem.domain_min, problem.domain_max).image(rows @ steady.gain, rows @ steady.offset)
