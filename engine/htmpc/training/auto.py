"""The search for the network with the fewest operations that meets a tolerance."""

import contextlib
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from htmpc.assessment.closed_loop_cost import ClosedLoopCost
from htmpc.assessment.criteria import EXACT_TOLERANCE, allowance, excess_violation
from htmpc.assessment.records import Metrics
from htmpc.common.limits import MAX_PARAMETERS
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.errors import BudgetExceeded, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.networks.facts import ExactFacts
from htmpc.networks.network import Network
from htmpc.training.anchoring import width_range
from htmpc.training.architectures.registry import network_name
from htmpc.training.context import TrainingContext
from htmpc.training.loop import NUMERICAL_FAILURES, Trainer
from htmpc.training.records import Checkpoint, Snapshot, Trial, Untested

STAGE = "Searching for the cheapest network"
Shape: TypeAlias = tuple[int, int]
"""Layers and width."""
_EXACT_SHAPE = (0, 0)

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
"""Training rarely meets a tolerance below this, so the exact network gets its full budget."""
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
    facts: ExactFacts | None = None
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

    def __init__(
        self, context: TrainingContext, tolerance: float, seconds: float, seed: int, progress: Progress
    ) -> None:
        self._context, self._problem = context, context.problem
        self._tolerance, self._goal = tolerance, _MARGIN * tolerance
        self._seconds, self._outer, self._first_limit = seconds, progress, TimeLimit(seconds, progress)
        self._allow(seconds)
        true_loops_time = self._limit.stage(_TRUE_LOOPS_SHARE, min(seconds / 2, 1.5))
        self._loops = ClosedLoopCost(self._problem, np.random.default_rng([seed, 6]), true_loops_time)
        self._least_width, self._most_width = width_range(self._problem)
        self._candidates: dict[Shape, Candidate] = {}
        self._broken: set[Shape] = set()
        self._timed_out = False

    def _allow(self, seconds: float) -> None:
        self._limit = TimeLimit(seconds, self._outer)
        self._progress = self._limit.stage()

    def chosen(self) -> Untested:
        """The best candidate, with the record of the search."""
        best, hardest = self.best, self._context.validation.hardest(self.best.network)
        if best.facts is not None:
            exact = Untested.exact(best.network, best.facts, hardest)
            return exact._replace(stopped=self._timed_out, trials=self.trials)
        assert best.trainer is not None
        size = best.architecture, best.layers, best.width, best.network, best.trainer.model.parameter_count()
        return Untested(*size, hardest, {}, self._timed_out, best.history, self.trials)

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
            if c.error <= self._goal:
                return 1, c.cost or math.inf, c.network.multiply_adds
            return 2, c.error

        return min(self._candidates.values(), key=rank)

    def run(self) -> None:
        if not self._try(1, self._least_width, cycles=0):
            self._scan_untrained()
            self._try_exact(_FEW_REGIONS)
            self._grow()
            if not self.best.passed and self._tolerance < _BEYOND_TRAINING:
                self._try_exact(Budget().regions)
            if self.best.passed:
                self._shrink()
            else:
                self._polish()
        self._timed_out = self._progress.cancelled

    def resume(self, metrics: Metrics, loops: ClosedLoopCost, seconds: float) -> None:
        """The final test, with these `loops`, failed the best candidate. Use `seconds` to mend it or find another."""
        self._allow(seconds)
        self._loops.include(loops)
        candidate, validation = self.best, self._context.validation
        worst = validation.search.label(np.array([metrics.worst_vector]), Progress())
        validation.found = worst + validation.found
        self._context.pool.add_hard(worst)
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
        self._timed_out = self._progress.cancelled

    def _diagonal(self, layers: int) -> Shape:
        """A shape that looks one step further ahead for each layer."""
        per_step = max(self._most_width / self._problem.horizon, self._least_width)
        return layers, min(round(per_step * (layers + 2)), self._most_width)

    def _work(self, layers: int, width: int) -> int:
        """Multiply-adds, near enough to compare shapes before they are built."""
        n, m = self._problem.vector_size, self._problem.n_inputs
        if layers == 2:
            return width * n + m * (width + n)
        return (2 * layers - 5) * width**2 + (layers - 1) * width * (n + 1) + 2 * m * width

    def _worth_building(self, shape: Shape) -> bool:
        ceiling = min(MAX_PARAMETERS, _OPERATIONS_PER_SECOND * self._seconds)
        ceiling = 0.9 * self.best.network.multiply_adds if self.best.passed else ceiling
        return not self._progress.cancelled and self._work(*shape) < ceiling and shape not in self._broken

    def _scan_untrained(self) -> None:
        """Untrained networks cost little to try, and one that passes is an answer to fall back on."""
        first_third = TimeLimit(self._seconds / 3, self._outer)
        for shape in ((layers, self._most_width) for layers in _GROWTH[2::2]):
            if not self._worth_building(shape) or first_third.left == 0 or self._try(*shape, cycles=0):
                break

    def _grow(self) -> None:
        errors: list[float] = []
        for shape in map(self._diagonal, _GROWTH):
            # A larger shape is a quicker way to the goal than long training.
            cycles = 2 if self._work(*shape) < _SLOW_TO_TRAIN else 1
            if shape not in self._broken and (not self._worth_building(shape) or self._try(*shape, cycles)):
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
        budget = _SHRINK_EFFORT * effort()
        widths = {min(round(self._least_width * 1.25**power), self._most_width) for power in range(40)}
        shapes = [(layers, width) for layers in _DEPTHS for width in sorted(widths)]
        done: set[Shape] = set()
        while effort() < max(budget, _STEPS_PER_OPERATION * self.best.network.multiply_adds):
            failed = [shape for shape in done - self._broken if not self._candidates[shape].passed]
            failed += [shape for shape, c in self._candidates.items() if c.cycles and c.error > 5 * self._goal]
            untried = [
                shape
                for shape in shapes
                if shape not in done
                and self._worth_building(shape)
                and not any(shape[0] <= layers and shape[1] <= width for layers, width in failed)
            ]
            shape = min(untried, key=self._remoteness, default=None)
            if shape is None or self._remoteness(shape) > 1.2:
                return
            done.add(shape)
            self._try(*shape)

    def _remoteness(self, shape: Shape) -> float:
        """How far a shape is from the ideal next try: two thirds of the best's work, and about as deep."""
        best = self.best
        work = abs(math.log(self._work(*shape) / (0.65 * best.network.multiply_adds)))
        return work + 1.5 * abs(math.log(shape[0] / (best.layers if best.trainer else 6)))

    def _polish(self) -> None:
        """Nothing passed: give the time that is left to the most accurate network."""
        for steps in (2500, 2500, 4000, 4000, 6000, 6000, 12_000, 12_000, 24_000):
            candidate = min(self._candidates.values(), key=lambda c: c.score if c.layers > 1 else math.inf)
            if self._progress.cancelled or candidate.trainer is None or candidate.layers < 2:
                break
            self._context.audit(candidate.trainer, self._progress)
            if self._cycle(candidate, steps):
                break
        if self.best.passed:
            self._shrink()

    def _try_exact(self, regions: int) -> None:
        best = self.best
        if best.passed and best.network.multiply_adds < _WORTH_TRYING_EXACT:
            regions = _FEW_REGIONS // 25
        too_large = self._problem.vector_size > _EXACT_DIMENSIONS
        if too_large or _EXACT_SHAPE in self._candidates or self._progress.cancelled:
            return
        self._announce("Exact")
        with contextlib.suppress(BudgetExceeded, SolverError, *NUMERICAL_FAILURES):
            budget = Budget(regions, min(self._seconds / 4, max(self._limit.left, 0.01)), 700)
            network, facts = exact_network(self._problem, budget, self._outer)
            error = self._context.validation.errors(network)[1]
            if error <= EXACT_TOLERANCE:
                exact = self._candidates[_EXACT_SHAPE] = Candidate("exact", *_EXACT_SHAPE, network, error, None, facts)
                exact.passed = error <= self._tolerance and self._holds_the_loop(exact)

    def _try(self, layers: int, width: int, cycles: int = len(_CYCLES)) -> bool:
        """Train a shape for as long as that looks worthwhile, up to that many cycles."""
        if (layers, width) not in self._candidates:
            self._announce(network_name("anchored", layers, width))
            try:
                trainer = self._context.trainer("anchored", layers, width, self._progress)
            except NUMERICAL_FAILURES:
                if not self._candidates:
                    raise
                self._broken.add((layers, width))
                return False
            trainer.challenge(self._progress)
            untrained = Candidate("anchored", layers, width, trainer.network, trainer.error, trainer)
            self._candidates[layers, width] = untrained
            self._validate(untrained)
        candidate = self._candidates[layers, width]
        before = math.inf
        for steps, promising in _CYCLES[candidate.cycles : cycles]:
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
        self._validate(candidate)
        return candidate.passed

    def _validate(self, candidate: Candidate) -> None:
        """To pass is to meet the goal under a thorough search, and to cost little more in closed loop."""
        trainer = candidate.trainer
        assert trainer is not None
        if trainer.error <= self._goal:
            self._context.audit(trainer, self._progress)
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
        compared = self._loops.compare(candidate.network, self._progress)
        if compared is None or compared.findings.starts == 0:
            # With no loop to go by, only the error can choose, and the review will say so.
            return not self._progress.cancelled
        found, allowed = compared.findings, 1 + _MARGIN * allowance(self._tolerance) / 2
        held = found.worst_relative_cost <= allowed and not found.restless
        if self._problem.output_limited.any():
            held &= excess_violation(self._problem, found)[1] <= allowance(self._tolerance)
        if self._progress.cancelled and held:
            return False
        candidate.cost = found.worst_relative_cost
        if not held:
            costly = self._loops.costly_states(candidate.network, compared, allowed, self._progress)
            self._context.learn_beyond(costly, self._progress)
        return held

    def _announce(self, name: str, snapshot: Snapshot | None = None) -> None:
        message = f"trying {name}"
        if self._candidates and self.best.passed:
            message += f"; {self.best.name} passes"
        self._outer.report(STAGE, min(self._first_limit.spent / self._seconds, 1), message, snapshot)
