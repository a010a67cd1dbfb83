"""The search for the network with the fewest operations that meets a goal."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.assessment.criteria import EXACT_TOLERANCE
from htmpc.assessment.records import Findings, Metrics
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common.limits import MAX_PARAMETERS
from htmpc.common.progress import Progress, Update
from htmpc.common.time_limit import TimeLimit
from htmpc.common.workers import Workers
from htmpc.errors import BudgetExceeded, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.qp.solver import scaled_count
from htmpc.training import shapes
from htmpc.training.attempts import (
    NUMERICAL_FAILURES,
    Assignment,
    Attempt,
    Candidate,
    Report,
    run_attempt,
    teacher_for,
    try_attempt,
)
from htmpc.training.examples import Examples
from htmpc.training.loop_teacher import with_longer_horizon
from htmpc.training.lowering import operations
from htmpc.training.records import Snapshot, Untested
from htmpc.training.size_limit import SizeLimit
from htmpc.training.standings import Standings
from htmpc.training.steps import FULL, AnchoredWeights
from htmpc.training.teachers import Lessons, Marks, Syllabus
from htmpc.training.widths import WidthGuide

STAGE = "Searching for the cheapest network"

_TRUE_LOOPS_SHARE = 0.15
_GUIDE_STATES = 800
_OPERATIONS_PER_SECOND = 15_000
"""For each second of the limit. Building and testing a larger network cannot be interrupted soon enough."""
_EXACT_DIMENSIONS = 6
_VERY_FEW_REGIONS, _FEW_REGIONS = 60, 2500
_BEYOND_TRAINING = 1e-3
"""Training rarely meets a tolerance below this, so the exact network gets its full budget."""
_FIRST_RUNGS = 5
_UNTRAINED_SHARE = 0.4
_WORK_FACTOR, _MOST_WORK = 2.5, 32.0
"""Shrinking ends when the search has spent this much, in the unit of `step_work`. The goal "loop" has twice that."""
_SHORT_SEARCH = 30.0
"""With fewer seconds, an untrained network to fall back on comes before any training."""
_WORTH_A_LOOP = 8.0
_NEAR_MISS, _FAR_INSIDE = 1.7, 0.1
_BARGAIN, _NEARLY, _BARGAIN_ROUNDS = 0.6, 1.15, 2
_AIM_WITHIN_A_LIMIT = 0.01
"""Within a limit on size the search wants the best network, and stops only at this share of the tolerance."""


class AutoSearch:
    """Deepens an anchored network until one passes, and then cuts layers and rows from the best.

    The path depends on errors and step counts, and not on the number of cores, so it repeats unless the time limit
    cuts it short.
    """

    def __init__(
        self, syllabus: Syllabus, workers: Workers, size: SizeLimit, seconds: float, progress: Progress
    ) -> None:
        self._syllabus, self._problem, self._goal = syllabus, syllabus.problem, syllabus.goal
        self._workers, self._size = workers, size
        self._seconds, self._outer, self._first_limit = seconds, progress, TimeLimit(seconds, progress)
        self._allow(seconds)
        random = np.random.default_rng([syllabus.seed, 6])
        true_loops_time = self._limit.stage(_TRUE_LOOPS_SHARE, min(seconds / 2, 1.5))
        self._loops = ClosedLoopCost(self._problem, random, true_loops_time)
        self._labelled_by = self._problem
        if self._goal.is_for_loop:
            self._labelled_by = with_longer_horizon(self._problem, self._goal, self._loops, self._limit.stage(0.1))
        self._search = WorstCaseSearch(self._problem, syllabus.error_scale, random)
        self._lessons, self._numbers, self._work = Lessons.none(syllabus), 0, 0.0
        self._standings = Standings(self._goal, _AIM_WITHIN_A_LIMIT if size else 1.0)
        self._suffices = self._standings.suffices
        self._timed_out, self._in_a_hurry = False, seconds < _SHORT_SEARCH
        self.needed_layers = False
        """One layer comes first, and may leave no need for more, or for earlier weights."""

    def _allow(self, seconds: float) -> None:
        self._limit = TimeLimit(seconds, self._outer)
        self._progress = self._limit.stage()

    def chosen(self) -> Untested:
        return self._standings.chosen(self._timed_out)

    @property
    def best(self) -> Candidate:
        return self._standings.best

    def run(self, earlier: Sequence[AnchoredWeights] = (), same_goal: bool = False) -> None:
        """`earlier` are weights that met a goal for a similar problem, the best first."""
        m = self._problem.n_inputs
        linear = Assignment(Attempt(1, m, FULL, np.arange(m), effort=0), 0, self._lessons, self._loops)
        first = run_attempt(self._syllabus, linear, self._progress)
        self._size.require(first.candidate.network)
        self._keep(first)
        if not self._suffices(self.best):
            self.needed_layers = True
            self._try([shapes.again(weights, shapes.WARM_EFFORT) for weights in earlier])
            # A network that only just passes is as small as the last search could make it.
            if not (same_goal and self._suffices(self.best) and self.best.marks.score > 0.5):
                self._grow()
                self._shrink()
                self._finish_bargains()
        self._timed_out = self._progress.cancelled

    def resume(
        self, metrics: Metrics, findings: Findings, loops: ClosedLoopCost, mendable: bool, seconds: float
    ) -> None:
        """The final test, with these `loops`, failed the best candidate. Use `seconds` to mend it or find another."""
        self._allow(seconds)
        self._loops.include(loops)
        marks = self._learn_from_failure(metrics, findings, mendable)
        self._try([shapes.again(c.weights, 0.5) for c in self._standings.overturn(marks, mendable) if c.weights])
        if not self.best.marks.passed:
            self._grow()
        self._timed_out = self._progress.cancelled

    def fall_back(self, metrics: Metrics, findings: Findings) -> Untested | None:
        """As `resume` with no time to train: the safest other network that has passed, with what the test found."""
        marks = self._learn_from_failure(metrics, findings, mendable=True)
        if not self._standings.fall_back(marks):
            return None
        self._timed_out = True
        made = self.chosen()
        return made._replace(hard_states=made.hard_states + marks.worst)

    def _learn_from_failure(self, metrics: Metrics, findings: Findings, mendable: bool) -> Marks:
        """Gives the best candidate's marks by the final test."""
        worst = self._search.label(np.array([metrics.worst_vector]), Progress())
        start = findings.loops.worst_start if findings.loops else ()
        hard = Examples.of(self._problem, worst)[: 0 if self._goal.is_for_loop else 1]
        starts = np.reshape(start, (-1, self._problem.vector_size))
        self._lessons = Lessons(hard, hard[:0], starts).before(self._lessons)
        old, by_error = self.best.marks, mendable and not self._goal.is_for_loop
        score = 1.0 if self._goal.is_for_loop else metrics.max_error / self._goal.error_tolerance
        loop = metrics.worst_relative_cost, old.loop_score if by_error else max(old.loop_score, 2.0)
        return Marks(metrics.max_error, worst or old.worst, max(score, old.score), *loop, worst_start=start)

    def _grow(self) -> None:
        tight = not self._goal.is_for_loop and self._goal.error_tolerance < _BEYOND_TRAINING
        self._try_exact(_FEW_REGIONS if tight or self._size else _VERY_FEW_REGIONS)
        if self._progress.cancelled or (self._suffices(self.best) and self.best.effort):
            return
        if self._in_a_hurry and not self._size:
            self._try(self._new(shapes.untrained(self._problem)), share=_UNTRAINED_SHARE)
        guide, error = self._width_guide(), self._error_of_a_cut()
        if self._size:
            self._try(self._new(self._within(self._size, guide, error / 10)))
            self._polish((2, 4))
            return
        rungs = shapes.ladder(self._problem, guide, error, self._goal.is_for_loop)
        work = sum(rung.likely_work(self._problem, self._goal) for rung in rungs[:_FIRST_RUNGS])
        if work > self._seconds and not self._in_a_hurry:
            # The ladder could take all the time and fail, where plain ADMM passes.
            self._try(self._new(shapes.untrained(self._problem)), share=_UNTRAINED_SHARE)
        self._try(self._new(rungs[:_FIRST_RUNGS]))
        if self.best.marks.passed and self.best.facts:
            # A small exact network leaves no room for the ladder, but narrower shapes may beat it.
            room = SizeLimit(round(0.7 * self.best.operations))
            self._try(self._new(self._within(room, guide, error, _FIRST_RUNGS)))
        if not self.best.marks.passed and not tight:
            self._try_exact(_FEW_REGIONS)
        if not self.best.marks.passed and self._depth_pays():
            self._try(self._new(rungs[_FIRST_RUNGS:]))
        if not self.best.marks.passed:
            self._try(self._new(shapes.untrained(self._problem)))
        if not self.best.marks.passed and tight:
            self._try_exact(Budget().regions)
        self._polish((2, 4, 6, 8, 8, 8, 16, 16))

    def _within(self, size: SizeLimit, guide: WidthGuide, error: float, most: int | None = None) -> list[Attempt]:
        fitting = itertools.islice(shapes.within_limit(self._problem, guide, error, size), most)
        return list(itertools.takewhile(lambda _: not self._progress.cancelled, fitting))

    def _depth_pays(self) -> bool:
        """Past the first rungs training is slow, so the deepest must be about the best, or ADMM near by itself."""
        trained = sorted((c for c in self._standings.trainable if c.effort), key=lambda c: -c.size[1])
        if not trained or (trained[0].weights and trained[0].weights.shared):
            return True
        return all(0.7 * trained[0].marks.score < other.marks.score for other in trained[1:])

    def _error_of_a_cut(self) -> float:
        """What leaving out rows may cost. For a loop, the linear law shows how much an error matters."""
        tolerance, linear = self._goal.error_tolerance, self._shapes().get((1, self._problem.n_inputs))
        if not self._goal.is_for_loop:
            return tolerance / 2
        if linear is None or not 1 < linear.marks.loop_score < math.inf:
            return 2 * tolerance
        # The extra cost goes with the square of the error.
        return float(np.clip(linear.marks.error / math.sqrt(linear.marks.loop_score), tolerance / 5, 2 * tolerance))

    def _width_guide(self) -> WidthGuide:
        problem, random = self._problem, self._search.random
        count = scaled_count(problem, _GUIDE_STATES)
        # Where loops have gone wrong outside the domain, the limits that are active there count too.
        known = self._lessons.hard.drawn(count // 4, random) + self._lessons.beyond.drawn(count // 2, random)
        vectors = [sampling.covering(problem, count, random), known.vectors(problem)]
        if self._goal.is_for_loop:
            vectors.append(self._loops.visited_from(self._lessons.starts[:20], self._progress)[: count // 2])
        states = self._search.label(np.vstack(vectors), self._progress)
        return WidthGuide(problem, states, self._syllabus.error_scale, self._progress)

    def _new(self, attempts: Sequence[Attempt]) -> list[Attempt]:
        """Those that have not been tried with such training, and would be cheaper than the best."""
        ceiling = min(MAX_PARAMETERS, _OPERATIONS_PER_SECOND * self._seconds)
        ceiling = 0.9 * self.best.operations if self._suffices(self.best) else ceiling
        fitting = (a for a in attempts if operations(self._problem, a.layers, a.width, a.form) < ceiling)
        trained = {shape: bool(candidate.effort) for shape, candidate in self._shapes().items()}
        return [one for one in fitting if trained.get((one.layers, one.width), -1) < bool(one.effort)]

    def _shapes(self) -> dict[tuple[int, int], Candidate]:
        return {candidate.size[1:]: candidate for candidate in self._standings}

    def _polish(self, efforts: Sequence[float]) -> None:
        """Nothing suffices: give ever longer training to the two that come nearest, while that pays."""
        scores = [math.inf] * 3
        for effort in efforts:
            nearest = sorted(self._standings.trainable, key=lambda c: max(c.marks.score, min(c.marks.loop_score, 1.5)))[
                :2
            ]
            if not nearest or self._suffices(self.best) or nearest[0].marks.score > 0.97 * scores[-3]:
                return
            scores.append(nearest[0].marks.score)
            self._try([shapes.again(c.weights, effort) for c in nearest if c.weights], least=2)

    def _shrink(self) -> None:
        """The less there is left to save, the less work it is worth."""
        while self._suffices(best := self.best) and not self._progress.cancelled:
            bases = [c for c in self._standings.trainable if self._suffices(c)]
            allowed = min(_WORK_FACTOR * best.operations**0.28, _MOST_WORK) * (2 if self._goal.is_for_loop else 1)
            if not bases:
                return
            base, ceiling = min(bases, key=self._standings.rank), 0.97 * best.operations
            assert base.weights is not None
            failed = {shape: c for shape, c in self._shapes().items() if c.effort and not self._suffices(c)}
            near_misses = [
                shapes.again(c.weights, 2 * c.effort)
                for c in sorted(failed.values(), key=lambda c: c.marks.score * c.operations)
                if c.weights
                and c.operations < ceiling
                and c.marks.score <= _NEAR_MISS * self._standings.aim
                and 0 < c.effort < 2
            ]
            bold = max(base.marks.score, base.marks.loop_score) < _FAR_INSIDE * self._standings.aim
            attempts = [*shapes.cuts(self._problem, base.weights, ceiling, failed, bold), *near_misses]
            # Two run side by side, so the second may overrun.
            totals = itertools.accumulate(attempt.likely_work(self._problem, self._goal) for attempt in attempts)
            affordable = sum(self._work + total <= allowed for total in totals)
            attempts = attempts[: affordable + affordable % 2]
            if not attempts:
                return
            self._try(attempts, least=2)

    def _finish_bargains(self) -> None:
        """A far smaller network that very nearly passes is worth more work than shrinking allows."""
        for _ in range(_BARGAIN_ROUNDS):
            best, most = self.best, _NEARLY * self._standings.aim
            small = (c for c in self._standings.trainable if c.effort and c.operations < _BARGAIN * best.operations)
            bargains = sorted((c for c in small if c.marks.score <= most), key=lambda c: c.operations)[:2]
            if not self._suffices(best) or self._progress.cancelled:
                return
            self._try([shapes.again(c.weights, 1.0) for c in bargains if c.weights])

    def _try(self, attempts: Sequence[Attempt], least: int = 1, share: float = 1.0) -> None:
        """In that order, until one suffices, or that `share` of the time that is left has gone."""
        # Loops rank the networks that fail, which matters only until one passes.
        loop_up_to = 0.0 if self.best.marks.passed else _WORTH_A_LOOP if self._in_a_hurry else math.inf
        jobs = [
            Assignment(
                replace(attempt, aim=self._standings.aim),
                self._numbers + place,
                self._lessons,
                self._loops,
                loop_up_to,
                self._labelled_by,
            )
            for place, attempt in enumerate(attempts, 1)
        ]
        self._numbers += len(jobs)
        stage = self._limit.stage(share)
        watched = Progress(self._relay, lambda: stage.cancelled or self._progress.cancelled)
        reports = self._workers.in_order(
            try_attempt, jobs, watched, lambda report: report is not None and self._suffices(report.candidate), least
        )
        for job, report in zip(jobs, reports):
            if report is None:
                self._work += job.attempt.likely_work(self._problem, self._goal)
            else:
                self._keep(report)

    def _keep(self, report: Report) -> None:
        new = report.candidate
        self._lessons, self._work = report.learned.before(self._lessons), self._work + report.work
        if not self._size.admits(new.network):
            return
        self._standings.enter(new, self._progress.cancelled)
        best = self.best
        self._announce(new.name, Snapshot(best.name, best.network, best.history) if best.history else None)

    def _try_exact(self, regions: int) -> None:
        too_large = self._problem.vector_size > _EXACT_DIMENSIONS
        if too_large or (0, 0) in self._shapes() or self._progress.cancelled:
            return
        self._announce("Exact")
        with contextlib.suppress(BudgetExceeded, SolverError, *NUMERICAL_FAILURES):
            budget = Budget(regions, min(self._seconds / 4, max(self._limit.left, 0.01)), 700)
            network, facts = exact_network(self._problem, budget, self._outer)
            job = Assignment(Attempt(0, 0, FULL), 0, self._lessons, self._loops)
            teacher = teacher_for(self._syllabus, job)
            marks = teacher.audit(network, self._lessons.hard[:200], False, self._limit.stage(1.0, 0.5))
            if marks.error <= EXACT_TOLERANCE:
                self._keep(Report(Candidate(network, marks, None, facts), teacher.learned, 0.0))

    def _relay(self, update: Update) -> None:
        """Once a network passes, that one is shown, and not those in training."""
        assert isinstance(update.partial, Snapshot)
        self._announce(update.message, None if self.best.marks.passed and self.best.history else update.partial)

    def _announce(self, name: str, snapshot: Snapshot | None = None) -> None:
        message = f"trying {name}"
        if self.best.marks.passed:
            message += f"; {self.best.name} passes"
        snapshot = snapshot and replace(
            snapshot, trials=tuple(replace(one, weights=None) for one in self._standings.trials)
        )
        self._outer.report(STAGE, min(self._first_limit.spent / self._seconds, 1), message, snapshot)
