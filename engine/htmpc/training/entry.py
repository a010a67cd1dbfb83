"""`train`: from data to a tested network, for every architecture."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from htmpc.data import Dataset
from htmpc.errors import Cancelled, InputError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.limits import random_seed
from htmpc.networks.model import Network
from htmpc.progress import Progress
from htmpc.results import Metrics, Result, Snapshot
from htmpc.set_point import set_point_warnings
from htmpc.summary import problem_warnings
from htmpc.training.assessment import Examiner
from htmpc.training.settings import (
    DEFAULT_TIME_LIMIT,
    DEFAULT_TOLERANCE,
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
    judged by it. `budget` limits "exact". A cancel or the `time_limit`, in seconds, keeps the best weights
    so far. A cancel before there are any raises `Cancelled`.
    """
    if not isinstance(data, Dataset):
        raise InputError("train takes the Dataset that generate_data(problem) returns.", "data")
    settings = TrainingSettings.named(settings) if isinstance(settings, str) else settings
    asked = {"layers": layers, "width": width, "tolerance": tolerance, "time_limit": time_limit, "seed": seed}
    request = {"architecture": architecture} | {key: value for key, value in asked.items() if value is not None}
    layers, width = checked_size(data.problem, architecture, layers, width, settings)
    tolerance, time_limit = checked_goals(tolerance, time_limit)
    progress = progress or Progress()
    progress.report("Preparing to train")
    progress.check()
    job = _Job(data, settings, random_seed(seed), tolerance, request, progress)
    if architecture == "exact":
        budget = budget or Budget()
        return job.exact(budget if time_limit is None else replace(budget, seconds=time_limit))
    from htmpc.training.workshop import one_thread

    with one_thread():
        if architecture == "auto":
            return job.auto(tolerance or DEFAULT_TOLERANCE, time_limit or DEFAULT_TIME_LIMIT)
        return job.single(architecture, layers, width, time_limit or math.inf)


class _Job:
    def __init__(
        self,
        data: Dataset,
        settings: TrainingSettings,
        seed: int,
        tolerance: float | None,
        request: dict[str, Any],
        progress: Progress,
    ) -> None:
        self._data, self._settings, self._seed = data, settings, seed
        self._tolerance, self._request, self._progress = tolerance, request, progress
        self._examiner = Examiner(data, seed, progress)
        self._started = time.monotonic()

    def exact(self, budget: Budget) -> Result:
        problem = self._data.problem
        network, facts = exact_network(problem, budget, self._progress)
        nothing = Labelled(np.zeros((0, problem.vector_size)), np.zeros((0, problem.n_inputs)))
        metrics = self._examiner.measure(network, network.multiply_adds, nothing, self._progress)
        return self._result("exact", int(facts["layers"]), int(facts["width"]), network, metrics, facts=facts)

    def single(self, architecture: str, layers: int, width: int, seconds: float) -> Result:
        from htmpc.training.workshop import Workshop

        outer, name = self._progress, network_name(architecture, layers, width)
        workshop = Workshop(self._data, self._settings, self._seed, outer)
        trainer = workshop.trainer(architecture, layers, width)
        deadline = time.monotonic() + seconds
        limited = Progress(should_cancel=lambda: outer.cancelled or time.monotonic() > deadline)
        from_scratch = architecture == "htnn" or self._settings.optimizer == "adam"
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
        metrics = self._examiner.measure(network, trainer.model.parameter_count(), known, outer)
        extra = {"history": tuple(trainer.history), "stopped": stopped, "facts": trainer.finish().facts()}
        return self._result(architecture, layers, width, network, metrics, **extra)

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

    def auto(self, tolerance: float, seconds: float) -> Result:
        from htmpc.training.auto import AutoSearch
        from htmpc.training.workshop import Workshop

        self._tolerance, progress = tolerance, self._progress
        workshop = Workshop(self._data, self._settings, self._seed, progress)
        search = AutoSearch(workshop, tolerance, seconds, self._seed, progress)
        with contextlib.suppress(Cancelled):
            search.run()
        for tests_left in reversed(range(_FINAL_TESTS)):
            best = search.best
            network, passed = best.network, best.passed
            parameters = best.trainer.model.parameter_count() if best.trainer else network.multiply_adds
            metrics = self._examiner.measure(network, parameters, workshop.validation.hardest(network), progress)
            settled = metrics.max_error <= tolerance or not passed or not tests_left or progress.cancelled
            if settled or not search.overrule(best, metrics.max_error, metrics.worst_vector):
                break
        return self._result(
            best.architecture,
            int(best.facts.get("layers", best.layers)),
            int(best.facts.get("width", best.width)),
            network,
            metrics,
            history=best.history,
            trials=search.trials,
            facts=best.facts,
            stopped=search.out_of_time or progress.cancelled,
        )

    def _result(
        self, architecture: str, layers: int, width: int, network: Network, metrics: Metrics, **extra: Any
    ) -> Result:
        data, tolerance = self._data, self._tolerance
        warnings = [*set_point_warnings(network)]
        if metrics.worst_relative_cost == math.inf:
            warnings.append("The closed loop runs away from some starts that the true MPC stabilises.")
        if tolerance is not None and metrics.max_error > tolerance:
            advice = "a longer time limit, a smaller domain, a larger R or a looser tolerance"
            warnings.append(
                f"The largest error is {metrics.max_error:.3g}, which is {metrics.max_error / tolerance:.3g} times "
                f"the tolerance of {tolerance:g}. Try {advice if 'trials' in extra else 'the auto architecture'}."
            )
        if self._progress.cancelled:
            warnings.append("The work was stopped, so the search for the largest error was a short one.")
        return Result(
            network_name(architecture, layers, width),
            architecture,
            layers,
            width,
            network,
            replace(metrics, seconds=time.monotonic() - self._started),
            self._settings,
            data.recipe,
            warnings=(*warnings, *data.warnings, *problem_warnings(data.problem)),
            tolerance=tolerance,
            request=self._request,
            **extra,
        )
