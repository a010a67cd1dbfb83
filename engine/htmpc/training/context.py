"""Everything that networks trained on one dataset share."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from htmpc.assessment.final_test import FRESH_STATES, SEARCH_EVALUATIONS
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.training.architectures.base import ModelSpec
from htmpc.training.architectures.registry import model_class
from htmpc.training.data import Dataset
from htmpc.training.loop import Trainer
from htmpc.training.pools import TrainingPool, Validation
from htmpc.training.settings import TrainingSettings

_BEYOND_CAPACITY = 5000


class TrainingContext:
    """Builds trainers. Hard states found for one network stay in the pools for the next."""

    def __init__(self, data: Dataset, settings: TrainingSettings, seed: int, progress: Progress) -> None:
        self.problem, self.settings = data.problem, settings
        self.validation = Validation(data, seed)
        self.pool = TrainingPool(data, seed, settings.whole_sequence, progress)
        self._random = np.random.default_rng([seed, 4])

    def trainer(self, architecture: str, layers: int, width: int, progress: Progress) -> Trainer:
        spec = ModelSpec(self.problem, layers, width, self.settings, self.pool, self._random, progress)
        return Trainer(model_class(architecture)(spec), self.pool, self.validation, self.settings)

    def audit(self, trainer: Trainer, progress: Progress) -> None:
        """A search as thorough as the final test's. What it finds is trained on from then on."""
        trainer.challenge(progress, FRESH_STATES // 2, SEARCH_EVALUATIONS)
        self.pool.add_hard(self.validation.hardest(trainer.network, 300))

    def learn_beyond(self, vectors: Array, progress: Progress) -> None:
        states = self.validation.search.label(vectors, progress)
        if len(states):
            self.validation.beyond = (states[::5] + self.validation.beyond)[:_BEYOND_CAPACITY]
            self.pool.add_lasting(states)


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
