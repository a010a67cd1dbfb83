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
    """`Result.facts` of an unfolded network.

    Attributes
    ----------
    product_of_norms : float
        Of the paper's own layers, from before they were simplified.
    """

    product_of_norms: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactFacts(Facts):
    """`Result.facts` of an exact network.

    Attributes
    ----------
    regions : int
        Of the explicit law.
    pieces, terms, literals : int
        Of the min-max forms of all inputs together.
    slivers, resolution : int and float, or None
        As in `ExplicitLaw`. Format version 1 did not store them.
    law_lipschitz : float
        The law's Lipschitz constant on the domain.
    layers, width, neurons : int
        The network's size as the paper counts it.
    layers_bound, width_bound, neurons_bound : int
        What Theorems 1 and 2 allow.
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
