"""A network's closed loops beside the true MPC's, from the same starts and for the same number of steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.criteria import Goal, limit_sizes
from htmpc.assessment.records import LoopFindings
from htmpc.closed_loop.equilibria import holdable
from htmpc.closed_loop.rollout import GROWTH, roll_out
from htmpc.closed_loop.settling import LEG, SETTLED, LoopOutcomes, follow
from htmpc.common.arrays import Array, ControlLaw, Indices, Mask
from htmpc.common.progress import Progress
from htmpc.common.time_limit import batches
from htmpc.common.tolerances import ROUNDING, TINY
from htmpc.errors import Cancelled
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

_STARTS = 300
_STARTS_IF_UNSTABLE = 1500
"""An unstable plant can be lost from a few starts alone, and it takes many to meet one."""

THOROUGH_STARTS = 30
"""Fewer closed loops than this are too few to pass a network."""

LOOP_GOAL_STARTS = 1000

_LEAST_STARTS = 40
_FIRST_BATCH = 8
_MOST_STEPS = 2000
_LEAST_STEPS = 150
_STEPS_IN_ALL = 300_000
_RELEARNED_STARTS = 20
_SEARCH_STEPS, _GENERATIONS, _GENERATION, _FOLLOWED = 100, 6, 120, 30
_FAR_OUT = 0.5
"""Of half the domain's width. Nearer the set point, the data covers a loop's states already."""


@dataclass(frozen=True)
class _Batch:
    starts: Array
    true: LoopOutcomes

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(np.vstack([one.starts for one in several]), LoopOutcomes.joined([one.true for one in several]))

    @property
    def held(self) -> Indices:
        """A loop that is slowly on its way out counts as lost."""
        return np.flatnonzero(~self.true.lost & (self.true.still | (self.true.growth <= GROWTH)))


class Comparison(NamedTuple):
    """`ratios` are the network's costs over the true MPC's, from each of the `starts` that the true MPC holds."""

    findings: LoopFindings
    starts: Array
    ratios: Array
    excess: Array
    """For each start, how much further output limits are broken, as a share of their size."""
    restless: Mask

    def badness(self, goal: Goal) -> Array:
        """For each start. It is 1 where the goal is only just met."""
        return np.maximum.reduce([(self.ratios - 1) / goal.extra_cost, self.excess / goal.allowance, 2 * self.restless])


def loop_starts(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """With tracking, a quarter are steps of the reference or the load. The rest are uniform."""
    starts = sampling.with_paths(problem, sampling.uniform(problem, count, random), random)
    if problem.tracked:
        starts[::4] = sampling.reference_steps(problem, len(starts[::4]), random)
    return _within_reach(problem, starts)


def _within_reach(problem: Problem, starts: Array) -> Array:
    """What integral action adds stays out of a start whose set point the limits rule out."""
    if problem.integrators.added:
        starts[~holdable(problem, starts), problem.layout.spans["added"]] = 0
    return starts


class ClosedLoopCost:
    """Runs the true MPC's loops once, from as many starts as `progress` leaves time for.

    Slow loops and large QPs get fewer starts, but no fewer than `least`.
    """

    def __init__(self, problem: Problem, random: np.random.Generator, progress: Progress, least: int = 0) -> None:
        self._problem, self._least = problem, least
        count = _STARTS_IF_UNSTABLE if problem.model.is_unstable else _STARTS
        starts = loop_starts(problem, max(scaled_count(problem, count), _LEAST_STARTS, least), random)
        self._batches: list[_Batch] = []
        self._waiting = [starts[rows] for rows in batches(len(starts), _FIRST_BATCH)]
        self.extend(progress)

    @property
    def is_thorough(self) -> bool:
        held, tried = (sum(len(getattr(batch, part)) for batch in self._batches) for part in ("held", "starts"))
        return not self._waiting or (held >= THOROUGH_STARTS and tried >= self._least)

    def extend(self, progress: Progress) -> None:
        """Go on with the starts that there was no time for."""
        mpc, most_steps = bulk_solver(self._problem, progress), scaled_count(self._problem, _STEPS_IN_ALL)
        while self._waiting and not progress.cancelled:
            if batch := self._true_loops(mpc, self._waiting[0], progress):
                self._batches.append(batch)
                del self._waiting[0]
            if self.is_thorough and sum(batch.true.steps.sum() for batch in self._batches) >= most_steps:
                self._waiting.clear()

    def _true_loops(self, mpc: ControlLaw, starts: Array, progress: Progress) -> _Batch | None:
        true = follow(self._problem, mpc, starts, _MOST_STEPS, progress, within=SETTLED / 10)
        return _Batch(starts, true) if (true.steps[true.under_way] >= _LEAST_STEPS).all() else None

    def include(self, other: Self) -> None:
        self._batches += other._batches

    def _follow(self, network: ControlLaw, batch: _Batch, progress: Progress) -> LoopOutcomes | None:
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

    def compare(self, network: ControlLaw, progress: Progress, at_once: bool = False) -> Comparison | None:
        """For the starts that finish before a cancel. None if there are none.

        The steps cost more than the starts, so only a few go ahead of the rest, and none if it is `at_once`.
        """
        parts = [self._batches] if at_once else [self._batches[:2], self._batches[2:]]
        return self._compare(network, [_Batch.joined(part) for part in parts if part], progress)

    def _compare(self, network: ControlLaw, given: list[_Batch], progress: Progress) -> Comparison | None:
        tried, done = 0, list[tuple[_Batch, LoopOutcomes]]()
        for batch in given:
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
            return Comparison(all_lost, starts, ratios, ratios, ratios > 0)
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
            drawn=tried,
        )
        shares = np.nan_to_num((own.violation - true.violation) / limit_sizes(self._problem)).max(axis=1, initial=0.0)
        return Comparison(findings, starts, ratios, shares, restless)

    def with_worst_start(
        self,
        network: ControlLaw,
        found: Comparison,
        goal: Goal,
        known: Array,
        random: np.random.Generator,
        progress: Progress,
    ) -> Comparison:
        """Adds the worst starts that a search finds, from those in `found`, the `known` ones and new ones.

        The search goes by short loops. What it finds is then followed to the end, with the first of `known`.
        """
        problem, mpc = self._problem, bulk_solver(self._problem, progress)
        steps = min(int(np.median(np.concatenate([batch.true.steps for batch in self._batches]))), _SEARCH_STEPS)
        count = max(scaled_count(problem, _GENERATION), _GENERATION // 8)

        def badness(starts: Array) -> Array:
            true = follow(problem, mpc, starts, steps, progress, within=SETTLED / 10)
            own = follow(problem, network, starts, true.steps, progress, counted_steps=true.steps)
            progress.check()
            held, floor = ~true.lost & (true.growth <= GROWTH), ROUNDING * np.median(true.cost[~true.lost]) + TINY
            with np.errstate(invalid="ignore"):
                ratios = np.where(own.lost, np.inf, (own.cost + floor) / (true.cost + floor))
                excess = ((own.violation - true.violation) / limit_sizes(problem)).max(axis=1, initial=0.0)
            return np.where(held, Comparison(found.findings, starts, ratios, excess, ~held).badness(goal), -np.inf)

        worst = found.starts[np.argsort(-found.badness(goal))[: count // 4]]
        starts = np.vstack(
            [worst, known[: count // 2], _within_reach(problem, sampling.covering(problem, 4 * count, random))]
        )
        try:
            values = badness(starts)
            for generation in range(_GENERATIONS):
                climbers = np.argsort(-values)[: max(count // (4 + 2 * generation), 4)]
                parents = np.resize(climbers, count)
                children = _within_reach(problem, sampling.neighbours(problem, starts[parents], random))
                new = badness(children)
                # With repeated indices the last assignment wins, so the best child goes last.
                better = np.flatnonzero(new > values[parents])
                better = better[np.argsort(new[better])]
                starts[parents[better]], values[parents[better]] = children[better], new[better]
        except Cancelled:
            return found
        batch = self._true_loops(mpc, np.vstack([known[:1], starts[np.argsort(-values)[:_FOLLOWED]]]), progress)
        more = batch and self._compare(network, [batch], progress)
        if not more:
            return found
        return _joined(found, more, len(starts) + _GENERATIONS * count)

    def costly_states(self, network: ControlLaw, found: Comparison, allowed: float, progress: Progress) -> Array:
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


def _joined(drawn: Comparison, found: Comparison, searched: int) -> Comparison:
    """Shares and means stay those of the starts that were drawn."""
    first, second = drawn.findings, found.findings
    findings = replace(first, searched=searched)
    if second.starts:
        worse = max(first, second, key=lambda one: one.worst_relative_cost)
        findings = replace(
            findings,
            starts=first.starts + second.starts,
            runaways=first.runaways + second.runaways,
            restless=first.restless + second.restless,
            worst_relative_cost=worse.worst_relative_cost,
            worst_start=worse.worst_start,
            excess_violation=tuple(map(max, first.excess_violation, second.excess_violation)),
        )
    each: list[Any] = [np.concatenate(both) for both in zip(drawn[1:], found[1:])]
    return Comparison(findings, *each)
