"""Facts about a problem that are quick enough to show while it is being edited."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from htmpc.common.arrays import spectral_radius
from htmpc.problems.definition import Problem
from htmpc.problems.diagnosis import problem_warnings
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
    constants: int = 0


def summarise(problem: Problem) -> Summary:
    poles = np.linalg.eigvals(problem.Ad).astype(complex)
    ordered = poles[np.argsort(-np.abs(poles), kind="stable")]
    radius = spectral_radius(problem.model.closed_loop)
    return Summary(ordered, radius, condition_number(problem), problem_warnings(problem), len(problem.model.invariants))
