"""One attempt of the search: a shape, trained for as long as that looks worthwhile. It can run on any core."""

import math
from dataclasses import dataclass

import numpy as np

from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.assessment.criteria import Goal
from htmpc.common.arrays import Indices
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.networks.facts import ExactFacts
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.training.anchored_trainer import AnchoredTrainer, audit_work, step_work
from htmpc.training.architectures.registry import network_name
from htmpc.training.first_weights import Starter
from htmpc.training.loop_teacher import LoopTeacher
from htmpc.training.lowering import operations
from htmpc.training.records import Checkpoint, Snapshot
from htmpc.training.steps import FULL, LEAN, SHARED, AnchoredWeights
from htmpc.training.teachers import Lessons, Marks, Syllabus, Teacher

NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, InputError)
"""`Network` raises the last for a weight that is not finite."""

_STEPS = 300
_WORTH_MENDING = (2.9, 2.3, 1.9, 1.6)
"""The largest score at which each further cycle is run."""
_HOPELESS, _HOPELESS_LOOP, _NEAR_BY_ITSELF = 8, 60, 12
"""Multiples of what would pass."""
_STARTING_STATES = 12_000
_DEEP = 12


@dataclass(frozen=True)
class Attempt:
    """Starts from `parent`, cut to size, or else from ADMM on `rows`. Training ends at a score of `aim`.

    `effort` scales the steps. With none, the weights are only judged.
    """

    layers: int
    width: int
    form: str
    rows: Indices | None = None
    parent: AnchoredWeights | None = None
    effort: float = 1.0
    aim: float = 1.0
    gives_up: bool = True
    may_share: bool = True

    @property
    def first_damping(self) -> float:
        """Where on its schedule the damping begins. Trained weights start further on, or it would undo them."""
        return 0.2 if self.parent else 0.0

    def steps(self, shared: bool) -> int:
        """Of the first cycle. Few weights need few."""
        return round(self.effort * _STEPS * (0.3 if shared else 0.4 if self.layers == 2 else 1))

    def likely_work(self, problem: Problem, goal: Goal) -> float:
        size = operations(problem, self.layers, self.width, self.form)
        steps = (3.2 if goal.is_for_loop else 1.6) * self.steps(self.form == SHARED)
        return steps * step_work(size, goal) + 3 * audit_work(size, goal)


@dataclass(frozen=True)
class Assignment:
    """An attempt with what the search knows at that time. `number` seeds it.

    The closed loop is measured even where the error is too large, for a score up to `loop_up_to`.
    """

    attempt: Attempt
    number: int
    lessons: Lessons
    loops: ClosedLoopCost | None
    loop_up_to: float = math.inf
    labelled_by: Problem | None = None


@dataclass(frozen=True)
class Candidate:
    """An anchored network has `weights`, and the exact one has `facts`."""

    network: Network
    marks: Marks
    weights: AnchoredWeights | None = None
    facts: ExactFacts | None = None
    history: tuple[Checkpoint, ...] = ()
    effort: float = 0.0
    cut_short: bool = False

    @property
    def size(self) -> tuple[str, int, int]:
        return ("anchored", self.weights.layers, self.weights.width) if self.weights else ("exact", 0, 0)

    @property
    def name(self) -> str:
        return network_name(*self.size)

    @property
    def operations(self) -> int:
        return self.network.multiply_adds


@dataclass(frozen=True)
class Report:
    candidate: Candidate
    learned: Lessons
    work: float


def teacher_for(syllabus: Syllabus, assignment: Assignment) -> Teacher:
    known = syllabus, assignment.loops, assignment.lessons, np.random.default_rng([syllabus.seed, 7, assignment.number])
    if syllabus.goal.is_for_loop:
        return LoopTeacher(*known, assignment.labelled_by or syllabus.problem)
    return Teacher(*known)


def first_weights(teacher: Teacher, attempt: Attempt, progress: Progress) -> AnchoredWeights:
    syllabus, examples, parent = teacher.syllabus, teacher.known(_STARTING_STATES), attempt.parent
    starter = Starter(syllabus.problem, syllabus.error_scale, examples, progress)
    if parent is not None and (attempt.layers > 2 or attempt.layers == parent.layers):
        weights = starter.cut(parent, attempt.layers, attempt.width)
        if weights.shared and attempt.layers < parent.layers:
            weights = starter.better(weights, starter.admm(weights.rows, attempt.layers, SHARED))
        return weights.in_full() if attempt.form == FULL else weights
    rows = attempt.rows if parent is None else parent.rows
    assert rows is not None
    rows = rows[: attempt.width]
    if attempt.may_share and attempt.form == LEAN and attempt.layers >= _DEEP and not syllabus.goal.is_for_loop:
        # Where ADMM comes near by itself, its gains alone are quicker to train, and its matrices repeat.
        shared, near = starter.admm(rows, attempt.layers, SHARED), _NEAR_BY_ITSELF if attempt.effort else 0.5
        if starter.errors(shared, examples).max() <= near * teacher.passing_error:
            return shared
    return starter.admm(rows, attempt.layers, attempt.form)


def try_attempt(syllabus: Syllabus, assignment: Assignment, progress: Progress) -> Report | None:
    """A numerical failure loses this shape alone."""
    try:
        return run_attempt(syllabus, assignment, progress)
    except NUMERICAL_FAILURES:
        return None


def run_attempt(syllabus: Syllabus, assignment: Assignment, progress: Progress) -> Report:
    attempt, teacher = assignment.attempt, teacher_for(syllabus, assignment)
    name = network_name("anchored", attempt.layers, attempt.width)

    def show(network: Network) -> None:
        progress.report("", None, name, Snapshot(name, network, tuple(trainer.history)))

    # Weights that diverge give NaN, and the optimiser refuses that step.
    with np.errstate(all="ignore"):
        start = first_weights(teacher, attempt, progress)
        trainer = AnchoredTrainer(teacher, start, show)
        if syllabus.goal.is_for_loop:
            _train_for_loop(trainer, attempt, start.shared, progress)
        else:
            _train_for_error(trainer, attempt, start.shared, teacher.passing_error, progress)
        if trainer.best.marks.score <= assignment.loop_up_to:
            trainer.add_loop(progress)
        network, (weights, marks) = trainer.best_network(), trainer.best
    cut_short = progress.cancelled and not marks.passed
    candidate = Candidate(network, marks, weights, None, tuple(trainer.history), attempt.effort, cut_short)
    return Report(candidate, teacher.learned, trainer.work)


def _is_done(trainer: AnchoredTrainer, attempt: Attempt, hope: float, progress: Progress) -> bool:
    marks = trainer.best.marks
    return (
        progress.cancelled or not attempt.effort or marks.score > hope or (marks.passed and marks.score <= attempt.aim)
    )


def _train_for_error(
    trainer: AnchoredTrainer, attempt: Attempt, shared: bool, passing: float, progress: Progress
) -> None:
    """One long cycle, and then short ones that mend what each audit finds, while they start near enough."""
    steps, aim = attempt.steps(shared), (0.8 if shared else 0.5) * attempt.aim * passing
    hope = _HOPELESS * passing if attempt.gives_up else math.inf
    trainer.cycle(steps, progress, begin=attempt.first_damping, aim=aim, hope=hope)
    for hope in _WORTH_MENDING:
        if _is_done(trainer, attempt, hope, progress) or trainer.best.marks.passed:
            break
        trainer.cycle(steps // 3, progress, begin=0.5, aim=aim)


def _train_for_loop(trainer: AnchoredTrainer, attempt: Attempt, shared: bool, progress: Progress) -> None:
    """Most loops are easy, so a short cycle comes first. The others gain more from a long one than from many."""
    steps = attempt.steps(shared)
    trainer.cycle(steps // 3, progress, begin=attempt.first_damping)
    if _is_done(trainer, attempt, _HOPELESS_LOOP if attempt.gives_up else math.inf, progress):
        return
    trainer.cycle(round(2.5 * steps), progress, begin=attempt.first_damping)
    for hope in _WORTH_MENDING[1:]:
        if _is_done(trainer, attempt, hope, progress) or trainer.best.marks.passed:
            break
        trainer.cycle(steps // 2, progress, begin=0.5)
