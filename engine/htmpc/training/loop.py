"""The training loop of the models in torch."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from htmpc.certificates.slope_bounds import fast_lipschitz_bound
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING
from htmpc.networks.network import Network
from htmpc.training.architectures.base import Model
from htmpc.training.attempts import NUMERICAL_FAILURES
from htmpc.training.optimizers import Adam, LinAlgError, Soap
from htmpc.training.pools import TrainingPool, Validation
from htmpc.training.records import Checkpoint
from htmpc.training.settings import ADAM_RATE, TrainingSettings

_ROUND = 100
_VALIDATE_EVERY = 200
_LEAK = 0.1
_WARM_UP = 50
_RATE_PER_ERROR = 0.15
_CHALLENGE_FRESH = 6000
_CHALLENGE_EVALUATIONS = 6000
_LEAST_LOSS = 1e-24
"""The square of an error of 1e-12. It keeps the logarithm of the loss finite."""
_DIVERGED = 1e6
"""Weights start at order one."""


@dataclass
class _Finalist:
    network: Network
    weights: dict[str, Any]
    error: float


class Trainer:
    """Trains one model in cycles, and keeps the weights with the least largest validation error."""

    def __init__(self, model: Model, pool: TrainingPool, validation: Validation, settings: TrainingSettings) -> None:
        self.model, self._pool, self._validation, self._settings = model, pool, validation, settings
        self._weights = model.tensor(pool.weights)
        self._probe = pool.sample(2000)
        self._adam = Adam(model.parameters()) if settings.optimizer == "adam" and model.parameter_count() else None
        self.steps = 0
        self.history: list[Checkpoint] = []
        self._finalists = [self._checkpoint()]

    @property
    def _best(self) -> _Finalist:
        return min(self._finalists, key=lambda candidate: candidate.error)

    @property
    def network(self) -> Network:
        return self._best.network

    @property
    def error(self) -> float:
        return self._best.error

    def finish(self) -> Model:
        """The model, with the best weights put back."""
        self.model.load_state_dict(self._best.weights)
        return self.model

    def challenge(self, progress: Progress) -> None:
        """Search for the best network's weak spots, and rank all finalists again on the harder set."""
        searched: list[_Finalist] = []
        while not progress.cancelled and all(self._best is not done for done in searched):
            searched.append(self._best)
            self._validation.challenge(self.network, _CHALLENGE_FRESH, _CHALLENGE_EVALUATIONS, progress)
            for candidate in self._finalists:
                candidate.error = self._validation.errors(candidate.network)[1]

    def cycle(self, steps: int, progress: Progress, on_checkpoint: Callable[[], None]) -> None:
        """SOAP warms up and then decays to zero. Adam goes on at its fixed rate.

        A numerical failure ends the cycle, and puts the best weights back.
        """
        finalists = len(self._finalists)
        rounds = self._rounds(steps, progress)
        while True:
            try:
                checkpoint = next(rounds, None)
            except (*NUMERICAL_FAILURES, LinAlgError):
                self.model.load_state_dict(self._best.weights)
                self.model.zero_grad()
                self._adam = None if self._adam is None else Adam(self.model.parameters())
                break
            if checkpoint is None:
                break
            self._finalists[finalists:] = [min([*self._finalists[finalists:], checkpoint], key=lambda c: c.error)]
            on_checkpoint()
        if self._settings.worst_case:
            self.challenge(progress)
        # The start stays in the running, so that the result is never worse than it.
        self._finalists[1:] = sorted(self._finalists[1:], key=lambda candidate: candidate.error)[:3]

    def _rounds(self, steps: int, progress: Progress) -> Iterator[_Finalist]:
        optimizer = self._adam or Soap(self.model.parameters())
        rate = self._settings.learning_rate or (ADAM_RATE if self._adam else self._automatic_rate())
        for begin in range(0, steps, _ROUND):
            count = min(_ROUND, steps - begin)
            if progress.cancelled:
                return
            for step, batch in enumerate(self._batches(count, progress), begin):
                if progress.cancelled:
                    break
                loss = self._loss(batch)
                if self._adam:
                    loss.backward()
                    optimizer.step(rate)
                else:
                    (loss + _LEAST_LOSS).log().backward()
                    optimizer.step(rate * min((step + 1) / _WARM_UP, 1) * (1 - step / steps))
                self.steps += 1
            if progress.cancelled:
                return
            if not all(bool((parameter.abs() < _DIVERGED).all()) for parameter in self.model.parameters()):
                raise FloatingPointError("the weights diverged")
            if (begin + count) % _VALIDATE_EVERY == 0 or begin + count == steps:
                yield self._checkpoint()

    def _automatic_rate(self) -> float:
        """A network that is already accurate takes small steps, or the first ones would undo it."""
        return min(self.model.largest_rate, 2.0 ** round(math.log2(_RATE_PER_ERROR * self.error + ROUNDING)))

    def _batches(self, count: int, progress: Progress) -> tuple[Tensor, ...]:
        size = count * self._settings.batch_size
        if self._settings.worst_case:
            rows = self._pool.hard_sample(size, self._latest, self._errors, progress)
        else:
            rows = self._pool.sample(size)
        return tuple(rows.to(self.model.dtype).split(self._settings.batch_size))

    def _loss(self, rows: Tensor) -> Tensor:
        vectors, target, lower, upper, importance = self._pool.columns(rows)
        wanted = self.model(vectors)[:, : self._pool.outputs]
        moves = wanted.clamp(lower, upper)
        if not self._settings.worst_case:
            return ((moves - target) * self._weights).square().mean()
        # A clipped move has no gradient, so unless the label is on that limit, some of the overshoot counts.
        leak = _LEAK * (moves.detach() != target)
        leaky = torch.lerp(moves, wanted, leak.to(moves.dtype))
        return ((leaky - target) * (self._weights * importance)).square().mean()

    @torch.no_grad()
    def _deviations(self, rows: Tensor) -> Tensor:
        parts = []
        for chunk in rows.to(self.model.dtype).split(2048):
            vectors, target, lower, upper, importance = self._pool.columns(chunk)
            parts.append((self.model(vectors)[:, : self._pool.outputs].clamp(lower, upper) - target) * importance)
        return torch.cat(parts) * self._weights

    def _errors(self, rows: Tensor) -> Tensor:
        return self._deviations(rows).abs().amax(dim=1)

    def _checkpoint(self) -> _Finalist:
        self._latest = network = self.model.lower()
        rms, largest = self._validation.errors(network)
        train_rms = float(self._deviations(self._probe)[:, : network.output_size].square().mean().sqrt())
        self.history.append(Checkpoint(self.steps, train_rms, rms, largest, fast_lipschitz_bound(network)))
        return _Finalist(network, copy.deepcopy(self.model.state_dict()), largest)
