"""The families of anchored networks: the clipped LQR, which is one layer, and those that are trained."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from htmpc.assessment.criteria import fitting_scale
from htmpc.qp.solver import scaled_count
from htmpc.search import shapes
from htmpc.search.attempts import Attempt
from htmpc.search.candidates import Candidate
from htmpc.search.family import Family, Outcome, Proposal, SearchState
from htmpc.search.size_limit import SizeLimit
from htmpc.search.widths import WidthGuide
from htmpc.training.anchoring import rows_in_time_order
from htmpc.training.loop_oracle import oracle_type
from htmpc.training.lowering import operations
from htmpc.training.steps import FULL, LEAN, AnchoredWeights

_GUIDE_STATES = 800
"""Enough to meet the limits that are active on more than a few thousandths of the domain."""


class ClippedLqr(Family):
    _is_tried = False

    def proposals(self) -> Sequence[Proposal]:
        attempt = Attempt(1, self._problem.n_inputs, FULL, np.arange(self._problem.n_inputs), effort=0)
        return [] if self._is_tried else [Proposal(attempt.name, attempt, 0, 0)]

    def record(self, job: Attempt, outcome: Outcome | None) -> None:
        self._is_tried = True


class Anchored(Family):
    """Deepens a network until one passes, and then cuts layers and rows from the best."""

    def __init__(self, search: SearchState) -> None:
        super().__init__(search)
        self._efforts: dict[str, float] = {}
        """The most that each shape has had, since it was last cut from another."""
        self._broken: set[str] = set()
        self._cut: set[str] = set()
        self._retrained_scores: list[float] = []
        self._fitting: dict[SizeLimit, list[Attempt]] = {}

    def record(self, job: Attempt, outcome: Outcome | None) -> None:
        if job.parent and (job.parent.layers, job.parent.width) != (job.layers, job.width):
            self._cut.add(job.name)
            self._efforts[job.name] = job.effort
        self._efforts[job.name] = max(job.effort, self._efforts.get(job.name, 0))
        if outcome is None or outcome.candidate is None:
            self._broken.add(job.name)
        elif job.parent and job.effort >= 2:
            self._retrained_scores.append(outcome.candidate.metrics.score)

    def proposals(self) -> Sequence[Proposal]:
        search, problem = self._search, self._problem
        if operations(problem, 2, problem.n_inputs, FULL) >= search.ceiling:
            return []
        earlier = [one for one in search.start.weights if isinstance(one, AnchoredWeights)]
        if warm := self._untried([shapes.again(weights, self._settings.warm_effort) for weights in earlier]):
            return [one._replace(promise=math.inf) for one in self._proposed(warm)]
        return next(filter(None, map(self._proposed, self._stages())), [])

    def _proposed(self, attempts: Sequence[Attempt]) -> list[Proposal]:
        kind, aim = oracle_type(self._search.setup.goal), self._search.candidates.aim
        proposals = (replace(one, aim=aim).proposal(self._problem, kind) for one in attempts)
        return [one for one in proposals if one.operations < self._search.ceiling and one.name not in self._broken]

    def _untried(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """A shape that has only been judged may yet be trained."""
        return [one for one in attempts if math.ceil(self._efforts.get(one.name, -1)) < bool(one.effort)]

    def _stages(self) -> Iterator[Sequence[Attempt]]:
        """The first that has anything to propose is the next."""
        search, candidates = self._search, self._search.candidates
        own = [one for one in candidates if one.name in self._efforts and one.name not in candidates.given_up]
        yield [shapes.again(one.weights, 0.5) for name in candidates.doubted for one in own if one.name == name]
        if passing := [one for one in own if candidates.suffices(one)]:
            base = min(passing, key=candidates.rank)
            # A network that only just passes again is as small as the last search could make it.
            if not (search.start.had_this_goal and len(own) <= len(search.start.weights) and base.metrics.score > 0.5):
                cuts = {one.name: one for one in self._cuts(base, own)}
                yield [*cuts.values(), *(one for one in self._near_misses(own) if one.name not in cuts)]
            return
        if search.size:
            yield self._untried(self._within(search.size, self._guide[1] / 10))
        else:
            yield from self._growing(own)
        yield self._near_misses(own) if search.sufficient else self._longer(own)

    def _growing(self, own: Sequence[Candidate]) -> Iterator[Sequence[Attempt]]:
        search, settings, rows = self._search, self._settings, rows_in_time_order(self._problem)
        untrained = [Attempt(layers, len(rows), LEAN, rows, effort=0) for layers in settings.untrained_depths]
        first = self._pruned(shapes.of_depths(self._problem, *self._guide, settings.first_depths))
        if best := search.sufficient:
            yield self._untried(first)
            # Another family's network leaves no room for deeper shapes, but narrower ones may beat it.
            narrower = self._within(SizeLimit(round(0.85 * best.operations)), self._guide[1])[: len(first)]
            yield self._untried(self._pruned(narrower))
            return
        later = self._pruned(shapes.of_depths(self._problem, *self._guide, settings.later_depths))
        totals = list(itertools.accumulate(one.work for one in self._proposed(untrained)))
        for trained in (first, later):
            if sum(one.work for one in self._proposed(trained)) > search.seconds:
                yield self._untried(untrained[: sum(t <= settings.untrained_share * search.seconds for t in totals)])
            yield self._untried(trained)
        yield self._untried(untrained)

    def _pruned(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        return [replace(one, pruning_threshold=self._settings.pruning_threshold) for one in attempts]

    @cached_property
    def _guide(self) -> tuple[WidthGuide, float]:
        """With the error that leaving out rows may cost. Limits that are active where loops went wrong count too."""
        problem, oracle, stop = self._problem, self._search.oracle(), self._search.stop
        count, (hard, along, _) = scaled_count(problem, _GUIDE_STATES), oracle.counterexamples
        known = hard.drawn(count // 4, oracle.random) + along.drawn(count // 2, oracle.random)
        spread = oracle.search.domain.covering(count, oracle.random)
        vectors = spread, known.vectors(problem), oracle.visited(stop)[:count]
        states, scale = oracle.search.label(np.vstack(vectors), stop), fitting_scale(problem, oracle.setup.error_scale)
        guide = WidthGuide(problem, states, scale, stop)
        return guide, oracle.affordable_error(self._search.simplest)

    def _within(self, size: SizeLimit, error: float) -> list[Attempt]:
        if size not in self._fitting:
            depths, stop = self._settings.depths_within_a_limit, self._search.stop
            found = shapes.within_limit(self._problem, self._guide[0], error, depths, size)
            self._fitting[size] = list(itertools.takewhile(lambda _: not stop.cancelled, found))
        return self._fitting[size]

    def _cuts(self, base: Candidate, own: Sequence[Candidate]) -> list[Attempt]:
        settings, candidates = self._settings, self._search.candidates
        # A shape that came near from ADMM's weights may well pass from those of a network that does.
        near = {one.name for one in own if one.metrics.score <= settings.near_miss * candidates.aim} - self._cut
        failed = [one.size[1:] for one in own if one.effort and not candidates.suffices(one) and one.name not in near]
        is_far_inside = max(base.metrics.score, base.metrics.loop_score) < settings.far_inside * candidates.aim
        shares = settings.cuts if is_far_inside else settings.cuts[1:]
        found = shapes.cuts(self._problem, base.weights, shares, self._search.ceiling, failed)
        attempts = [Attempt(*shape, parent=base.weights, effort=settings.warm_effort) for shape in found]
        return self._pruned([one for one in attempts if one.name in near or self._untried([one])])

    def _near_misses(self, own: Sequence[Candidate]) -> list[Attempt]:
        """Those that would save most for the least gain in score come first."""
        candidates, most = self._search.candidates, self._settings.near_miss * self._search.candidates.aim
        near = [one for one in own if one.metrics.score <= most and not candidates.suffices(one)]
        near.sort(key=lambda one: one.metrics.score * one.operations)
        return [shapes.again(one.weights, 2 * effort) for one in near if 0 < (effort := self._efforts[one.name]) < 2]

    def _longer(self, own: Sequence[Candidate]) -> list[Attempt]:
        """Nothing suffices: ever longer training for the two that come nearest, until three rounds gain under 3%."""
        scores, rounds = self._retrained_scores, len(self._retrained_scores) // 2
        if rounds >= (2 if self._search.size else 8) or (rounds > 3 and min(scores[-6:]) > 0.97 * min(scores[:-6])):
            return []
        nearest = sorted(own, key=lambda one: max(one.metrics.score, min(one.metrics.loop_score, 1.5)))[:2]
        return [shapes.again(one.weights, 2 + 2 * rounds) for one in nearest]
