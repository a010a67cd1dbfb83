"""The options of training."""

from dataclasses import dataclass
from typing import Self

from htmpc.common.limits import MAX_TRAINING_STEPS, positive_number, whole_number
from htmpc.errors import require_choice

ADAM_RATE = 1e-3
"""The paper's."""


@dataclass(frozen=True)
class TrainingSettings:
    """How to train.

    Parameters
    ----------
    optimizer : {"soap", "adam"}, default "soap"
        SOAP reaches far lower errors in the same time. Adam is the paper's.
    learning_rate : float, optional
        By default SOAP's follows the error, and Adam's is 1e-3.
    max_steps : int, optional
        The most updates for a network of a fixed size. 0 gives the untrained network.
    batch_size : int, default 256
        Rows in each update of SOAP or Adam.
    worst_case : bool, default True
        Draw batches by error, and search for hard states to add. Without it the loss is the plain mean square.
    whole_sequence : bool, default False
        Fit all moves of the horizon, and not the first alone. Not every architecture can.
    momentum, precondition : bool, default True
        For the unfolded networks, as in `GradientMPC`.
    gauss_newton : bool, default True
        Train an anchored network with Gauss-Newton, which is quicker still, unless `optimizer`, `learning_rate`,
        `batch_size` or `worst_case` is changed. The architecture "auto" always does.

    Raises
    ------
    InputError
        If a value is unknown or out of range.
    """

    optimizer: str = "soap"
    learning_rate: float | None = None
    max_steps: int | None = None
    batch_size: int = 256
    worst_case: bool = True
    whole_sequence: bool = False
    momentum: bool = True
    precondition: bool = True
    gauss_newton: bool = True

    def __post_init__(self) -> None:
        require_choice("optimizer", self.optimizer, ("soap", "adam"))
        object.__setattr__(self, "batch_size", whole_number("batch_size", self.batch_size, 1, 20_000))
        if self.learning_rate is not None:
            object.__setattr__(self, "learning_rate", positive_number("learning_rate", self.learning_rate))
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", whole_number("max_steps", self.max_steps, 0, MAX_TRAINING_STEPS))

    @classmethod
    def named(cls, name: str) -> Self:
        """Settings by name.

        Parameters
        ----------
        name : {"default", "paper"}
            The paper's are Adam at 1e-3 on the whole sequence's mean square error, with no preconditioning.

        Returns
        -------
        TrainingSettings
            `dataclasses.replace` changes single values.

        Raises
        ------
        InputError
            If the name is unknown.
        """
        require_choice("training", name, ("default", "paper"))
        if name == "paper":
            return cls("adam", ADAM_RATE, worst_case=False, whole_sequence=True, precondition=False)
        return cls()
