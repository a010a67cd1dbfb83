"""A design: a problem with its data recipe and its networks."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from htmpc.certificates.records import Certificate
from htmpc.designs.result import Result
from htmpc.errors import InputError, suggestion
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.training.data import Recipe


@dataclass(frozen=True)
class Design:
    """Each result keeps the problem it was made for, which after an edit may not be `problem`.

    `selected` is the result that commands use. `view` is JSON that a front end keeps for itself.
    """

    problem: Problem
    recipe: Recipe = field(default_factory=Recipe)
    results: tuple[Result, ...] = ()
    selected: int = 0
    view: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "results", tuple(self.results))
        if not 0 <= self.selected < max(len(self.results), 1):
            raise InputError(f"selected is {self.selected}, but there are {len(self.results)} networks.", "selected")

    @property
    def result(self) -> Result:
        if not self.results:
            raise InputError("This design holds no network yet: train one first.")
        return self.results[self.selected]

    @property
    def network(self) -> Network:
        return self.result.network

    def is_current(self, result: Result) -> bool:
        """Whether a result was made for the design's present problem."""
        return result.problem.fingerprint == self.problem.fingerprint

    def select(self, name: str) -> Self:
        names = [result.name for result in self.results]
        if name not in names:
            raise InputError(f"The design has no network {name!r}: {suggestion(name, names)}", "network")
        return replace(self, selected=names.index(name))

    def with_certificate(self, certificate: Certificate) -> Self:
        return self._changed(certificate.fingerprint, lambda result: result.with_certificate(certificate))

    def without_certificate(self, network: Network) -> Self:
        return self._changed(network.fingerprint, lambda result: replace(result, certificate=None))

    def with_retested(self, tested: Result) -> Self:
        def updated(stored: Result) -> Result:
            if stored.name != tested.name:
                return stored
            fresh = replace(tested, certificate=None)
            return fresh if stored.certificate is None else fresh.with_certificate(stored.certificate)

        return self._changed(tested.network.fingerprint, updated)

    def _changed(self, fingerprint: str, change: Callable[[Result], Result]) -> Self:
        results = (change(result) if result.network.fingerprint == fingerprint else result for result in self.results)
        return replace(self, results=tuple(results))
