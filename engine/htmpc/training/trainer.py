"""The one trainer on hard examples. It works in cycles that each end with a validation, for any kind of network."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from htmpc.assessment.labels import Labelled
from htmpc.certificates.slope_bounds import fast_lipschitz_bound
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.networks.network import Network
from htmpc.training.examples import Examples
from htmpc.training.oracle import TURNS_PER_SWEEP, Oracle, with_grace
from htmpc.training.records import Checkpoint
from htmpc.training.setup import ValidationMetrics

Weights = TypeVar("Weights")
NUMERICAL_FAILURES = (ArithmeticError, np.linalg.LinAlgError, InputError)
"""`Network` raises the last for a weight that is not finite."""

_LABELLED, _ARCHIVED, _ARCHIVE = 200, 400, 20_000
"""Old states that each turn offers again, as they may have turned hard, and how many are kept for that."""
_SUSPECTS = 200
"""The worst states of the pool, from which a validation's search starts too."""


class Learner(ABC, Generic[Weights]):
    """A network with its optimiser, and the `pool` of hard states that it learns from.

    Each turn brings `turn_size` times the usual count of new states. With none, nothing is searched for.
    """

    pool: Examples
    parameters: int
    steps_per_turn: int
    steps_per_checkpoint: int
    turn_size = 1

    @property
    @abstractmethod
    def errors(self) -> Array:
        """At each state of the pool."""

    @abstractmethod
    def offer(self, new: Examples) -> Array:
        """Gives their errors. The pool keeps mostly hard states, and some that may turn hard again."""

    @abstractmethod
    def step(self, number: int, done: float) -> None:
        """`number` counts within the cycle, and `done` goes up to 1 over it."""

    @abstractmethod
    def weights(self) -> Weights:
        """For a checkpoint. Raises one of `NUMERICAL_FAILURES` if they have diverged."""

    @abstractmethod
    def conclude(self, best_checkpoint: Weights | None) -> Weights:
        """The weights to validate at the end of a cycle."""

    @abstractmethod
    def restore(self, weights: Weights) -> None: ...

    @abstractmethod
    def residuals(self, weights: Weights, examples: Examples) -> Array:
        """[input, state], for the first move."""

    @abstractmethod
    def law(self, weights: Weights | None = None) -> ControlLaw:
        """In double precision. Without weights, a quick one for about the latest."""

    @abstractmethod
    def network(self, weights: Weights, final: bool) -> Network: ...


class Trainer(Generic[Weights]):
    """Keeps the `best` weights, with their `metrics` after the first validation. `show` takes each checkpoint."""

    def __init__(self, oracle: Oracle, learner: Learner[Weights], show: Callable[[Network], None]) -> None:
        self._oracle, self._setup, self._learner, self._show = oracle, oracle.setup, learner, show
        self._archive, self.best = oracle.setup.training[:0], learner.weights()
        self._best_checkpoint: tuple[float, Weights | None] = math.inf, None
        self.steps, self.searches, self.history = 0, 0.0, list[Checkpoint]()
        self.metrics = ValidationMetrics(math.inf, Labelled.none(self._setup.problem), math.inf)

    def cycle(self, steps: int, progress: Progress, begin: float = 0, aim: float = 0, most: float = math.inf) -> None:
        """From `begin` to the end of the optimiser's schedule. A numerical failure puts the best weights back.

        It ends early once the pool's error is below `aim`, or if that is still above `most` after a third of the steps.
        """
        learner = self._learner
        try:
            for step in range(steps if learner.parameters else 0):
                turn, rest = divmod(step, learner.steps_per_turn)
                if learner.turn_size and not (rest or progress.cancelled):
                    self._add_hard_states(turn, progress)
                    if turn and turn % TURNS_PER_SWEEP == 0 and learner.errors.max() < aim:
                        break
                if progress.cancelled or (step == steps // 3 and learner.errors.max(initial=0) > most):
                    break
                learner.step(step, begin + (1 - begin) * step / steps)
                self.steps += 1
                if self.steps % learner.steps_per_checkpoint == 0:
                    self._checkpoint(learner.weights())
            learner.weights()
        except NUMERICAL_FAILURES:
            learner.restore(self.best)
        self._validate(progress)

    def _add_hard_states(self, turn: int, progress: Progress) -> None:
        learner, oracle, size = self._learner, self._oracle, self._learner.turn_size
        if len(new := oracle.new(learner.law(), learner.pool, learner.errors, turn, size, progress)):
            old = oracle.labelled(size * _LABELLED) + self._archive.drawn(_ARCHIVED, oracle.random)
            errors = learner.offer(new + old)[: len(new)]
            self._archive = (new[np.argsort(-errors)[: len(new) // 3]] + self._archive)[:_ARCHIVE]

    def _validate(self, progress: Progress) -> None:
        learner, oracle, validation = self._learner, self._oracle, self._setup.validation
        if learner.turn_size:
            learner.offer(self._archive + oracle.counterexamples.hard)
        weights, self._best_checkpoint = learner.conclude(self._best_checkpoint[1]), (math.inf, None)
        law, stopped = learner.law(weights), progress.cancelled
        if learner.turn_size:
            promising = learner.errors.max() <= oracle.passing_error and not stopped
            suspects = learner.pool[np.argsort(-learner.errors)[:_SUSPECTS]]
            # The pool is a random choice, and may have lost the very state at which a test failed these weights.
            if len(known := oracle.counterexamples.hard):
                suspects += known[np.argsort(-np.abs(learner.residuals(weights, known)).max(axis=0))[:1]]
            metrics = oracle.validate(law, suspects, bool(promising), with_grace(progress))
            self.searches += 2 if metrics.score <= 1 else 1 if promising else 0.3
            learner.offer(oracle.found.hard + oracle.found.along)
        else:
            worst = validation[np.argsort(-oracle.search.errors(law, validation))[:1]]
            metrics = oracle.also_at(law, ValidationMetrics(0.0, worst, 0.0), worst)
        metrics = metrics._replace(passed=metrics.passed and not progress.cancelled)
        if len(self.metrics.worst):
            self.metrics = oracle.also_at(learner.law(self.best), self.metrics, metrics.worst)
        # Weights that no full search has tried look better than they are.
        is_credible = not progress.cancelled or metrics.score < self.metrics.score / 2
        if not len(self.metrics.worst) or (is_credible and _rank(metrics) <= _rank(self.metrics)):
            self.best, self.metrics = weights, metrics

    def best_network(self) -> Network:
        """It is also put on the training curve."""
        return self._checkpoint(self.best, self.metrics.error)

    def _checkpoint(self, weights: Weights, found: float | None = None) -> Network:
        setup, learner = self._setup, self._learner
        network, training = (
            learner.network(weights, found is not None),
            learner.residuals(weights, setup.training[:1000]),
        )
        gaps = (learner.law(weights)(setup.validation.vectors) - setup.validation.moves) / setup.error_scale
        if found is None:
            found = float(np.abs(learner.residuals(weights, learner.pool[:4000])).max(initial=0))
            self._best_checkpoint = min(self._best_checkpoint, (np.abs(gaps).max(), weights), key=lambda one: one[0])
        train_rms, rms = (float(np.sqrt(np.mean(np.square(part, dtype=float)))) for part in (training, gaps))
        largest = max(float(np.abs(gaps).max()), found)
        self.history.append(Checkpoint(self.steps, train_rms, rms, largest, fast_lipschitz_bound(network)))
        self._show(network)
        return network


def _rank(metrics: ValidationMetrics) -> tuple[bool, float, float]:
    """Once the error is small enough, the closed loop decides."""
    by_score = metrics.passed or metrics.score > 1
    return not metrics.passed, metrics.score if by_score else 1 - 1 / (1 + metrics.loop_score), metrics.error
