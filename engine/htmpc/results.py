"""A finished network with everything that was measured about it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from htmpc.errors import InputError
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.training.settings import TrainingSettings, network_name

if TYPE_CHECKING:
    from htmpc.certificates.records import Certificate
    from htmpc.data import Recipe


@dataclass(frozen=True)
class Metrics:
    """Errors are the first move's distance from the true MPC's, over each input's `error_scale`.

    `rms_error` and `test_max_error` are for the test split. `max_error` adds fresh states and a search,
    and occurs at `worst_vector`: it was found, so the true worst case may be larger. The costs are
    closed-loop costs over the true MPC's, from starts that it stabilises: their total, and the worst one.
    """

    max_error: float
    rms_error: float
    test_max_error: float
    worst_vector: tuple[float, ...]
    error_scale: tuple[float, ...]
    origin_output: tuple[float, ...]
    relative_cost: float | None
    worst_relative_cost: float | None
    parameters: int
    multiply_adds: int
    seconds: float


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


@dataclass(frozen=True)
class Result:
    """What `train` returns. `stopped` means that a cancel or a time limit cut the work short.

    `tolerance` and `trials` are set by `auto`, and `facts` holds figures of one architecture alone.
    `request` holds the plain arguments of the call, which with `settings` and `recipe` repeat it.
    """

    name: str
    architecture: str
    layers: int
    width: int
    network: Network
    metrics: Metrics
    settings: TrainingSettings
    recipe: Recipe
    history: tuple[Checkpoint, ...] = ()
    warnings: tuple[str, ...] = ()
    stopped: bool = False
    tolerance: float | None = None
    trials: tuple[Trial, ...] = ()
    facts: dict[str, float] = field(default_factory=dict)
    certificate: Certificate | None = None
    request: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A certificate speaks of one set of weights and one problem, and of no other.
        if self.certificate is not None and self.certificate.fingerprint != self.network.fingerprint:
            object.__setattr__(self, "certificate", None)

    @property
    def problem(self) -> Problem:
        return self.network.problem_or_error("part of a result")

    @property
    def meets_tolerance(self) -> bool:
        """True also where no tolerance was asked for."""
        return self.tolerance is None or self.metrics.max_error <= self.tolerance

    def with_certificate(self, certificate: Certificate) -> Result:
        """If the certificate found a larger error than the test did, that becomes `max_error`."""
        if certificate.fingerprint != self.network.fingerprint:
            raise InputError("That certificate is for other weights or another problem.")
        error, metrics, warnings = certificate.error, self.metrics, self.warnings
        if error is not None and error.lower > metrics.max_error:
            if self.tolerance is not None and metrics.max_error <= self.tolerance < error.lower:
                warnings = (f"Certifying found an error above the tolerance of {self.tolerance:g}.", *warnings)
            metrics = replace(metrics, max_error=error.lower, worst_vector=tuple(error.witness.tolist()))
        return replace(self, certificate=certificate, metrics=metrics, warnings=warnings)

    def renamed_like(self, problem: Problem) -> Result:
        """Take the names of a problem that has the same numbers."""
        if problem.fingerprint != self.problem.fingerprint:
            raise InputError(f"{self.name} was made for another problem.")
        old = self.network
        return replace(self, network=Network(old.input_size, old.layers, problem, old.input_limit))
