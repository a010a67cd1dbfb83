"""What the search asks of a family of networks, and what a family may know of the search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from htmpc.common.limits import MAX_PARAMETERS
from htmpc.common.progress import Progress
from htmpc.search.candidates import Candidate, Candidates
from htmpc.search.settings import SearchSettings
from htmpc.search.size_limit import SizeLimit
from htmpc.training.loop_oracle import oracle_type
from htmpc.training.oracle import Known, Oracle
from htmpc.training.setup import TrainingSetup, ValidationMetrics


class Outcome(NamedTuple):
    """`state` is what the family needs to go on from here. A job that only trains has no candidate."""

    candidate: Candidate | None
    work: float
    state: Any = None


class Job(Protocol):
    """It can run on any core, and changes nothing. After a cancel it soon gives what it has, or raises `Cancelled`."""

    def run(self, oracle: Oracle, progress: Progress) -> Outcome: ...


class Proposal(NamedTuple):
    """With the expected operations of its network and its expected work. Twice the `promise` earns twice the work."""

    name: str
    job: Job
    operations: float
    work: float
    promise: float = 0.5
    is_paired: bool = False
    """Whether the family's next proposal must be in the same round."""


class Start(NamedTuple):
    """Weights that met a goal for a similar problem, the best first."""

    weights: Sequence[Any] = ()
    had_this_goal: bool = False


@dataclass
class SearchState:
    """`stop` is cancelled by the caller's cancel, and at the deadline."""

    setup: TrainingSetup
    size: SizeLimit
    start: Start
    seconds: float
    settings: SearchSettings
    known: Known
    candidates: Candidates
    stop: Progress

    @property
    def sufficient(self) -> Candidate | None:
        return min(filter(self.candidates.suffices, self.candidates), key=lambda one: one.operations, default=None)

    @property
    def ceiling(self) -> float:
        """A network must have fewer operations than this to be of use."""
        if best := self.sufficient:
            return (1 - self.settings.least_saving) * best.operations
        return min(MAX_PARAMETERS, self.settings.operations_per_second * self.seconds)

    @property
    def simplest(self) -> ValidationMetrics | None:
        return next((one.metrics for one in sorted(self.candidates, key=lambda one: one.operations)), None)

    def oracle(self) -> Oracle:
        return oracle_type(self.setup.goal)(self.setup, self.known, 0)


class Family(ABC):
    def __init__(self, search: SearchState) -> None:
        self._search, self._problem, self._settings = search, search.setup.problem, search.settings

    @abstractmethod
    def proposals(self) -> Sequence[Proposal]:
        """What it would do next, in order. They must not depend on each other's outcomes."""

    @abstractmethod
    def record(self, job: Any, outcome: Outcome | None) -> None:
        """One of its jobs has run. It has no outcome if it broke down."""


def validation_work(operations: float) -> float:
    return 0.3 + operations / 50_000
