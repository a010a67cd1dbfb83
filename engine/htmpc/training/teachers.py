"""Where an anchored network's hard states come from, and how it is judged, for the goal "error"."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.assessment.criteria import Goal
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.tolerances import TINY
from htmpc.problems.definition import Problem
from htmpc.qp.solver import scaled_count
from htmpc.training.data import Dataset
from htmpc.training.examples import Examples

_MARGIN = 0.8
"""Validation must beat the goal by this much, since the final test searches anew."""
_NEIGHBOURS, _FRESH = 150, 400
_AUDIT_STATES, _AUDIT_EVALUATIONS = 8000, 10_000
_TRAINING_STATES, _VALIDATION_STATES = 40_000, 5000
_UNTIL_A_LOOP_FAILS = 0.1
"""The importance of states outside the domain. More would spoil deep networks inside it."""
TURNS_PER_SWEEP = 4
LIGHT = 0.15
"""The share of an audit's effort for a network that is known to fail."""
_KEPT_PEAKS = 300
_KEPT_HARD, _KEPT_BEYOND, _KEPT_STARTS = 6000, 6000, 200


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
        importance = np.where(data.problem.contains(data.vectors[rows]), 1, _UNTIL_A_LOOP_FAILS)
        training = Examples.of(data.problem, Labelled(data.vectors[rows], data.moves[rows]), importance)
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
    worst_start: tuple[float, ...] = ()


class Teacher:
    """`learned` are the lessons of this network alone, and `lessons` are those with the earlier ones."""

    def __init__(
        self, syllabus: Syllabus, loops: ClosedLoopCost | None, lessons: Lessons, random: np.random.Generator
    ) -> None:
        self.syllabus, self.loops, self.lessons, self.random = syllabus, loops, lessons, random
        self._problem, self._goal, self.learned = syllabus.problem, syllabus.goal, Lessons.none(syllabus)
        self._search = WorstCaseSearch(self._problem, syllabus.error_scale, random)

    def learn(self, **parts: Examples | Array) -> None:
        new = replace(Lessons.none(self.syllabus), **parts)  # type: ignore[arg-type]
        self.learned, self.lessons = new.before(self.learned), new.before(self.lessons)

    @property
    def passing_error(self) -> float:
        """The largest error on the pool at which a network may pass."""
        return _MARGIN * self._goal.error_tolerance

    def known(self, count: int) -> Examples:
        """States that have their labels already."""
        random, lessons = self.random, self.lessons
        hard = lessons.hard.drawn(count, random) + lessons.beyond.drawn(count, random)
        return self.syllabus.training.drawn(count, random) + hard

    def new(self, law: ControlLaw, pool: Examples, errors: Array, turn: int, progress: Progress) -> Examples:
        """States next to the worst known ones, and some anywhere, so that none can be fitted by heart."""
        near = self._near_the_worst(pool, errors, _NEIGHBOURS)
        states = self._search.label(near, progress)
        if turn % TURNS_PER_SWEEP == 0:
            states += self._search.fresh(law, _FRESH, progress)
        return Examples.of(self._problem, states)

    def _near_the_worst(self, pool: Examples, errors: Array, count: int) -> Array:
        weights = np.square(np.square(errors, dtype=float)) + TINY
        count = max(scaled_count(self._problem, count), count // 10)
        parents = pool[self.random.choice(len(pool), count, p=weights / weights.sum())]
        return sampling.neighbours(self._problem, parents.vectors(self._problem), self.random)

    def audit(self, law: ControlLaw, suspects: Examples, promising: bool, progress: Progress) -> Marks:
        """A search for the largest error. Closed loops are run only if that passes. Without `loops`, none can."""
        if self.loops is None:
            return self._largest_error(law, suspects, 2 * LIGHT, progress)
        marks = self._largest_error(law, suspects, 1.0 if promising else LIGHT, progress)
        if marks.score <= 1:
            # A second search from other states makes it rare that the final test finds what these did not.
            marks = max(marks, self._largest_error(law, suspects[:1], 2.0, progress), key=lambda one: one.error)
        return self.with_loops(law, marks, progress) if marks.score <= 1 else marks

    def _largest_error(self, law: ControlLaw, suspects: Examples, effort: float, progress: Progress) -> Marks:
        problem, search = self._problem, self._search
        seeds = search.label(suspects.vectors(problem).clip(problem.domain_min, problem.domain_max), progress)
        seeds += self.syllabus.validation + search.fresh(law, round(effort * _AUDIT_STATES), progress)
        peaks = search.climb(law, seeds, round(effort * _AUDIT_EVALUATIONS), progress)
        if not self._goal.is_for_loop:
            self.learn(hard=Examples.of(problem, peaks[:_KEPT_PEAKS]))
        error = float(search.errors(law, peaks[:1])[0])
        return Marks(error, peaks[:1], error / (_MARGIN * self._goal.error_tolerance))

    def with_loops(self, law: ControlLaw, marks: Marks, progress: Progress) -> Marks:
        """Loops leave the domain, where a small error on it promises nothing. Their states are trained on."""
        assert self.loops is not None
        compared = self.loops.compare(law, progress, at_once=True)
        if not compared or compared.findings.starts == 0:
            # With no loop to go by, only the error can choose, and the review will say so.
            return marks._replace(passed=marks.score <= 1 and not progress.cancelled)
        loop_score, cost = float(compared.badness(self._goal, _MARGIN).max()), compared.findings.worst_relative_cost
        if loop_score > 1 and marks.score <= 1:
            costly = self.loops.costly_states(law, compared, 1 + _MARGIN * self._goal.extra_cost, progress)
            self.learn(beyond=Examples.of(self._problem, self._search.label(costly, progress)))
        passed = max(marks.score, loop_score) <= 1 and not progress.cancelled
        return marks._replace(
            cost=cost, loop_score=loop_score, passed=passed, worst_start=compared.findings.worst_start
        )
