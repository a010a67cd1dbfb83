"""What training has to show, while it runs and when it ends."""

from dataclasses import dataclass
from typing import NamedTuple, Self

from htmpc.assessment.labels import Labelled
from htmpc.networks.facts import ExactFacts
from htmpc.networks.network import Network
from htmpc.training.architectures.registry import network_name


@dataclass(frozen=True)
class Checkpoint:
    """RMS errors, the largest validation error and the fast Lipschitz bound, after `step` updates."""

    step: int
    train_rms: float
    validation_rms: float
    validation_max: float
    lipschitz_bound: float


@dataclass(frozen=True)
class Trial:
    """One size that `auto` tried, with the largest error that validation found.

    `worst_relative_cost` is measured only for those that are accurate enough.
    """

    architecture: str
    layers: int
    width: int
    multiply_adds: int
    error: float
    passed: bool
    worst_relative_cost: float | None = None

    @property
    def name(self) -> str:
        return network_name(self.architecture, self.layers, self.width)


@dataclass(frozen=True)
class Snapshot:
    """A network in training, as `Update.partial`. `network` holds the best weights so far."""

    name: str
    network: Network
    history: tuple[Checkpoint, ...]
    trials: tuple[Trial, ...] = ()


class Untested(NamedTuple):
    """A network on its way to the final test. `hard_states` are the worst that validation knows."""

    architecture: str
    layers: int
    width: int
    network: Network
    parameters: int
    hard_states: Labelled
    facts: dict[str, float]
    stopped: bool = False
    history: tuple[Checkpoint, ...] = ()
    trials: tuple[Trial, ...] = ()

    @classmethod
    def exact(cls, network: Network, facts: ExactFacts, hard_states: Labelled) -> Self:
        return cls("exact", facts.layers, facts.width, network, network.multiply_adds, hard_states, facts)
