"""The law's input vector p. Only `Layout` knows where a signal is in it: all other code asks by name."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Self

import numpy as np

from htmpc.common.arrays import Array, Interval, frozen, spans
from htmpc.problems.specification import Specification


class Part(NamedTuple):
    """One kind of law input. It has no labels where a problem lacks it.

    `source` is what feeds it in closed loop, which also gives its value at rest: the plant's "state" (x_s), the
    latest "move" (u_s), or the world "outside", whose value the loop leaves as it is.
    """

    labels: Sequence[str]
    range: Interval
    source: Literal["state", "move", "outside"]


def parts_of(given: Specification) -> dict[str, Part]:
    """In the order of the vector. u_prev starts with the range of an input at rest, which `Scales` widens."""
    previous = given.inputs if given.uses_previous_input else ()
    resting = np.clip(0, given.u_min, given.u_max)[: len(previous)]
    return {
        "x": Part(given.states, Interval(given.x_min, given.x_max), "state"),
        "r": Part([f"{name} reference" for name in given.tracked], Interval(given.r_min, given.r_max), "outside"),
        "u_prev": Part([f"previous {name}" for name in previous], Interval(resting, resting), "move"),
    }


class Layout:
    """Methods take one vector, or any array with vectors along its last axis."""

    def __init__(self, parts: dict[str, Part]) -> None:
        self.parts = parts
        self.spans = dict(zip(parts, spans(len(part.labels) for part in parts.values())))
        self.labels = tuple(label for part in parts.values() for label in part.labels)
        self.size = len(self.labels)
        self.domain = Interval(*map(frozen, np.hstack([part.range for part in parts.values()])))
        self.nominal = frozen(np.clip(0, *self.domain))
        """The vector in the domain that is nearest zero."""
        fed = [name for name, part in parts.items() if part.labels and part.source != "outside"]
        self._fed = [(self.spans[name], parts[name].source) for name in fed]
        self.loop_state = [index for name in fed for index in range(self.size)[self.spans[name]]]
        """The entries that the closed loop changes."""

    def with_range(self, name: str, interval: Interval) -> Self:
        """For a part that the problem lacks, the range is passed over."""
        part = self.parts[name]
        return type(self)(self.parts | {name: part._replace(range=interval)}) if part.labels else self

    def part(self, vectors: Array, name: str) -> Array:
        """A view, so writing to it changes the vectors."""
        return vectors[..., self.spans[name]]

    def selector(self, name: str) -> Array:
        """The matrix that takes [p; 1] to a part."""
        return np.eye(self.size + 1)[self.spans[name]]

    def feed(self, vectors: Array, state: Array | float, move: Array | float) -> Array:
        """Write the plant's state and the latest move into the vectors, and return them."""
        for span, source in self._fed:
            vectors[..., span] = state if source == "state" else move
        return vectors
