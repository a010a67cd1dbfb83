"""Everything that networks trained on one dataset share."""

import numpy as np

from htmpc.common.progress import Progress
from htmpc.training.architectures.base import ModelSpec
from htmpc.training.architectures.registry import model_class
from htmpc.training.data import Dataset
from htmpc.training.loop import Trainer
from htmpc.training.pools import TrainingPool, Validation
from htmpc.training.settings import TrainingSettings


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
