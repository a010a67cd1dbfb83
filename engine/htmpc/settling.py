"""Whether closed loops settle or run away in the long run."""

from __future__ import annotations

import numpy as np

from htmpc.arrays import Array, Controller, Mask, spectral_radius
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC
from htmpc.rollout import Rollout, roll_out

SETTLED = 0.01
"""A loop has settled within this fraction of the domain's size from its steady state."""

_LEG = 50


def next_vectors(loops: Rollout) -> Array:
    """The input vectors from which the loops would go on."""
    parts = [loops.x[-1], loops.reference[-1], loops.u[-1]]
    return np.hstack(parts if loops.problem.uses_previous_input else parts[:2])


def fates(
    problem: Problem, controller: Controller, starts: Array, steps: int, progress: Progress | None = None
) -> tuple[Mask, Mask]:
    """Which starts settle within `steps`, and which run away. The rest are still under way."""
    settled, lost = np.zeros(len(starts), dtype=bool), ~np.isfinite(starts.sum(axis=1))
    vectors = starts.copy()
    far = np.maximum(np.abs(starts / problem.domain_scale).max(axis=1), 1)
    for _ in range(0, steps, _LEG):
        open_ = np.flatnonzero(~settled & ~lost)
        if len(open_) == 0:
            break
        loops = roll_out(problem, controller, vectors[open_], _LEG, progress=progress)
        distance = loops.distance
        settled[open_] = distance[-_LEG // 2 :].max(axis=0) <= SETTLED
        lost[open_] = ~(distance[-1] <= 1000 * far[open_])
        vectors[open_] = next_vectors(loops)
    return settled, lost


def runs_away(mpc: ExactMPC, loops: Rollout, progress: Progress) -> Mask:
    """Follow loops past their end, since a slow unstable mode takes long to show."""
    if spectral_radius(mpc.problem.Ad) <= 1 + 1e-6 and mpc.problem.has_input_bounds_only:
        return np.isnan(loops.x[-1, :, 0])
    return fates(mpc.problem, mpc, next_vectors(loops), 400, progress)[1]
