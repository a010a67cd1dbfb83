"""The architectures on offer, and the options of training."""

from __future__ import annotations

from dataclasses import dataclass
from types import MappingProxyType

from htmpc.errors import InputError, require_choice
from htmpc.limits import MAX_LAYERS, MAX_PARAMETERS, MAX_TRAINING_STEPS, MAX_WIDTH, positive_number, whole_number
from htmpc.problems.definition import Problem
from htmpc.qp.first_order import GradientMPC
from htmpc.training.anchoring import width_range

DEFAULT_TIME_LIMIT = 200.0


@dataclass(frozen=True)
class Architecture:
    """`layers` is the default depth, or None where the depth is not for the user to choose."""

    title: str
    summary: str
    layers: int | None = None
    least_layers: int = 1
    has_width: bool = False


ARCHITECTURES = MappingProxyType(
    {
        "auto": Architecture("Auto", "Searches for the cheapest network that meets the tolerance."),
        "anchored": Architecture(
            "Anchored", "Unrolled ADMM. Exact wherever no limit is active, so it leaves no offset.", 8, 1, True
        ),
        "u-htnn": Architecture("U-HTNN", "Unrolled gradient descent. Suits a small cond(H).", 7, 2),
        "s-u-htnn": Architecture("S-U-HTNN", "U-HTNN that learns the factors of H and F.", 7, 2),
        "ss-u-htnn": Architecture("SS-U-HTNN", "S-U-HTNN with triangular factors and a learned A.", 7, 2),
        "htnn": Architecture("HTNN", "A plain network that knows nothing of the plant.", 10, 1, True),
        "exact": Architecture("Exact", "The explicit MPC law with no training, for small problems."),
    }
)
UNFOLDED = ("u-htnn", "s-u-htnn", "ss-u-htnn")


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
    def named(cls, name: str) -> TrainingSettings:
        """The settings "default", or "paper": Adam at 1e-3 on the whole sequence's mean square error."""
        require_choice("training", name, ("default", "paper"))
        if name == "paper":
            return cls("adam", 1e-3, worst_case=False, whole_sequence=True, precondition=False)
        return cls()


def checked_size(
    problem: Problem, architecture: str, layers: int | None, width: int | None, settings: TrainingSettings
) -> tuple[int, int]:
    """Fill in the default size, and refuse at once what cannot be built. (0, 0) if there is no choice."""
    require_choice("architecture", architecture, ARCHITECTURES)
    entry = ARCHITECTURES[architecture]
    for field, value, allowed in (("layers", layers, entry.layers is not None), ("width", width, entry.has_width)):
        if value is not None and not allowed:
            raise InputError(f"{field} cannot be set for '{architecture}', which works it out itself.", field)
    if settings.whole_sequence and architecture not in (*UNFOLDED, "htnn"):
        raise InputError(
            f"'{architecture}' gives the first move only, so it cannot fit the whole sequence.", "training"
        )
    if entry.layers is None:
        return 0, 0
    layers = whole_number("layers", entry.layers if layers is None else layers, entry.least_layers, MAX_LAYERS)
    moves = problem.horizon * problem.n_inputs
    if architecture in UNFOLDED:
        GradientMPC(problem, 0, precondition=settings.precondition)
        width = moves
        per_layer = moves * (moves if architecture == "u-htnn" else 2 * problem.horizon * problem.n_states)
    elif architecture == "htnn":
        width = whole_number("width", max(8, 2 * problem.vector_size) if width is None else width, 1, MAX_WIDTH)
        per_layer = width * width
    else:
        least, most = width_range(problem)
        default = min(most, max(40, 4 * least))
        width = min(whole_number("width", default if width is None else width, least, MAX_WIDTH), most)
        per_layer = 2 * width * width
    if per_layer * (layers - 1) > MAX_PARAMETERS:
        raise InputError(
            f"That network has about {per_layer * (layers - 1):,} parameters, above the limit of "
            f"{MAX_PARAMETERS:,}: use fewer layers or a smaller width.",
            "layers",
        )
    return layers, width


def checked_goals(tolerance: float | None, time_limit: float | None) -> tuple[float | None, float | None]:
    return (
        None if tolerance is None else positive_number("tolerance", tolerance),
        None if time_limit is None else positive_number("time_limit", time_limit),
    )


def network_name(architecture: str, layers: int, width: int) -> str:
    entry = ARCHITECTURES[architecture]
    if entry.layers is None:
        return entry.title
    return f"{entry.title} {layers} x {width}" if entry.has_width and layers > 1 else f"{entry.title} {layers}"
