"""The options of training."""

from dataclasses import dataclass
from typing import Self

from htmpc.common.limits import MAX_TRAINING_STEPS, positive_number, whole_number
from htmpc.errors import require_choice

ADAM_RATE = 1e-3
"""The paper's."""


@dataclass(frozen=True)
class TrainingSettings:
    """How to train. `None` leaves a value to the engine.

    `worst_case` draws batches by error, searches for hard states and adds them; without it the loss is
    the plain mean square. `whole_sequence` fits all N moves. `momentum` and `precondition` apply to
    the unfolded networks. `max_steps` = 0 gives the untrained network.
    """

    optimizer: str = "soap"
    learning_rate: float | None = None
    max_steps: int | None = None
    batch_size: int = 256
    worst_case: bool = True
    whole_sequence: bool = False
    momentum: bool = True
    precondition: bool = True

    def __post_init__(self) -> None:
        require_choice("optimizer", self.optimizer, ("soap", "adam"))
        object.__setattr__(self, "batch_size", whole_number("batch_size", self.batch_size, 1, 20_000))
        if self.learning_rate is not None:
            object.__setattr__(self, "learning_rate", positive_number("learning_rate", self.learning_rate))
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps, 0, MAX_TRAINING_STEPS))

    @classmethod
    def named(cls, name: str) -> Self:
        """The settings "default", or "paper": Adam at 1e-3 on the whole sequence's mean square error."""
        require_choice("training", name, ("default", "paper"))
        if name == "paper":
            return cls("adam", ADAM_RATE, worst_case=False, whole_sequence=True, precondition=False)
        return cls()
