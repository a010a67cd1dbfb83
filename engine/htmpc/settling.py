"""Follows closed loops until they settle, stop moving or run away."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from htmpc.arrays import Array, Controller, Indices, Mask, spectral_radius
from htmpc.errors import Cancelled
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC
from htmpc.rollout import Rollout, roll_out

SETTLED = 0.01
"""A loop has settled within this fraction of half the domain's width from its steady state."""

LEG = 50
"""Loops are followed this many steps at a time."""

_LOST = 1000
"""A loop has run away at this many times its first excursion, or the states' reach if that is larger."""

_STILL = 1e-7
"""A loop that moves less than this fraction of the domain's width in a leg has come to rest."""


def next_vectors(loops: Rollout) -> Array:
    """The input vectors from which the loops would go on."""
    parts = [loops.x[-1], loops.reference[-1], loops.u[-1]]
    return np.hstack(parts if loops.problem.uses_previous_input else parts[:2])


@dataclass(frozen=True)
class Courses:
    """One entry for each start. A loop that is neither `still`, `settled` nor `lost` is under way.

    `distance` is the last one from the steady state. `growth` is the last excursion over the first,
    which counts as at least one.
    """

    steps: Indices
    cost: Array
    violation: Array
    distance: Array
    growth: Array
    settled: Mask
    still: Mask
    lost: Mask

    def __getitem__(self, rows: Indices) -> Courses:
        return Courses(*(part[rows] for part in vars(self).values()))

    @classmethod
    def joined(cls, several: Sequence[Courses]) -> Courses:
        return cls(*map(np.concatenate, zip(*(vars(one).values() for one in several))))

    @property
    def under_way(self) -> Mask:
        return ~(self.settled | self.still | self.lost)


def follow(
    problem: Problem,
    controller: Controller,
    starts: Array,
    most_steps: int | Indices,
    progress: Progress,
    *,
    within: float = SETTLED,
    counted_steps: Indices | None = None,
) -> Courses:
    """A cancel leaves the remaining loops under way.

    With `counted_steps`, each loop runs at least that long, and its cost and violation are for those steps.
    """
    count, vectors = len(starts), starts.copy()
    settled, still = np.zeros((2, count), dtype=bool)
    lost = ~np.isfinite(starts.sum(axis=1))
    steps, cost, violation = np.zeros(count, dtype=int), np.zeros(count), np.zeros((count, len(problem.C)))
    first, growth, last = np.ones((3, count))
    with contextlib.suppress(Cancelled):
        while True:
            owed = np.zeros(count, dtype=bool) if counted_steps is None else steps < counted_steps
            open_ = np.flatnonzero(~lost & (steps < most_steps) & (owed | ~(settled | still)))
            if len(open_) == 0:
                break
            loops = roll_out(problem, controller, vectors[open_], LEG, progress=progress)
            distance, counts = loops.distance, owed[open_] | (counted_steps is None)
            first[open_] = np.where(steps[open_] == 0, np.maximum(loops.excursion[0], 1), first[open_])
            growth[open_], last[open_] = loops.excursion[-1] / first[open_], distance[-1]
            settled[open_] = distance[-LEG // 2 :].max(axis=0) <= within
            still[open_] = (np.ptp(loops.x, axis=0) <= _STILL * problem.state_width).all(axis=1)
            lost[open_] = ~(growth[open_] <= _LOST)
            cost[open_[counts]] += loops.cost[counts]
            violation[open_[counts]] = np.fmax(violation[open_], np.fmax.reduce(loops.violation))[counts]
            vectors[open_] = next_vectors(loops)
            steps[open_] += LEG
    return Courses(steps, cost, violation, last, growth, settled, still, lost)


def runs_away(mpc: ExactMPC, loops: Rollout, progress: Progress) -> Mask:
    """Follow loops past their end, since a slow unstable mode takes long to show."""
    if spectral_radius(mpc.problem.Ad) <= 1 + 1e-6 and mpc.problem.has_input_bounds_only:
        return np.isnan(loops.x[-1, :, 0])
    lost = follow(mpc.problem, mpc, next_vectors(loops), 400, progress).lost
    progress.check()
    return lost
