"""Where an anchored network's hard states come from, and how it is judged, for the goal "loop"."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from htmpc.assessment import sampling
from htmpc.assessment.closed_loop_cost import ClosedLoopCost, loop_starts
from htmpc.assessment.criteria import Goal, limit_sizes
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.assessment.worst_start import with_worst_start
from htmpc.closed_loop.rollout import roll_out
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING, TINY
from htmpc.errors import HtmpcError
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.qp.solver import bulk_solver, scaled_count
from htmpc.training.examples import Examples
from htmpc.training.teachers import LIGHT, TURNS_PER_SWEEP, Lessons, Marks, Syllabus, Teacher

_MARGIN = 0.85
"""Validation must beat the goal by this much, since the final test searches anew."""
_NEIGHBOURS, _STARTS, _STATES_PER_START, _STEPS = 150, 60, 8, 25
_PROBE = 0.02
_LEAST_SENSITIVITY, _MOST_SENSITIVITY = 0.05, 30.0
_FAR_OUT = 10.0
_WORTH_SEARCHING = 2.0
_PLAIN_STATES = 5000
_SAME_GAIN = 1e-6


def with_longer_horizon(problem: Problem, goal: Goal, loops: ClosedLoopCost, progress: Progress) -> Problem:
    """The problem to take labels from: one that looks a quarter further ahead, if that gains and never loses.

    Where a short horizon wastes cost, the cost is also most sensitive to errors. Better labels leave room for those.
    """
    with contextlib.suppress(HtmpcError):
        longer, m = problem.replace(horizon=problem.horizon + math.ceil(problem.horizon / 4)), problem.n_inputs
        own, other = (parametric_qp(one).gain[:m] * problem.domain_scale for one in (problem, longer))
        # An anchored network keeps the unconstrained law, so the labels must have that too.
        if np.abs(own - other).max() <= _SAME_GAIN * np.abs(own).max():
            found = loops.compare(bulk_solver(longer, progress), progress, at_once=True)
            if (
                found
                and len(found.starts)
                and found.badness(goal).max() < 0.1
                and found.ratios.min() < 1 - goal.extra_cost
            ):
                return longer
    return problem


class LoopTeacher(Teacher):
    """Trains on the states that the network's own loops visit, with the moves of `labelled_by`."""

    def __init__(
        self,
        syllabus: Syllabus,
        loops: ClosedLoopCost | None,
        lessons: Lessons,
        random: np.random.Generator,
        labelled_by: Problem,
    ) -> None:
        # Other networks' costly starts carry over. Their states do not, as those were weighted for another loop.
        super().__init__(syllabus, loops, replace(lessons, hard=lessons.hard[:0]), random)
        self._labels, plain = WorstCaseSearch(labelled_by, syllabus.error_scale, random), syllabus.training
        if labelled_by != self._problem:
            vectors = plain.drawn(scaled_count(labelled_by, _PLAIN_STATES), random).vectors(self._problem)
            plain = Examples.of(self._problem, self._labels.label(vectors, Progress()))
        self._plain = plain.weighted(math.sqrt(_LEAST_SENSITIVITY))

    @property
    def passing_error(self) -> float:
        return math.inf

    def known(self, count: int) -> Examples:
        return self._plain.drawn(count // 2, self.random) + self.lessons.hard.drawn(count, self.random)

    def new(self, law: ControlLaw, pool: Examples, errors: Array, turn: int, progress: Progress) -> Examples:
        if turn % 2:
            return pool[:0]
        vectors = self._near_the_worst(pool, errors, _NEIGHBOURS)
        if turn % TURNS_PER_SWEEP == 0:
            vectors = np.vstack([vectors, self._visited(law)])
        return self._examples(law, vectors, progress)

    def _visited(self, law: ControlLaw) -> Array:
        """States with an active limit in loops from new starts, and from next to costly ones."""
        problem, random, costly = self._problem, self.random, self.lessons.starts
        count = max(scaled_count(problem, _STARTS), _STARTS // 8)
        starts = np.vstack([loop_starts(problem, count, random), sampling.covering(problem, count, random)])
        if len(costly):
            # The latest lessons come first.
            parents = costly[(len(costly) * random.random(count) ** 3).astype(int)]
            starts = np.vstack([starts, sampling.neighbours(problem, parents, random)])
        loops = roll_out(problem, law, starts, _STEPS)
        near = loops.excursion[:-1] <= _FAR_OUT * np.maximum(loops.excursion[0], 1)
        steps, numbers = np.nonzero(near & parametric_qp(problem).is_active(loops.measured))
        # Early moves matter most.
        some = np.argsort((steps + 3) * random.standard_exponential(len(steps)))[: _STATES_PER_START * count]
        return loops.measured[steps[some], numbers[some]]

    def _examples(self, law: ControlLaw, vectors: Array, progress: Progress) -> Examples:
        """Sensitivities shift as the network learns, so their square root is the safer importance."""
        states = self._labels.label(vectors, progress)
        return Examples.of(self._problem, states, np.sqrt(self._sensitivity(law, states)) if len(states) else None)

    def _sensitivity(self, law: ControlLaw, states: Labelled) -> Array:
        """What an error at each state does to the loop from there, for each unit of error and relative to the goal.

        It differs a hundredfold between states. Two loops measure it: one after the true move, and one after a move
        that is a little off, the way that the network's is.
        """
        problem, goal, scale = self._problem, self._goal, self.syllabus.error_scale
        vectors, moves = states.vectors, states.moves
        lower, upper = problem.move_limits(vectors)
        way = (law(vectors) - moves) / scale
        way += ROUNDING * self.random.random(way.shape) * np.where(moves - lower < upper - moves, 1, -1)
        probe = np.clip(moves + _PROBE * scale * way / np.abs(way).max(axis=1, keepdims=True), lower, upper)
        first = [np.vstack([moves, probe])]
        loops = roll_out(
            problem, lambda seen: first.pop() if first else law(seen), np.vstack([vectors, vectors]), _STEPS
        )
        cost, other = np.split(loops.cost, 2)
        harm = np.abs(other - cost) / (cost + TINY) / goal.extra_cost
        if problem.output_limited.any():
            broken, other = np.split(loops.violation.max(axis=0) / limit_sizes(problem), 2)
            harm = np.maximum(harm, np.abs(other - broken).max(axis=1) / goal.allowance)
        size = np.maximum((np.abs(probe - moves) / scale).max(axis=1), _PROBE / 10)
        sensitivity = np.nan_to_num(goal.error_tolerance * harm / size, nan=1.0, posinf=1.0)
        return sensitivity.clip(_LEAST_SENSITIVITY, _MOST_SENSITIVITY)

    def audit(self, law: ControlLaw, suspects: Examples, promising: bool, progress: Progress) -> Marks:
        assert self.loops is not None
        marks, goal = self._largest_error(law, suspects, LIGHT, progress), self._goal
        compared = self.loops.compare(law, progress, at_once=True)
        if compared is None or compared.findings.starts == 0:
            return marks._replace(passed=marks.score <= 1 and not progress.cancelled)
        if compared.badness(goal, _MARGIN).max() <= _WORTH_SEARCHING:
            compared = with_worst_start(self.loops, law, compared, goal, self.lessons.starts, self.random, progress)
        score = float(compared.badness(goal, _MARGIN).max())
        self.learn(starts=compared.starts[np.argsort(-compared.badness(goal))[:20]])
        if score <= _WORTH_SEARCHING:
            self.learn(hard=self._examples(law, np.vstack([self.lessons.starts[:20], self._visited(law)]), progress))
        passed = score <= 1 and not progress.cancelled
        cost, start = compared.findings.worst_relative_cost, compared.findings.worst_start
        return marks._replace(score=score, cost=cost, loop_score=score, passed=passed, worst_start=start)
