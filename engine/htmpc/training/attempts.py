"""One attempt of the search: a shape, trained for as long as that looks worthwhile. It can run on any core."""

import math
from dataclasses import dataclass

import numpy as np

from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.common.arrays import Indices
from htmpc.common.progress import Progress
from htmpc.networks.facts import ExactFacts
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.training.anchored_trainer import AnchoredTrainer, audit_work, step_work
from htmpc.training.architectures.registry import network_name
from htmpc.training.first_weights import Starter
from htmpc.training.gauss_newton import T
from htmpc.training.lowering import operations
from htmpc.training.records import Checkpoint, Snapshot
from htmpc.training.steps import FULL, LEAN, SHARED, AnchoredWeights
from htmpc.training.teachers import Lessons, LoopTeacher, Marks, Syllabus, Teacher

T.update(steps=300,warm=.2,mends=4,near=2.5,sharing=12)
_STARTING_STATES = 4000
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

    def steps(self, shared: bool) -> int:
        """Of the first cycle. Few weights need few."""
        return round(self.effort * T['steps'] * (0.4 if shared or self.layers == 2 else 1))

    def likely_work(self, problem: Problem) -> float:
        size = operations(problem, self.layers, self.width, self.form)
        return 1.6 * self.steps(self.form == SHARED) * step_work(size) + 3 * audit_work(size)


@dataclass(frozen=True)
class Assignment:
    """An attempt with what the search knows at that time. `number` seeds it.

    With `wants_loop`, the closed loop is measured even if the error is too large.
    """

    attempt: Attempt
    number: int
    lessons: Lessons
    loops: ClosedLoopCost | None
    wants_loop: bool = True


@dataclass(frozen=True)
class Candidate:
    """An anchored network has `weights`, and the exact one has `facts`."""

    network: Network
    marks: Marks
    weights: AnchoredWeights | None = None
    facts: ExactFacts | None = None
    history: tuple[Checkpoint, ...] = ()
    effort: float = 0.0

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
    kind = LoopTeacher if syllabus.goal.is_for_loop else Teacher
    return kind(syllabus, assignment.loops, assignment.lessons, np.random.default_rng([syllabus.seed, 7, assignment.number]))


def first_weights(teacher: Teacher, attempt: Attempt, progress: Progress) -> AnchoredWeights:
    examples = teacher.known(_STARTING_STATES)
    starter, parent = Starter(teacher.syllabus.problem, teacher.syllabus.error_scale, examples, progress), attempt.parent
    if parent is not None and (attempt.layers > 2 or attempt.layers == parent.layers):
        weights = starter.cut(parent, attempt.layers, attempt.width)
        return weights.in_full() if attempt.form == FULL else weights
    rows = (attempt.rows if parent is None else parent.rows)[: attempt.width]  # type: ignore[index]
    if attempt.may_share and attempt.form == LEAN and attempt.layers >= _DEEP and not teacher.syllabus.goal.is_for_loop:
        # Where ADMM comes near by itself, its gains alone are quicker to train, and its matrices repeat.
        shared = starter.admm(rows, attempt.layers, SHARED)
        if starter.errors(shared, examples).max() <= T['sharing'] * teacher.passing_error:
            return shared
    return starter.admm(rows, attempt.layers, attempt.form)


def run_attempt(syllabus: Syllabus, assignment: Assignment, progress: Progress) -> Report:
    attempt, teacher = assignment.attempt, teacher_for(syllabus, assignment)
    name = network_name("anchored", attempt.layers, attempt.width)

    def show(network: Network) -> None:
        progress.report("", None, name, Snapshot(name, network, tuple(trainer.history)))

    # Weights that diverge give NaN, and the optimiser refuses that step.
    with np.errstate(all="ignore"):
        start = first_weights(teacher, attempt, progress)
        trainer = AnchoredTrainer(teacher, start, show)
        _train(trainer, attempt, start, teacher.passing_error, progress)
        if assignment.wants_loop:
            trainer.add_loop(progress)
        network, (weights, marks) = trainer.best_network(), trainer.best
    candidate = Candidate(network, marks, weights, None, tuple(trainer.history), attempt.effort)
    return Report(candidate, teacher.learned, trainer.work)


def _train(trainer: AnchoredTrainer, attempt: Attempt, start: AnchoredWeights, passing: float, progress: Progress) -> None:
    """One long cycle, and then short ones that mend what each audit finds."""
    steps = attempt.steps(start.shared)
    aim = T['easy'] * attempt.aim * passing if math.isfinite(passing) else 0.0
    hope = T['hope'] * passing if attempt.gives_up else math.inf
    trainer.cycle(steps, progress, begin=T['warm'] if attempt.parent else 0.0, aim=aim, hope=hope)
    for mend in range(T['mends'] if steps and start.steps else 0):
        marks = trainer.best.marks
        # Each further cycle has to start nearer to the goal.
        too_far = marks.score > 1 + (T['near'] - 1) * (1 if math.isfinite(passing) else 3) * 0.7**mend
        if progress.cancelled or too_far or (marks.passed and (marks.score <= attempt.aim or mend)):
            break
        trainer.cycle(steps // 3, progress, begin=0.5, aim=aim)
