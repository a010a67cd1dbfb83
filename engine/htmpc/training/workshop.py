"""Everything that networks trained on one dataset share."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from htmpc.arrays import Array
from htmpc.assessment.examiner import FRESH_STATES, SEARCH_EVALUATIONS
from htmpc.data import Dataset
from htmpc.progress import Progress
from htmpc.training.anchoring import Anchor
from htmpc.training.architectures.anchored import Anchored
from htmpc.training.architectures.base import Model
from htmpc.training.architectures.htnn import Htnn
from htmpc.training.architectures.unfolded import StructuredUHtnn, SuperStructuredUHtnn, UHtnn
from htmpc.training.loop import Trainer
from htmpc.training.pools import TrainingPool, Validation
from htmpc.training.settings import TrainingSettings
from htmpc.worst_case import Labelled

_UNFOLDED = {"u-htnn": UHtnn, "s-u-htnn": StructuredUHtnn, "ss-u-htnn": SuperStructuredUHtnn}
_TUNING_STATES = 4000
_BEYOND_CAPACITY = 5000


class Workshop:
    """Builds trainers. Hard states found for one network stay in the pools for the next."""

    def __init__(self, data: Dataset, settings: TrainingSettings, seed: int, progress: Progress) -> None:
        self.problem, self.settings = data.problem, settings
        self.validation = Validation(data, seed)
        self._pool = TrainingPool(data, seed, settings.whole_sequence, progress)
        self.progress = progress
        """Its cancel cuts short the tuning of a new model's first weights."""
        self._random = np.random.default_rng([seed, 4])

    def model(self, architecture: str, layers: int, width: int) -> Model:
        if architecture == "htnn":
            return Htnn(self.problem, layers, width, self._pool.outputs, self._random)
        if architecture == "anchored":
            anchor, states = Anchor(self.problem, width), self._pool.states
            states = states[self._random.integers(len(states), size=_TUNING_STATES)]
            inside = self.problem.contains(states.vectors)
            states = states[inside] if inside.any() else states
            start = anchor.tuned_weights(layers - 1, self._pool.judge, states, self.progress)
            return Anchored(self.problem, anchor, start)
        return _UNFOLDED[architecture](self.problem, layers, self.settings.momentum, self.settings.precondition)

    def trainer(self, architecture: str, layers: int, width: int) -> Trainer:
        return Trainer(self.model(architecture, layers, width), self._pool, self.validation, self.settings)

    def audit(self, trainer: Trainer, progress: Progress) -> None:
        """A search as thorough as the final test's. What it finds is trained on from then on."""
        trainer.challenge(progress, FRESH_STATES // 2, SEARCH_EVALUATIONS)
        self.learn_from(self.validation.hardest(trainer.network, 300))

    def learn_beyond(self, vectors: Array, progress: Progress) -> None:
        states = self.validation.judge.label(vectors, progress)
        if len(states):
            self.validation.beyond = (states[::5] + self.validation.beyond)[:_BEYOND_CAPACITY]
            self._pool.add_lasting(states)

    def learn_from(self, states: Labelled) -> None:
        self._pool.add_hard(states)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Products this small run faster, and repeatably, on one thread. The caller's settings come back."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)
