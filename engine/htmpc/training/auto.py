"""The search for the network with the fewest operations that meets a tolerance."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from htmpc import reviews
from htmpc.assessment.closed_loop import ClosedLoopTest
from htmpc.assessment.records import Metrics
from htmpc.errors import BudgetExceeded, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.limits import MAX_PARAMETERS
from htmpc.networks.model import Network
from htmpc.progress import Progress
from htmpc.results import Checkpoint, Snapshot, Trial
from htmpc.time_limit import TimeLimit
from htmpc.training.anchoring import width_range
from htmpc.training.loop import NUMERICAL_FAILURES, Trainer
from htmpc.training.settings import network_name
from htmpc.training.workshop import Workshop

STAGE = "Searching for the cheapest network"

_MARGIN = 0.85
"""Validation must beat the tolerance by this much, since the final test searches anew."""

_CYCLES = ((800, math.inf), (2500, 5.0), (6000, 2.0), (12_000, 1.3))
"""A cycle's steps, and how many times the goal the error may be for that cycle to be worth running."""

_GROWTH = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_DEPTHS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)
_SLOW_TO_TRAIN = 15_000
_SHRINK_EFFORT = 2
_WORTH_TRYING_EXACT = 1000
_EXACT_DIMENSIONS = 6
_FEW_REGIONS = 2500
_BEYOND_TRAINING = 1e-3
_STEPS_PER_OPERATION = 15
_TRUE_LOOPS_SHARE = 0.15
_OPERATIONS_PER_SECOND = 15_000
"""For each second of the limit. Building and testing a larger network cannot be interrupted soon enough."""


@dataclass
class Candidate:
    architecture: str
    layers: int
    width: int
    network: Network
    error: float
    trainer: Trainer | None = None
    facts: dict[str, float] = field(default_factory=dict)
    passed: bool = False
    cycles: int = 0
    cost: float | None = None

    @property
    def name(self) -> str:
        return network_name(self.architecture, self.layers, self.width)

    @property
    def score(self) -> float:
        return self.trainer.score if self.trainer else self.error

    @property
    def history(self) -> tuple[Checkpoint, ...]:
        return tuple(self.trainer.history) if self.trainer else ()


class AutoSearch:
    """Grows an anchored network until one passes, and then tries cheaper shapes near the best.

    The path depends on errors and step counts, so it repeats unless the time limit cuts it short.
    """

    def __init__(self, workshop: Workshop, tolerance: float, seconds: float, seed: int, progress: Progress) -> None:
        self._workshop, self._problem = workshop, workshop.problem
        self._tolerance, self._goal = tolerance, _MARGIN * tolerance
        self._seconds, self._started = seconds, time.monotonic()
        self._deadline = self._started + seconds
        self._outer = progress
        self._progress = Progress(should_cancel=lambda: progress.cancelled or time.monotonic() > self._deadline)
        workshop.progress = self._progress
        true_loops_time = TimeLimit(seconds, progress).stage(_TRUE_LOOPS_SHARE, min(seconds / 2, 1.5))
        self._loops = ClosedLoopTest(self._problem, np.random.default_rng([seed, 6]), true_loops_time)
        self._least_width, self._most_width = width_range(self._problem)
        self._candidates: dict[tuple[int, int], Candidate] = {}
        self._broken: set[tuple[int, int]] = set()
        self.out_of_time = False

    @property
    def trials(self) -> tuple[Trial, ...]:
        return tuple(
            Trial(c.architecture, c.layers, c.width, c.network.multiply_adds, c.error, c.passed, c.cost)
            for c in self._candidates.values()
        )

    @property
    def best(self) -> Candidate:
        """The cheapest that passed, or else the best in closed loop that is accurate enough, or the most accurate."""

        def rank(c: Candidate) -> tuple[float, ...]:
            if c.passed:
                return 0, c.network.multiply_adds
            return (1, c.cost or math.inf, c.network.multiply_adds) if c.error <= self._goal else (2, c.error)

        return min(self._candidates.values(), key=rank)

    def run(self) -> None:
        if not self._try(1, self._least_width, train=False):
            self._scan_untrained()
            self._try_exact(_FEW_REGIONS)
            self._grow()
            if not self.best.passed and self._tolerance < _BEYOND_TRAINING:
                self._try_exact(Budget().regions)
            self._shrink() if self.best.passed else self._polish()
        self.out_of_time = self._progress.cancelled

    def overrule(self, candidate: Candidate, metrics: Metrics, loops: ClosedLoopTest, seconds: float) -> None:
        """The final test, with these `loops`, failed this candidate. Use `seconds` to mend it or find another."""
        self._deadline = time.monotonic() + seconds
        self._loops.include(loops)
        validation = self._workshop.validation
        worst = validation.judge.label(np.array([metrics.worst_vector]), Progress())
        validation.found = worst + validation.found
        self._workshop.learn_from(worst)
        candidate.passed, candidate.error = False, metrics.max_error
        self._holds_the_loop(candidate)
        if candidate.trainer is not None and candidate.layers > 1:
            candidate.trainer.rank()
            self._cycle(candidate, _CYCLES[1][0])
        # Those that passed before have not met the new starts.
        while (other := self.best).passed and other is not candidate and not self._progress.cancelled:
            if self._holds_the_loop(other):
                break
            other.passed = False
        if not self.best.passed:
            self._grow()
        self.out_of_time = self._progress.cancelled

    def _diagonal(self, layers: int) -> tuple[int, int]:
        """A shape that looks one step further ahead for each layer."""
        per_step = max(self._most_width / self._problem.horizon, self._least_width)
        return layers, min(round(per_step * (layers + 2)), self._most_width)

    def _work(self, layers: int, width: int) -> int:
        """Multiply-adds, near enough to compare shapes before they are built."""
        n, m = self._problem.vector_size, self._problem.n_inputs
        if layers == 2:
            return width * n + m * (width + n)
        return (2 * layers - 5) * width**2 + (layers - 1) * width * (n + 1) + 2 * m * width

    def _worth_building(self, shape: tuple[int, int]) -> bool:
        ceiling = min(MAX_PARAMETERS, _OPERATIONS_PER_SECOND * self._seconds)
        ceiling = 0.9 * self.best.network.multiply_adds if self.best.passed else ceiling
        return not self._progress.cancelled and self._work(*shape) < ceiling and shape not in self._broken

    def _scan_untrained(self) -> None:
        """Untrained networks cost little to try, and one that passes is an answer to fall back on."""
        soon = time.monotonic() + self._seconds / 3
        for shape in ((layers, self._most_width) for layers in _GROWTH[2::2]):
            if not self._worth_building(shape) or time.monotonic() > soon or self._try(*shape, train=False):
                break

    def _grow(self) -> None:
        errors: list[float] = []
        for shape in map(self._diagonal, _GROWTH):
            if shape not in self._broken and (not self._worth_building(shape) or self._try(*shape, eager=False)):
                return
            if shape in self._broken:
                continue
            errors.append(self._candidates[shape].error)
            # Past this depth training is slow, so growth has to pay well.
            if shape[0] >= 16 and errors[-1] > 0.6 * min(errors[:-1], default=math.inf):
                return

    def _shrink(self) -> None:
        def effort() -> int:
            return sum(c.trainer.steps for c in self._candidates.values() if c.trainer)

        # The less there is left to save, the less effort it is worth.
        allowance = _SHRINK_EFFORT * effort()
        widths = {min(round(self._least_width * 1.25**power), self._most_width) for power in range(40)}
        shapes = [(layers, width) for layers in _DEPTHS for width in sorted(widths)]
        done: set[tuple[int, int]] = set()
        while effort() < max(allowance, _STEPS_PER_OPERATION * self.best.network.multiply_adds):
            failed = [shape for shape in done - self._broken if not self._candidates[shape].passed]
            failed += [shape for shape, c in self._candidates.items() if c.cycles and c.error > 5 * self._goal]
            open_ = [
                shape
                for shape in shapes
                if shape not in done
                and self._worth_building(shape)
                and not any(shape[0] <= layers and shape[1] <= width for layers, width in failed)
            ]
            shape = min(open_, key=self._remoteness(), default=None)
            if shape is None or self._remoteness()(shape) > 1.2:
                return
            done.add(shape)
            self._try(*shape)

    def _remoteness(self) -> Callable[[tuple[int, int]], float]:
        """How far a shape is from the ideal next try: two thirds of the best's work, and about as deep."""
        best = self.best
        depth = best.layers if best.trainer else 6

        def distance(shape: tuple[int, int]) -> float:
            work = abs(math.log(self._work(*shape) / (0.65 * best.network.multiply_adds)))
            return work + 1.5 * abs(math.log(shape[0] / depth))

        return distance

    def _polish(self) -> None:
        """Nothing passed: give the time that is left to the most accurate network."""
        for steps in (2500, 2500, 4000, 4000, 6000, 6000, 12_000, 12_000, 24_000):
            candidate = min(self._candidates.values(), key=lambda c: c.score if c.layers > 1 else math.inf)
            if self._progress.cancelled or candidate.trainer is None or candidate.layers < 2:
                break
            self._workshop.audit(candidate.trainer, self._progress)
            if self._cycle(candidate, steps):
                break
        if self.best.passed:
            self._shrink()

    def _try_exact(self, regions: int) -> None:
        best = self.best
        if best.passed and best.network.multiply_adds < _WORTH_TRYING_EXACT:
            regions = _FEW_REGIONS // 25
        if self._problem.vector_size > _EXACT_DIMENSIONS or (0, 0) in self._candidates or self._progress.cancelled:
            return
        self._announce("Exact")
        with contextlib.suppress(BudgetExceeded, SolverError, *NUMERICAL_FAILURES):
            budget = Budget(regions, min(self._seconds / 4, max(self._deadline - time.monotonic(), 0.01)), 700)
            network, facts = exact_network(self._problem, budget, self._outer)
            error = self._workshop.validation.errors(network)[1]
            if error <= reviews.EXACT_TOLERANCE:
                exact = self._candidates[0, 0] = Candidate("exact", 0, 0, network, error, None, facts)
                exact.passed = error <= self._tolerance and self._holds_the_loop(exact)

    def _try(self, layers: int, width: int, *, train: bool = True, eager: bool = True) -> bool:
        """Train a shape for as long as that looks worthwhile. A larger one is the quicker way unless `eager`."""
        if (layers, width) not in self._candidates:
            self._announce(network_name("anchored", layers, width))
            try:
                trainer = self._workshop.trainer("anchored", layers, width)
            except NUMERICAL_FAILURES:
                if not self._candidates:
                    raise
                self._broken.add((layers, width))
                return False
            trainer.challenge(self._progress)
            self._candidates[layers, width] = Candidate(
                "anchored", layers, width, trainer.network, trainer.error, trainer
            )
            self._judge(self._candidates[layers, width])
        candidate = self._candidates[layers, width]
        before = math.inf
        cycles = len(_CYCLES) if eager else 2 if self._work(layers, width) < _SLOW_TO_TRAIN else 1
        for steps, promising in _CYCLES[candidate.cycles : cycles] if train else ():
            stalled = candidate.score > 0.85 * before and candidate.cycles > 1
            # A shallow network has little left to gain after its first cycle.
            hopeless = candidate.error > self._goal * promising ** min((layers - 1) / 5, 1)
            if candidate.passed or stalled or hopeless or self._progress.cancelled:
                break
            before = candidate.score
            self._cycle(candidate, steps)
        return candidate.passed

    def _cycle(self, candidate: Candidate, steps: int) -> bool:
        trainer = candidate.trainer
        assert trainer is not None

        def show() -> None:
            self._announce(candidate.name, Snapshot(candidate.name, trainer.network, candidate.history, self.trials))

        trainer.cycle(steps, self._progress, show)
        candidate.cycles += 1
        self._judge(candidate)
        return candidate.passed

    def _judge(self, candidate: Candidate) -> None:
        """To pass is to meet the goal under a thorough search, and to cost little more in closed loop."""
        trainer = candidate.trainer
        assert trainer is not None
        if trainer.error <= self._goal:
            self._workshop.audit(trainer, self._progress)
        if self._progress.cancelled and candidate.cycles:
            # Weights that no search has challenged look better than they are, so they do not count.
            return
        candidate.network, candidate.error, candidate.cost = trainer.network, trainer.error, None
        if trainer.error <= self._goal and not self._progress.cancelled:
            candidate.passed = self._holds_the_loop(candidate)
            trainer.rank()
        self._announce(candidate.name, Snapshot(candidate.name, candidate.network, candidate.history, self.trials))

    def _holds_the_loop(self, candidate: Candidate) -> bool:
        """Loops leave the domain, where a small error on it promises nothing. Their states are trained on."""
        goal, found = reviews.Goal(self._tolerance), self._loops.findings(candidate.network, self._progress)
        if found is None or found.starts == 0:
            # With no loop to go by, only the error can choose, and the review will say so.
            return not self._progress.cancelled
        allowed = 1 + _MARGIN * goal.allowance / 2
        held = found.worst_relative_cost <= allowed and not found.restless
        if self._problem.output_limited.any():
            held &= reviews.excess_violation(self._problem, found)[1] <= goal.allowance
        if self._progress.cancelled and held:
            return False
        candidate.cost = found.worst_relative_cost
        if not held:
            costly = self._loops.costly_states(candidate.network, allowed, self._progress)
            self._workshop.learn_beyond(costly, self._progress)
        return held

    def _announce(self, name: str, snapshot: Snapshot | None = None) -> None:
        message = f"trying {name}"
        if self._candidates and self.best.passed:
            message += f"; {self.best.name} passes"
        self._outer.report(STAGE, min((time.monotonic() - self._started) / self._seconds, 1), message, snapshot)
