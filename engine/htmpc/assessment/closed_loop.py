"""A network's closed loops beside the true MPC's, from the same starts and for the same number of steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, Indices, spectral_radius
from htmpc.assessment.records import LoopFindings
from htmpc.errors import Cancelled
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import affordable, labeller
from htmpc.rollout import GROWTH, roll_out
from htmpc.settling import LEG, SETTLED, Courses, follow
from htmpc.time_limit import batches

_STARTS = 300
_STARTS_IF_UNSTABLE = 1500
"""An unstable plant can be lost from a few starts alone, and it takes many to meet one."""

THOROUGH_STARTS = 30
"""Fewer closed loops than this are too few to pass a network."""

_LEAST_STARTS = 40
_FIRST_BATCH = 8
_MOST_STEPS = 2000
_LEAST_STEPS = 150
_STEPS_IN_ALL = 300_000
_RELEARNED_STARTS = 20


@dataclass(frozen=True)
class _Batch:
    starts: Array
    true: Courses

    @property
    def held(self) -> Indices:
        """A loop that is slowly on its way out counts as lost."""
        return np.flatnonzero(~self.true.lost & (self.true.still | (self.true.growth <= GROWTH)))


class ClosedLoopTest:
    """Runs the true MPC's loops once, from as many starts as `progress` leaves time for.

    With tracking, a quarter of the starts are steps from one set point to another. The rest are uniform.
    """

    def __init__(self, problem: Problem, random: np.random.Generator, progress: Progress) -> None:
        self._problem = problem
        count = _STARTS_IF_UNSTABLE if spectral_radius(problem.Ad) > 1 + 1e-6 else _STARTS
        starts = sampling.uniform(problem, max(affordable(problem, count), _LEAST_STARTS), random)
        if problem.tracked:
            starts[::4] = sampling.reference_steps(problem, len(starts[::4]), random)
        self._batches: list[_Batch] = []
        self._waiting = [starts[rows] for rows in batches(len(starts), _FIRST_BATCH)]
        self.extend(progress)

    @property
    def is_thorough(self) -> bool:
        return not self._waiting or sum(len(batch.held) for batch in self._batches) >= THOROUGH_STARTS

    def extend(self, progress: Progress) -> None:
        """Go on with the starts that there was no time for."""
        mpc, most_steps = labeller(self._problem, progress), affordable(self._problem, _STEPS_IN_ALL)
        while self._waiting and not progress.cancelled:
            true = follow(self._problem, mpc, self._waiting[0], _MOST_STEPS, progress, within=SETTLED / 10)
            if (true.steps[true.under_way] >= _LEAST_STEPS).all():
                self._batches.append(_Batch(self._waiting.pop(0), true))
            if self.is_thorough and sum(batch.true.steps.sum() for batch in self._batches) >= most_steps:
                self._waiting.clear()

    def include(self, other: ClosedLoopTest) -> None:
        self._batches += other._batches

    def _follow(self, network: Network, batch: _Batch, progress: Progress) -> Courses | None:
        """Where the MPC comes to rest, the network has twice as long and more to do so. None if cancelled."""
        steps = batch.true.steps[batch.held]
        most = np.where(batch.true.under_way[batch.held], steps, 2 * steps + 4 * LEG)
        own = follow(self._problem, network, batch.starts[batch.held], most, progress, counted_steps=steps)
        unfinished = ~own.lost & ((own.steps < steps) | (own.under_way & (own.steps < most)))
        return None if unfinished.any() else own

    def _ratios(self, own: Courses, batch: _Batch) -> Array:
        # A start at rest costs nothing but rounding, and a ratio of such costs means nothing.
        floor = 1e-9 * np.median(batch.true.cost[batch.held]) + 1e-300 if len(batch.held) else 0.0
        return np.where(own.lost, np.inf, (own.cost + floor) / (batch.true.cost[batch.held] + floor))

    def findings(self, network: Network, progress: Progress) -> LoopFindings | None:
        """For the batches that finish before a cancel. None if there is none."""
        tried, done = 0, list[tuple[_Batch, Courses]]()
        for batch in self._batches:
            if (own := self._follow(network, batch, progress)) is None:
                break
            tried += len(batch.starts)
            done.append((batch, own))
        if not done:
            return None
        ratios = np.concatenate([self._ratios(own, batch) for batch, own in done])
        starts = np.vstack([batch.starts[batch.held] for batch, _ in done])
        if len(starts) == 0:
            return LoopFindings(0, 0, 0, 1.0, 1.0, (), (), mpc_lost=1.0, mpc_astray=0.0, mpc_under_way=0.0, steps=0)
        true = Courses.joined([batch.true[batch.held] for batch, _ in done])
        own = Courses.joined([own for _, own in done])
        total = np.inf if own.lost.any() else own.cost.sum() / true.cost.sum() if true.cost.any() else 1.0
        excess = (own.violation - true.violation)[~own.lost].max(axis=0, initial=0.0)
        # Where a limit keeps the MPC from its set point, the network must come to rest about as near.
        restless = np.where(
            true.settled, ~own.settled, true.still & (own.distance > np.maximum(SETTLED, 2 * true.distance))
        )
        return LoopFindings(
            starts=len(starts),
            runaways=int(own.lost.sum()),
            restless=int((restless & ~own.lost).sum()),
            relative_cost=float(total),
            worst_relative_cost=float(ratios.max()),
            worst_start=tuple(starts[ratios.argmax()].tolist()),
            excess_violation=tuple(excess.tolist()),
            mpc_lost=1 - len(starts) / tried,
            mpc_astray=float((true.still & (true.distance > SETTLED)).mean()),
            mpc_under_way=float(true.under_way.mean()),
            steps=int(true.steps.max()),
        )

    def costly_states(self, network: Network, allowed: float, progress: Progress) -> Array:
        """Where the network, and the true MPC, go from the starts that cost over `allowed` times too much."""
        problem, nothing = self._problem, np.zeros((0, self._problem.vector_size))
        starts, ratios = nothing, np.zeros(0)
        for batch in self._batches:
            if len(batch.held) and (followed := self._follow(network, batch, progress)) is not None:
                starts = np.vstack([starts, batch.starts[batch.held]])
                ratios = np.concatenate([ratios, self._ratios(followed, batch)])
        starts = starts[np.argsort(-ratios)[: min(int((ratios > allowed).sum()), _RELEARNED_STARTS)]]
        if len(starts) == 0:
            return nothing
        nearby = sampling.neighbours(problem, np.repeat(starts, 4, axis=0), np.random.default_rng(0))
        starts = np.vstack([starts, nearby])[: max(affordable(problem, 5 * _RELEARNED_STARTS), 10)]
        try:
            true, own = (
                roll_out(problem, controller, starts, _LEAST_STEPS, progress=progress)
                for controller in (labeller(problem, progress), network)
            )
        except Cancelled:
            return nothing
        # Once the network's loop has gone further out than the MPC's ever does, it is too late to learn from.
        held = np.isfinite(true.cost)
        near = (own.distance[:-1] <= true.distance.max(axis=0)) & held
        return np.vstack(
            [true.measured[(true.distance[:-1] > 0.5) & held], own.measured[near & (own.distance[:-1] > 0.5)]]
        )
