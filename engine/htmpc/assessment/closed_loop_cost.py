"""A network's closed loops beside the true MPC's, from the same starts and for the same number of steps."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.records import LoopFindings
from htmpc.closed_loop.equilibria import holdable
from htmpc.closed_loop.rollout import GROWTH, roll_out
from htmpc.closed_loop.settling import LEG, SETTLED, LoopOutcomes, follow
from htmpc.common.arrays import Array, Indices
from htmpc.common.progress import Progress
from htmpc.common.time_limit import batches
from htmpc.common.tolerances import ROUNDING, TINY
from htmpc.errors import Cancelled
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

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
_FAR_OUT = 0.5
"""Of half the domain's width. Nearer the set point, the data covers a loop's states already."""


@dataclass(frozen=True)
class _Batch:
    starts: Array
    true: LoopOutcomes

    @property
    def held(self) -> Indices:
        """A loop that is slowly on its way out counts as lost."""
        return np.flatnonzero(~self.true.lost & (self.true.still | (self.true.growth <= GROWTH)))


class Comparison(NamedTuple):
    """`ratios` are the network's costs over the true MPC's, from each of the `starts` that the true MPC holds."""

    findings: LoopFindings
    starts: Array
    ratios: Array


class ClosedLoopCost:
    """Runs the true MPC's loops once, from as many starts as `progress` leaves time for.

    With tracking, a quarter of the starts are steps of the reference or the load. The rest are uniform.
    """

    def __init__(self, problem: Problem, random: np.random.Generator, progress: Progress) -> None:
        self._problem = problem
        count = _STARTS_IF_UNSTABLE if problem.model.is_unstable else _STARTS
        starts = sampling.uniform(problem, max(scaled_count(problem, count), _LEAST_STARTS), random)
        starts = sampling.with_paths(problem, starts, random)
        if problem.tracked:
            starts[::4] = sampling.reference_steps(problem, len(starts[::4]), random)
        # What integral action adds stays out of a start whose set point the limits rule out.
        starts[~holdable(problem, starts), problem.layout.spans["added"]] = 0
        self._batches: list[_Batch] = []
        self._waiting = [starts[rows] for rows in batches(len(starts), _FIRST_BATCH)]
        self.extend(progress)

    @property
    def is_thorough(self) -> bool:
        return not self._waiting or sum(len(batch.held) for batch in self._batches) >= THOROUGH_STARTS

    def extend(self, progress: Progress) -> None:
        """Go on with the starts that there was no time for."""
        mpc, most_steps = bulk_solver(self._problem, progress), scaled_count(self._problem, _STEPS_IN_ALL)
        while self._waiting and not progress.cancelled:
            true = follow(self._problem, mpc, self._waiting[0], _MOST_STEPS, progress, within=SETTLED / 10)
            if (true.steps[true.under_way] >= _LEAST_STEPS).all():
                self._batches.append(_Batch(self._waiting.pop(0), true))
            if self.is_thorough and sum(batch.true.steps.sum() for batch in self._batches) >= most_steps:
                self._waiting.clear()

    def include(self, other: Self) -> None:
        self._batches += other._batches

    def _follow(self, network: Network, batch: _Batch, progress: Progress) -> LoopOutcomes | None:
        """Where the MPC comes to rest, the network has twice as long and more to do so. None if cancelled."""
        steps = batch.true.steps[batch.held]
        most = np.where(batch.true.under_way[batch.held], steps, 2 * steps + 4 * LEG)
        own = follow(self._problem, network, batch.starts[batch.held], most, progress, counted_steps=steps)
        unfinished = ~own.lost & ((own.steps < steps) | (own.under_way & (own.steps < most)))
        return None if unfinished.any() else own

    def _ratios(self, own: LoopOutcomes, batch: _Batch) -> Array:
        # A start at rest costs nothing but rounding, and a ratio of such costs means nothing.
        floor = ROUNDING * np.median(batch.true.cost[batch.held]) + TINY if len(batch.held) else 0.0
        return np.where(own.lost, np.inf, (own.cost + floor) / (batch.true.cost[batch.held] + floor))

    def compare(self, network: Network, progress: Progress) -> Comparison | None:
        """For the batches that finish before a cancel. None if there is none."""
        tried, done = 0, list[tuple[_Batch, LoopOutcomes]]()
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
            all_lost = LoopFindings(0, 0, 0, 1.0, 1.0, (), (), mpc_lost=1.0, mpc_astray=0.0, mpc_under_way=0.0, steps=0)
            return Comparison(all_lost, starts, ratios)
        true = LoopOutcomes.joined([batch.true[batch.held] for batch, _ in done])
        own = LoopOutcomes.joined([own for _, own in done])
        total = own.cost.sum() / true.cost.sum() if true.cost.any() else 1.0
        excess = (own.violation - true.violation)[~own.lost].max(axis=0, initial=0.0)
        # Where a limit keeps the MPC from its set point, the network must come to rest about as near.
        rests_further_out = true.still & (own.distance > np.maximum(SETTLED, 2 * true.distance))
        restless = np.where(true.settled, ~own.settled, rests_further_out)
        findings = LoopFindings(
            starts=len(starts),
            runaways=int(own.lost.sum()),
            restless=int((restless & ~own.lost).sum()),
            relative_cost=np.inf if own.lost.any() else float(total),
            worst_relative_cost=float(ratios.max()),
            worst_start=tuple(starts[ratios.argmax()].tolist()),
            excess_violation=tuple(excess.tolist()),
            mpc_lost=1 - len(starts) / tried,
            mpc_astray=float((true.still & (true.distance > SETTLED)).mean()),
            mpc_under_way=float(true.under_way.mean()),
            steps=int(true.steps.max()),
        )
        return Comparison(findings, starts, ratios)

    def costly_states(self, network: Network, found: Comparison, allowed: float, progress: Progress) -> Array:
        """Where the network, and the true MPC, go from the starts that cost over `allowed` times too much."""
        problem, nothing = self._problem, np.zeros((0, self._problem.vector_size))
        starts = found.starts[np.argsort(-found.ratios)[: min(int((found.ratios > allowed).sum()), _RELEARNED_STARTS)]]
        if len(starts) == 0:
            return nothing
        nearby = sampling.neighbours(problem, np.repeat(starts, 4, axis=0), np.random.default_rng(0))
        starts = np.vstack([starts, nearby])[: max(scaled_count(problem, 5 * _RELEARNED_STARTS), 10)]
        try:
            true = roll_out(problem, bulk_solver(problem, progress), starts, _LEAST_STEPS, progress=progress)
            own = roll_out(problem, network, starts, _LEAST_STEPS, progress=progress)
        except Cancelled:
            return nothing
        # Once the network's loop has gone further out than the MPC's ever does, it is too late to learn from.
        held = np.isfinite(true.cost)
        near = (own.distance[:-1] <= true.distance.max(axis=0)) & held
        true_states = true.measured[held & (true.distance[:-1] > _FAR_OUT)]
        return np.vstack([true_states, own.measured[near & (own.distance[:-1] > _FAR_OUT)]])
