"""A design: a problem with its data recipe and its networks."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from htmpc.data import Recipe
from htmpc.errors import InputError, suggestion
from htmpc.exact.budget import Budget
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.results import Result
from htmpc.training.entry import Order
from htmpc.training.settings import TrainingSettings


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

    def select(self, name: str) -> Design:
        names = [result.name for result in self.results]
        if name not in names:
            raise InputError(f"The design has no network {name!r}: {suggestion(name, names)}", "network")
        return replace(self, selected=names.index(name))


def design(
    problem: Problem,
    architecture: str = "auto",
    *,
    layers: int | None = None,
    width: int | None = None,
    tolerance: float | None = None,
    recipe: Recipe | str = "default",
    settings: TrainingSettings | str = "default",
    time_limit: float | None = None,
    budget: Budget | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Design:
    """`generate_data` and `train` in one call. `seed` also seeds a recipe that is given by name.

    `time_limit`, in seconds, is for the two together.
    """
    asked = {"layers": layers, "width": width, "tolerance": tolerance, "time_limit": time_limit, "seed": seed}
    order = Order(problem, architecture, settings, budget, progress, **asked)
    recipe = Recipe.named(recipe, seed) if isinstance(recipe, str) else recipe
    return Design(problem, recipe, (order.carry_out(order.data(recipe)),))
