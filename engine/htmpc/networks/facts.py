"""Figures from the making of a network that cannot be read off its layers."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


class Facts(dict[str, float]):
    """Each record is also a dictionary of its fields, which is how scripts, JSON and files have it."""

    def __post_init__(self) -> None:
        self.update({name: value for name, value in vars(self).items() if value is not None})


@dataclass(frozen=True, eq=False)
class UnfoldedFacts(Facts):
    """`product_of_norms` is for the paper's own layers, from before they were simplified."""

    product_of_norms: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactFacts(Facts):
    """The explicit law, its min-max form, and the network's size beside the bounds of Theorems 1 and 2.

    Format version 1 did not count `slivers`, and has no `resolution`.
    """

    regions: int
    pieces: int
    terms: int
    literals: int
    slivers: int | None = None
    resolution: float | None = None
    law_lipschitz: float
    layers: int
    width: int
    neurons: int
    layers_bound: int
    width_bound: int
    neurons_bound: int


def typed_facts(figures: Mapping[str, Any]) -> dict[str, float]:
    """The record that has these fields. Other figures, as a script may add, stay a plain dictionary."""
    for record in (ExactFacts, UnfoldedFacts):
        with contextlib.suppress(TypeError):
            return record(**figures)
    return dict(figures)
