"""Trains one anchored network of a given size with Gauss-Newton."""

import numpy as np

from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.common.progress import Progress
from htmpc.common.tolerances import SINGLE_EPSILON
from htmpc.networks.network import Network
from htmpc.training.anchored_trainer import AnchoredTrainer
from htmpc.training.anchoring import rows_in_time_order
from htmpc.training.architectures.registry import network_name
from htmpc.training.attempts import Assignment, Attempt, first_weights, teacher_for
from htmpc.training.loop_teacher import with_longer_horizon
from htmpc.training.records import Snapshot, Untested
from htmpc.training.shapes import best_form
from htmpc.training.teachers import Lessons, Syllabus

_FIRST_CYCLE, _STEPS = 200, 1400
_LEAST_GAIN = 0.95
"""A cycle is idle unless it brings the score below this share of what it was."""
_ONLY_ROUNDING = 10 * SINGLE_EPSILON


def train_anchored(syllabus: Syllabus, layers: int, width: int, max_steps: int | None, progress: Progress) -> Untested:
    """Cycles double in length, and an idle one is the last. A cancel keeps the best weights so far."""
    problem, name = syllabus.problem, network_name("anchored", layers, width)
    total = _STEPS if max_steps is None else max_steps
    loops = labelled_by = None
    if syllabus.goal.is_for_loop:
        loops = ClosedLoopCost(problem, np.random.default_rng([syllabus.seed, 6]), progress)
        labelled_by = with_longer_horizon(problem, syllabus.goal, loops, progress)
    attempt = Attempt(layers, width, best_form(problem, width), rows_in_time_order(problem), may_share=total == 0)
    teacher = teacher_for(syllabus, Assignment(attempt, 0, Lessons.none(syllabus), loops, labelled_by=labelled_by))

    def show(network: Network) -> None:
        message = f"error {trainer.history[-1].validation_max:.2g}"
        snapshot = Snapshot(name, network, tuple(trainer.history))
        progress.report(f"Training {name}", trainer.steps / max(total, 1), message, snapshot)

    with np.errstate(all="ignore"):
        trainer = AnchoredTrainer(teacher, first_weights(teacher, attempt, progress), show)
        # The start stays in the running, so that the result is never worse than it.
        trainer.audit(progress)
        network = trainer.best_network()
        length = _FIRST_CYCLE
        while layers > 1 and trainer.steps < total and trainer.best.marks.error > _ONLY_ROUNDING:
            before, first = trainer.best, trainer.steps == 0
            if progress.cancelled:
                break
            trainer.cycle(min(length, total - trainer.steps), progress, begin=0.0 if first else 0.2)
            network = trainer.best_network()
            if not first and trainer.best.marks.score > _LEAST_GAIN * before.marks.score:
                break
            length *= 2
    weights, marks = trainer.best
    made = network, weights.parameter_count, marks.worst
    return Untested(
        "anchored", layers, width, *made, {}, progress.cancelled, tuple(trainer.history), (), marks.worst_start
    )
