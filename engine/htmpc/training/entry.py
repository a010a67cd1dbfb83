"""`train`: from data to a tested network, for every architecture."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from htmpc.assessment.examiner import Examiner
from htmpc.data import Dataset, Recipe, generate_data
from htmpc.errors import Cancelled, InputError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.limits import random_seed
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.results import Result, Snapshot
from htmpc.reviews import DEFAULT_TOLERANCE
from htmpc.time_limit import TimeLimit
from htmpc.training.settings import (
    DEFAULT_TIME_LIMIT,
    TrainingSettings,
    checked_goals,
    checked_size,
    network_name,
)
from htmpc.worst_case import Labelled

if TYPE_CHECKING:
    from htmpc.training.loop import Trainer

_FIRST_CYCLE = 1000
_STEPS = 7000
_STEPS_FROM_SCRATCH = 15_000
_ROUNDING_LEVEL = 1e-9
_FINAL_TESTS = 3
_STOPPED = "The work was stopped, so the tests of this network were short ones."

# How a time limit is spent. The least and the grace times keep a very short limit from leaving nothing tested.
_DATA_SHARE = 0.2
_TRUE_LOOPS_SHARE = 0.15
_TEST_SHARE = 0.1
_RETEST_MARGIN = 1.2
_LEAST_SECONDS = 1.0
_LEAST_SEARCH_SECONDS = 2.0
_GRACE_SECONDS = 2.0


def train(
    data: Dataset,
    architecture: str = "auto",
    *,
    layers: int | None = None,
    width: int | None = None,
    tolerance: float | None = None,
    settings: TrainingSettings | str = "default",
    time_limit: float | None = None,
    budget: Budget | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Make one network and test it. `ARCHITECTURES` lists the choices.

    `layers` is the paper's zeta. `tolerance` is the largest error that is acceptable: "auto" searches for
    the cheapest network that meets it, by default 0.01 within 200 s, and other architectures are only
    judged by it. `budget` limits "exact". `time_limit` is in seconds, and includes the final test. At that
    limit or on a cancel the best weights so far are kept. A cancel before there are any raises `Cancelled`.
    """
    if not isinstance(data, Dataset):
        raise InputError("train takes the Dataset that generate_data(problem) returns.", "data")
    asked = {"layers": layers, "width": width, "tolerance": tolerance, "time_limit": time_limit, "seed": seed}
    return Order(data.problem, architecture, settings, budget, progress, **asked).carry_out(data)


class Order:
    """The checked arguments of one call. Its time limit runs from the moment that it is made."""

    def __init__(
        self,
        problem: Problem,
        architecture: str,
        settings: TrainingSettings | str,
        budget: Budget | None,
        progress: Progress | None,
        **asked: Any,
    ) -> None:
        self.problem, self.architecture, self.budget = problem, architecture, budget or Budget()
        self.settings = TrainingSettings.named(settings) if isinstance(settings, str) else settings
        self.request = {"architecture": architecture} | {key: item for key, item in asked.items() if item is not None}
        self.layers, self.width = checked_size(problem, architecture, asked["layers"], asked["width"], self.settings)
        self.tolerance, seconds = checked_goals(asked["tolerance"], asked["time_limit"])
        self.seed = random_seed(asked["seed"])
        if architecture == "auto":
            self.tolerance, seconds = self.tolerance or DEFAULT_TOLERANCE, seconds or DEFAULT_TIME_LIMIT
        self.limit = TimeLimit(seconds, progress or Progress())

    def data(self, recipe: Recipe) -> Dataset:
        """As much of the recipe as its share of the time allows."""
        seconds = self.limit.part(_DATA_SHARE, _LEAST_SECONDS / 2).seconds
        time_limit = seconds if math.isfinite(seconds) else None
        return generate_data(self.problem, recipe, time_limit=time_limit, progress=self.limit.progress)

    def carry_out(self, data: Dataset) -> Result:
        self.limit.progress.report("Preparing to train")
        self.limit.progress.check()
        if self.architecture == "exact":
            return _Job(data, self).exact()
        from htmpc.training.workshop import one_thread

        with one_thread():
            job = _Job(data, self)
            return job.auto() if self.architecture == "auto" else job.single()


class _Job:
    def __init__(self, data: Dataset, order: Order) -> None:
        self._data, self._order, self._settings = data, order, order.settings
        self._limit, self._progress = order.limit, order.limit.progress
        self._started = time.monotonic()
        self._examiner = Examiner(data, order.seed, self._limit, _TRUE_LOOPS_SHARE)
        self._loop_seconds = time.monotonic() - self._started
        self._progress.check()

    def _seconds_to_build(self) -> float:
        """What is left, less the final test's share, which is larger if it has closed loops to catch up on."""
        if math.isinf(self._limit.seconds):
            return math.inf
        share = _TEST_SHARE if self._examiner.loops.is_thorough else 3 * _TEST_SHARE
        return max(self._limit.left - share * self._limit.seconds, _LEAST_SECONDS)

    def exact(self) -> Result:
        problem, budget = self._data.problem, self._order.budget
        if math.isfinite(self._limit.seconds):
            budget = replace(budget, seconds=round(self._seconds_to_build(), 1))
        network, facts = exact_network(problem, budget, self._progress)
        size = int(facts["layers"]), int(facts["width"])
        return self._tested("exact", *size, network, network.multiply_adds, Labelled.none(problem), facts=facts)

    def single(self) -> Result:
        from htmpc.training.workshop import Workshop

        order, outer = self._order, self._progress
        size = order.architecture, order.layers, order.width
        name = network_name(*size)
        workshop = Workshop(self._data, self._settings, order.seed, outer)
        workshop.progress = limited = TimeLimit(self._seconds_to_build(), outer).stage()
        trainer = workshop.trainer(*size)
        from_scratch = order.architecture == "htnn" or self._settings.optimizer == "adam"
        total = self._settings.max_steps
        total = (_STEPS_FROM_SCRATCH if from_scratch else _STEPS) if total is None else total

        def show() -> None:
            snapshot = Snapshot(name, trainer.network, tuple(trainer.history))
            outer.report(f"Training {name}", trainer.steps / max(total, 1), f"error {trainer.error:.2g}", snapshot)

        show()
        if trainer.model.parameter_count():
            self._run_cycles(trainer, total, 3 if from_scratch else 1, limited, show)
        stopped, network = limited.cancelled, trainer.network
        known = workshop.validation.hardest(network)
        extra: dict[str, Any] = {"history": tuple(trainer.history), "facts": trainer.finish().facts()}
        return self._tested(*size, network, trainer.model.parameter_count(), known, stopped, **extra)

    def _run_cycles(self, trainer: Trainer, total: int, patience: int, progress: Progress, show: Any) -> None:
        """Stop early after `patience` cycles in a row that gain under 5%. SOAP's cycles double in length."""
        adam = self._settings.optimizer == "adam"
        if self._settings.worst_case and total:
            trainer.challenge(progress)
        idle, planned = 0, 0
        for index in itertools.count():
            steps = min(_FIRST_CYCLE * (2 if adam else 2**index), total - planned)
            if steps <= 0 or idle >= patience or trainer.error <= _ROUNDING_LEVEL or progress.cancelled:
                return
            before, planned = trainer.error, planned + steps
            trainer.cycle(steps, progress, show)
            idle = idle + 1 if trainer.error > 0.95 * before else 0

    def auto(self) -> Result:
        from htmpc.training.auto import AutoSearch
        from htmpc.training.workshop import Workshop

        order, limit = self._order, self._limit
        workshop = Workshop(self._data, self._settings, order.seed, self._progress)
        seconds = max(self._seconds_to_build(), limit.part(0, _LEAST_SEARCH_SECONDS).seconds)
        search = AutoSearch(workshop, order.tolerance or DEFAULT_TOLERANCE, seconds, order.seed, self._progress)
        with contextlib.suppress(Cancelled):
            search.run()
        for tests_left in reversed(range(_FINAL_TESTS)):
            best, before = search.best, limit.spent
            result = self._tested(
                best.architecture,
                int(best.facts.get("layers", best.layers)),
                int(best.facts.get("width", best.width)),
                best.network,
                best.trainer.model.parameter_count() if best.trainer else best.network.multiply_adds,
                workshop.validation.hardest(best.network),
                search.out_of_time,
                history=best.history,
                trials=search.trials,
                facts=best.facts,
            )
            # Another try needs time for another test, with closed loops that the search has not seen.
            spare = limit.left - _RETEST_MARGIN * (limit.spent - before + self._loop_seconds)
            if result.review.meets_goals or not best.passed or not tests_left or self._progress.cancelled or spare <= 0:
                break
            search.overrule(best, result.metrics, self._examiner.loops, spare)
            self._examiner.draw_loops(limit, 0.5)
        return result

    def _tested(
        self,
        architecture: str,
        layers: int,
        width: int,
        network: Network,
        parameters: int,
        known: Labelled,
        stopped: bool = False,
        **extra: Any,
    ) -> Result:
        data, order, cancelled = self._data, self._order, self._progress.cancelled
        limit = TimeLimit(self._limit.left + self._limit.part(0, _GRACE_SECONDS).seconds, self._progress)
        metrics, findings = self._examiner.measure(network, parameters, known, limit)
        result = Result(
            network_name(architecture, layers, width),
            architecture,
            layers,
            width,
            network,
            replace(metrics, seconds=time.monotonic() - self._started),
            self._settings,
            data.recipe,
            stopped=stopped or cancelled or data.stopped,
            tolerance=order.tolerance,
            request=order.request,
            findings=findings,
            **extra,
        )
        return result.with_warnings(*[_STOPPED] * self._progress.cancelled)
