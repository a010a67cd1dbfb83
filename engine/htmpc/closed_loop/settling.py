"""Follows closed loops until they settle, stop moving or run away."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from htmpc.closed_loop.rollout import Rollout, roll_out
from htmpc.common.arrays import Array, ControlLaw, Indices, Mask
from htmpc.common.progress import Progress
from htmpc.errors import Cancelled
from htmpc.problems.definition import Problem
from htmpc.qp.solver import ExactMPC

SETTLED = 0.01
"""A loop has settled within this fraction of half the domain's width from its steady state."""

_LONG_RUN = 400
LEG = 50
"""Loops are followed this many steps at a time."""
_LOST = 1000
"""A loop has run away at this many times its first excursion, or the states' reach if that is larger."""
_STILL = 1e-7
"""A loop that moves less than this fraction of the domain's width in a leg has come to rest."""


@dataclass(frozen=True)
class LoopOutcomes:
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

    def __getitem__(self, rows: Indices) -> Self:
        return type(self)(*(part[rows] for part in vars(self).values()))

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(one).values() for one in several))))

    @property
    def under_way(self) -> Mask:
        return ~(self.settled | self.still | self.lost)


def counts_as_settled(problem: Problem, offsets: Array) -> Mask:
    """For offsets of the states from their steady state, along the last axis."""
    return np.asarray((np.abs(offsets) <= SETTLED * problem.state_width / 2).all(axis=-1))


def follow(
    problem: Problem,
    controller: ControlLaw,
    starts: Array,
    most_steps: int | Indices,
    progress: Progress,
    *,
    within: float = SETTLED,
    counted_steps: Indices | None = None,
    will_settle: Callable[[Array], Mask] | None = None,
) -> LoopOutcomes:
    """A cancel leaves the remaining loops under way.

    With `counted_steps`, each loop runs at least that long, and its cost and violation are for those steps.
    `will_settle` tells the input vectors from which that is known, which then count as settled.
    """
    count, vectors = len(starts), starts.copy()
    settled, still = np.zeros((2, count), dtype=bool)
    lost = ~np.isfinite(starts.sum(axis=1))
    steps, cost, violation = np.zeros(count, dtype=int), np.zeros(count), np.zeros((count, len(problem.C)))
    first, growth, last = np.ones((3, count))
    with contextlib.suppress(Cancelled):
        while True:
            owed = np.zeros(count, dtype=bool) if counted_steps is None else steps < counted_steps
            going = np.flatnonzero(~lost & (steps < most_steps) & (owed | ~(settled | still)))
            if len(going) == 0:
                break
            loops = roll_out(problem, controller, vectors[going], LEG, progress=progress)
            distance, counts = loops.distance, owed[going] | (counted_steps is None)
            first[going] = np.where(steps[going] == 0, np.maximum(loops.excursion[0], 1), first[going])
            growth[going], last[going] = loops.excursion[-1] / first[going], distance[-1]
            settled[going] = distance[-LEG // 2 :].max(axis=0) <= within
            if will_settle is not None:
                settled[going] |= will_settle(loops.next_vectors)
            still[going] = (np.ptp(loops.x, axis=0) <= _STILL * problem.state_width).all(axis=1)
            lost[going] = ~(growth[going] <= _LOST)
            cost[going[counts]] += loops.cost[counts]
            violation[going[counts]] = np.fmax(violation[going], np.fmax.reduce(loops.violation))[counts]
            vectors[going] = loops.next_vectors
            steps[going] += LEG
    return LoopOutcomes(steps, cost, violation, last, growth, settled, still, lost)


def runs_away(mpc: ExactMPC, loops: Rollout, progress: Progress) -> Mask:
    """Follow loops past their end, since a slow unstable mode takes long to show."""
    if not mpc.problem.model.is_unstable and mpc.problem.has_input_bounds_only:
        return np.isnan(loops.x[-1, :, 0])
    lost = follow(mpc.problem, mpc, loops.next_vectors, _LONG_RUN, progress).lost
    progress.check()
    return lost
