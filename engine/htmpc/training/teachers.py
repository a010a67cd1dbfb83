"""Where an anchored network's hard states come from, and how it is judged, for each goal."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.closed_loop_cost import ClosedLoopCost, Comparison, loop_starts
from htmpc.assessment.criteria import Goal, excess_violation, limit_sizes
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.closed_loop.rollout import roll_out
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING, TINY
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.qp.solver import scaled_count
from htmpc.training.data import Dataset
from htmpc.training.examples import Examples
from htmpc.training.gauss_newton import T

T.update(nb=150,fresh=400,af=8000,ac=10000,margin=.82,lmargin=.75,ls=60,lt=25,lh=25,lnb=150,early=3,per=8,eps=.02,ilo=.05,ihi=30,ip=.5,plain=.22)
_TRAINING_STATES, _VALIDATION_STATES = 40_000, 5000
_ROUNDS_PER_SWEEP = 4
_LIGHT = 0.15
"""The share of an audit's effort for a network that is known to fail."""
_KEPT_PEAKS = 300
_KEPT_HARD, _KEPT_BEYOND, _KEPT_STARTS = 6000, 6000, 200
_LEAST_IMPORTANCE, _MOST_IMPORTANCE = 0.3, 3.0


@dataclass(frozen=True)
class Syllabus:
    """What every network of one search is trained on and judged by."""

    problem: Problem
    error_scale: Array
    training: Examples
    validation: Labelled
    goal: Goal
    seed: int

    @classmethod
    def of(cls, data: Dataset, goal: Goal, seed: int) -> Self:
        random = np.random.default_rng([seed, 4])
        rows = random.permutation(data.split.train)[:_TRAINING_STATES]
        training = Examples.of(data.problem, Labelled(data.vectors[rows], data.moves[rows]))
        validation = data.in_domain(random.permutation(data.split.validation)[:_VALIDATION_STATES])
        return cls(data.problem, data.error_scale, training, validation, goal, seed)

    @property
    def to_error(self) -> Array:
        return self.problem.input_scale / self.error_scale


@dataclass(frozen=True)
class Lessons:
    """What earlier networks got wrong: `hard` states, states `beyond` the domain, and `starts` of costly loops."""

    hard: Examples
    beyond: Examples
    starts: Array

    @classmethod
    def none(cls, syllabus: Syllabus) -> Self:
        return cls(syllabus.training[:0], syllabus.training[:0], syllabus.validation.vectors[:0])

    def before(self, older: "Lessons") -> "Lessons":
        """Both, with the oldest left out."""
        hard, beyond = (self.hard + older.hard)[:_KEPT_HARD], (self.beyond + older.beyond)[:_KEPT_BEYOND]
        return Lessons(hard, beyond, np.vstack([self.starts, older.starts])[:_KEPT_STARTS])


class Marks(NamedTuple):
    """`score` is 1 where the goal is only just met with its margin. `cost` is from the worst start, if it is known."""

    error: float
    worst: Labelled
    score: float
    cost: float | None = None
    loop_score: float = math.inf
    passed: bool = False


@dataclass
class Teacher:
    """For the goal "error". `learned` are the lessons of this network alone, and `lessons` those with the earlier."""

    syllabus: Syllabus
    loops: ClosedLoopCost | None
    lessons: Lessons
    random: np.random.Generator
    learned: Lessons = field(init=False)

    def __post_init__(self) -> None:
        self._problem, self._goal = self.syllabus.problem, self.syllabus.goal
        self._search = WorstCaseSearch(self._problem, self.syllabus.error_scale, self.random)
        self.learned = Lessons.none(self.syllabus)

    def learn(self, **parts: Examples | Array) -> None:
        new = replace(Lessons.none(self.syllabus), **parts)  # type: ignore[arg-type]
        self.learned, self.lessons = new.before(self.learned), new.before(self.lessons)

    @property
    def passing_error(self) -> float:
        """The largest error on the pool at which a network may pass."""
        return T['margin'] * self._goal.error_tolerance

    def known(self, count: int) -> Examples:
        """States that have their labels already."""
        random, lessons = self.random, self.lessons
        hard = lessons.hard.drawn(count, random) + lessons.beyond.drawn(count, random)
        return self.syllabus.training.drawn(count, random) + hard

    def new(self, law: ControlLaw, pool: Examples, errors: Array, turn: int, progress: Progress) -> Examples:
        """States next to the worst known ones, and some anywhere, so that none can be fitted by heart."""
        near = self._near_the_worst(pool, errors, T['nb'])
        states = self._search.label(near, progress)
        if turn % _ROUNDS_PER_SWEEP == 0:
            states += self._search.fresh(law, T['fresh'], progress)
        return Examples.of(self._problem, states)

    def _near_the_worst(self, pool: Examples, errors: Array, count: int) -> Array:
        weights = np.square(np.square(errors, dtype=float)) + TINY
        count = max(scaled_count(self._problem, count), count // 10)
        parents = pool[self.random.choice(len(pool), count, p=weights / weights.sum())]
        return sampling.neighbours(self._problem, parents.vectors(self._problem), self.random)

    def audit(self, law: ControlLaw, suspects: Examples, promising: bool, progress: Progress) -> Marks:
        """A search for the largest error. Closed loops are run only if that passes."""
        marks = self._largest_error(law, suspects, 1.0 if promising else _LIGHT, progress)
        if marks.score <= 1:
            # A second search from other states makes it rare that the final test finds what these did not.
            marks = max(marks, self._largest_error(law, suspects[:1], 1.5, progress), key=lambda one: one.error)
        return self.with_loops(law, marks, progress) if marks.score <= 1 else marks

    def _largest_error(self, law: ControlLaw, suspects: Examples, effort: float, progress: Progress) -> Marks:
        problem, search = self._problem, self._search
        seeds = search.label(suspects.vectors(problem).clip(problem.domain_min, problem.domain_max), progress)
        seeds += self.syllabus.validation + search.fresh(law, round(effort * T['af']), progress)
        peaks = search.climb(law, seeds, round(effort * T['ac']), progress)
        if not self._goal.is_for_loop:
            self.learn(hard=Examples.of(problem, peaks[:_KEPT_PEAKS]))
        error = float(search.errors(law, peaks[:1])[0])
        return Marks(error, peaks[:1], error / (T['margin'] * self._goal.error_tolerance))

    def with_loops(self, law: ControlLaw, marks: Marks, progress: Progress) -> Marks:
        """Loops leave the domain, where a small error on it promises nothing. Their states are trained on."""
        compared = self.loops and self.loops.compare(law, progress, at_once=True)
        if not compared or compared.findings.starts == 0:
            # With no loop to go by, only the error can choose, and the review will say so.
            return marks._replace(passed=marks.score <= 1 and not progress.cancelled)
        assert self.loops is not None
        loop_score, cost = self._loop_score(compared, T['margin']), compared.findings.worst_relative_cost
        if loop_score > 1 and marks.score <= 1:
            costly = self.loops.costly_states(law, compared, 1 + T['margin'] * self._goal.extra_cost, progress)
            self.learn(beyond=Examples.of(self._problem, self._search.label(costly, progress)))
        passed = max(marks.score, loop_score) <= 1 and not progress.cancelled
        return marks._replace(cost=cost, loop_score=loop_score, passed=passed)

    def _loop_score(self, compared: Comparison, margin: float) -> float:
        found = compared.findings
        score = max(found.worst_relative_cost - 1, 0) / (margin * self._goal.extra_cost)
        if self._problem.output_limited.any():
            score = max(score, excess_violation(self._problem, found)[1] / self._goal.allowance)
        return max(score, 2.0 * (found.restless > 0))


class LoopTeacher(Teacher):
    """For the goal "loop". It trains on the states that the network's own loops visit."""

    @property
    def passing_error(self) -> float:
        return math.inf

    def known(self, count: int) -> Examples:
        plain = self.syllabus.training.drawn(count // 2, self.random)
        return plain.weighted(T['plain']) + self.lessons.hard.drawn(count, self.random)

    def new(self, law: ControlLaw, pool: Examples, errors: Array, turn: int, progress: Progress) -> Examples:
        if turn % 2:
            return pool[:0]
        vectors = self._near_the_worst(pool, errors, T['lnb'])
        if turn % _ROUNDS_PER_SWEEP == 0:
            vectors = np.vstack([vectors, self._visited(law)])
        return self._examples(law, vectors, progress)

    def _visited(self, law: ControlLaw) -> Array:
        """States with an active limit in loops from new starts, and from next to costly ones."""
        problem, random, costly = self._problem, self.random, self.lessons.starts
        count = max(scaled_count(problem, T['ls']), T['ls'] // 8)
        starts = np.vstack([loop_starts(problem, count, random), sampling.covering(problem, count, random)])
        if len(costly):
            # The latest lessons come first.
            parents = costly[(len(costly) * random.random(count) ** 3).astype(int)]
            starts = np.vstack([starts, sampling.neighbours(problem, parents, random)])
        loops = roll_out(problem, law, starts, T['lt'])
        near = loops.excursion[:-1] <= _FAR_OUT * np.maximum(loops.excursion[0], 1)
        steps, numbers = np.nonzero(near & parametric_qp(problem).is_active(loops.measured))
        # Early moves matter most.
        some = np.argsort((steps + T['early']) * random.standard_exponential(len(steps)))[: T['per'] * count]
        return loops.measured[steps[some], numbers[some]]

    def _examples(self, law: ControlLaw, vectors: Array, progress: Progress) -> Examples:
        states = self._search.label(vectors, progress)
        return Examples.of(self._problem, states, self._sensitivity(law, states) if len(states) else None)

    def _sensitivity(self, law: ControlLaw, states: Labelled) -> Array:
        """What an error at each state does to the loop from there, for each unit of error and relative to the goal.

        It differs a hundredfold between states. Two loops measure it: one after the true move, and one after a move
        that is a little off, the way that the network's is.
        """
        problem, goal, scale, (vectors, moves) = self._problem, self._goal, self.syllabus.error_scale, (states.vectors, states.moves)
        lower, upper = problem.move_limits(vectors)
        way = (law(vectors) - moves) / scale
        way += ROUNDING * self.random.random(way.shape) * np.where(moves - lower < upper - moves, 1, -1)
        probe = np.clip(moves + T['eps'] * scale * way / np.abs(way).max(axis=1, keepdims=True), lower, upper)
        first = [np.vstack([moves, probe])]
        loops = roll_out(problem, lambda seen: first.pop() if first else law(seen), np.vstack([vectors, vectors]), T['lh'])
        cost, other = np.split(loops.cost, 2)
        harm = np.abs(other - cost) / (cost + TINY) / goal.extra_cost
        if problem.output_limited.any():
            broken, other = np.split(loops.violation.max(axis=0) / limit_sizes(problem), 2)
            harm = np.maximum(harm, np.abs(other - broken).max(axis=1) / goal.allowance)
        size = np.maximum((np.abs(probe - moves) / scale).max(axis=1), T['eps'] / 10)
        return np.nan_to_num(goal.error_tolerance * harm / size, nan=1.0, posinf=1.0).clip(T['ilo'], T['ihi'])**T['ip']

    def audit(self, law: ControlLaw, suspects: Examples, promising: bool, progress: Progress) -> Marks:
        assert self.loops is not None
        marks = self._largest_error(law, suspects, _LIGHT, progress)
        compared = self.loops.compare(law, progress, at_once=True)
        if compared is None or compared.findings.starts == 0:
            return marks._replace(passed=marks.score <= 1 and not progress.cancelled)
        if self._loop_score(compared, T['lmargin']) <= _WORTH_SEARCHING:
            compared = self.loops.with_worst_start(law, compared, self._goal, self.lessons.starts, self.random, progress)
        score = self._loop_score(compared, T['lmargin'])
        self.learn(starts=compared.starts[np.argsort(-compared.badness(self._goal))[:20]])
        self.learn(hard=self._examples(law, np.vstack([self.lessons.starts[:20], self._visited(law)]), progress))
        passed = score <= 1 and not progress.cancelled
        return marks._replace(score=score, cost=compared.findings.worst_relative_cost, loop_score=score, passed=passed)


_FAR_OUT = 10.0
_WORTH_SEARCHING = 2.0
