"""Trains one anchored network with Gauss-Newton, in cycles that each end with an audit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from htmpc.assessment.criteria import Goal
from htmpc.certificates.slope_bounds import fast_lipschitz_bound
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.networks.network import Network
from htmpc.training.anchoring import Anchor
from htmpc.training.gauss_newton import GaussNewton
from htmpc.training.lowering import anchored_network, operations
from htmpc.training.records import Checkpoint
from htmpc.training.steps import AnchoredWeights
from htmpc.training.teachers import Marks, Teacher
from htmpc.training.unrolled import Unrolled

_KNOWN, _ARCHIVED = 200, 400
"""Old states that each top-up offers again, as they may have turned hard."""
_FIRST_STATES = 5000
_DEAR_STEPS = (4000, 10_000)
_ARCHIVE = 20_000
_SUSPECTS = 200
_WORK_BETWEEN_CHECKPOINTS = 0.08
"""For each layer. It keeps their cost to a twentieth."""
_LAST_WORDS = 0.3
"""Seconds to judge weights that a cancel caught in training."""


def step_work(operations: int, goal: Goal) -> float:
    """In seconds of a nominal core. Work is counted and not timed, so that a search that goes by it repeats."""
    return (0.003 + operations / 900_000) * (1.6 if goal.is_for_loop else 1)


def audit_work(operations: int, goal: Goal) -> float:
    return (0.3 + operations / 50_000) * (1.5 if goal.is_for_loop else 1)


class Finalist(NamedTuple):
    weights: AnchoredWeights
    marks: Marks

    @property
    def rank(self) -> tuple[bool, float]:
        """Once the error is small enough, the closed loop decides."""
        marks = self.marks
        return not marks.passed, marks.score if marks.passed or marks.score > 1 else 1 - 1 / (1 + marks.loop_score)


class AnchoredTrainer:
    """`show` takes the network of each checkpoint."""

    def __init__(self, teacher: Teacher, start: AnchoredWeights, show: Callable[[Network], None]) -> None:
        syllabus = teacher.syllabus
        self._teacher, self._problem, self._show = teacher, syllabus.problem, show
        self._anchor = Anchor(self._problem, start.rows)
        self._model = Unrolled(self._anchor, start)
        self._optimiser = GaussNewton(self._model, syllabus.to_error, teacher.known(_FIRST_STATES), teacher.random)
        self._archive = syllabus.training[:0]
        self._operations = operations(self._problem, start.layers, start.width, start.form)
        self.steps, self.work = 0, 0.0
        self._checkpoint_due = _WORK_BETWEEN_CHECKPOINTS * start.layers / 2
        self.history: list[Checkpoint] = []
        self._best: Finalist | None = None

    @property
    def best(self) -> Finalist:
        """There is one after the first audit."""
        assert self._best is not None
        return self._best

    @property
    def pool_error(self) -> float:
        return float(self._optimiser.errors.max())

    def cycle(
        self, steps: int, progress: Progress, *, begin: float = 0.0, aim: float = 0.0, hope: float = math.inf
    ) -> None:
        """From `begin` to the end of the damping's schedule.

        It ends early once the pool's error is below `aim`, or if that is still above `hope` after a third of the steps.
        """
        # Where steps are dear, new states are cheap beside them, and are what a large network lacks most.
        optimiser, every = self._optimiser, 3 - sum(self._operations > size for size in _DEAR_STEPS)
        for step in range(steps if len(optimiser.flat) else 0):
            if progress.cancelled:
                break
            if step % every == 0:
                self._top_up(step // every, progress)
                if step % (4 * every) == 0 and step and self.pool_error < aim:
                    break
            if step == steps // 3 and self.pool_error > hope:
                break
            optimiser.step(begin + (1 - begin) * step / steps)
            self.steps += 1
            self.work += step_work(self._operations, self._teacher.syllabus.goal)
            if self.work > self._checkpoint_due:
                self._checkpoint(self._model.weights(optimiser.average))
        self.audit(progress)

    def _top_up(self, turn: int, progress: Progress) -> None:
        optimiser, teacher = self._optimiser, self._teacher
        new = teacher.new(self._model.law(optimiser.flat), optimiser.pool, optimiser.errors, turn, progress)
        if not len(new):
            return
        old = teacher.known(_KNOWN) + self._archive.drawn(_ARCHIVED, teacher.random)
        errors = optimiser.offer(new + old)[: len(new)]
        self._archive = (new[np.argsort(-errors)[: len(new) // 3]] + self._archive)[:_ARCHIVE]

    def audit(self, progress: Progress) -> None:
        """Judges the latest weights, their average or the first ones, whichever are best, and goes on from those."""
        optimiser, teacher, stopped = self._optimiser, self._teacher, progress.cancelled
        optimiser.offer(self._archive + teacher.lessons.hard)
        for other in (optimiser.average, self._model.flat(self._model.shape)) if self.steps else ():
            if np.abs(optimiser.residuals(other, optimiser.pool)).max() < self.pool_error:
                optimiser.restart(other)
        weights, law = self._model.weights(optimiser.flat), self._exact_law(optimiser.flat)
        suspects = optimiser.pool[np.argsort(-optimiser.errors)[:_SUSPECTS]]
        promising = self.pool_error <= teacher.passing_error and not stopped
        marks = teacher.audit(law, suspects, promising, self._allowed(progress))
        if progress.cancelled:
            marks = marks._replace(passed=False)
        searches = 2 if marks.score <= 1 else 1 if promising else 0.3
        self.work += searches * audit_work(self._operations, teacher.syllabus.goal)
        optimiser.offer(teacher.learned.hard + teacher.learned.beyond)
        if self._best is not None and not teacher.syllabus.goal.is_for_loop:
            self._best = self._challenged(self._best, marks)
        # Weights that no full audit has challenged look better than they are.
        if self._best is None or not progress.cancelled or marks.score < self._best.marks.score / 2:
            self._best = min(filter(None, (Finalist(weights, marks), self._best)), key=lambda one: one.rank)

    def _challenged(self, old: Finalist, new: Marks) -> Finalist:
        """Older weights meet the state at which the new ones are worst."""
        moves = self._exact_law(self._model.flat(old.weights))(new.worst.vectors)
        error = float((np.abs(moves - new.worst.moves) / self._teacher.syllabus.error_scale).max())
        if not error > old.marks.error:
            return old
        score = error / self._teacher.passing_error
        passed = old.marks.passed and score <= 1
        return old._replace(marks=old.marks._replace(error=error, worst=new.worst, score=score, passed=passed))

    def add_loop(self, progress: Progress) -> None:
        """Measures the closed loop of the best weights, even though their error is too large."""
        weights, marks = self.best
        if marks.cost is None and not marks.passed:
            marks = self._teacher.with_loops(self._exact_law(self._model.flat(weights)), marks, self._allowed(progress))
            self._best, self.work = Finalist(weights, marks._replace(passed=False)), self.work + 0.1

    def best_network(self) -> Network:
        """It is also put on the training curve."""
        return self._checkpoint(self.best.weights, self.best.marks.error)

    def _allowed(self, progress: Progress) -> Progress:
        return TimeLimit(_LAST_WORDS / 2, Progress()).stage() if progress.cancelled else progress

    def _exact_law(self, flat: Array) -> ControlLaw:
        return Unrolled(self._anchor, self._model.shape, np.float64).law(flat.astype(float))

    def _checkpoint(self, weights: AnchoredWeights, found: float | None = None) -> Network:
        syllabus, optimiser, flat = self._teacher.syllabus, self._optimiser, self._model.flat(weights)
        network = anchored_network(self._problem, weights, tidy=found is not None)
        training = optimiser.residuals(flat, syllabus.training[:1000])
        validation = syllabus.validation[:2000]
        gaps = (self._model.law(flat)(validation.vectors) - validation.moves) / syllabus.error_scale
        known = np.abs(optimiser.residuals(flat, optimiser.pool)).max() if found is None else found
        largest = float(max(np.abs(gaps).max(), known))
        train_rms, rms = (float(np.sqrt(np.mean(np.square(part, dtype=float)))) for part in (training, gaps))
        self.history.append(Checkpoint(self.steps, train_rms, rms, largest, fast_lipschitz_bound(network)))
        self._checkpoint_due = self.work + _WORK_BETWEEN_CHECKPOINTS * weights.layers
        self._show(network)
        return network
