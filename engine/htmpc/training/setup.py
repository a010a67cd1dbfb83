"""What all networks of one design are trained on, and what validation finds."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from htmpc.assessment.criteria import Goal
from htmpc.assessment.labels import Labelled
from htmpc.common.arrays import Array
from htmpc.domains.reachable import domain_of
from htmpc.problems.definition import Problem
from htmpc.training.data import Dataset
from htmpc.training.examples import Examples

_TRAINING_STATES, _VALIDATION_STATES = 40_000, 5000
"""Each helper process gets a copy. Training adds new states of its own, so more would gain nothing."""
_UNTIL_A_LOOP_FAILS = 0.1
"""The importance of states outside the domain. More would spoil deep networks inside it."""
_KEPT_STATES, _KEPT_STARTS = 6000, 200
"""Older counterexamples were of networks that are long gone."""


@dataclass(frozen=True)
class TrainingSetup:
    problem: Problem
    error_scale: Array
    training: Examples
    validation: Labelled
    goal: Goal
    seed: int

    @classmethod
    def of(cls, data: Dataset, goal: Goal, seed: int) -> Self:
        random = np.random.default_rng([seed, 4])
        rows = random.permutation(data.split.train)[:_TRAINING_STATES]
        importance = np.where(domain_of(data.problem).contains(data.vectors[rows]), 1, _UNTIL_A_LOOP_FAILS)
        training = Examples.of(data.problem, Labelled(data.vectors[rows], data.moves[rows]), importance)
        validation = data.in_domain(random.permutation(data.split.validation)[:_VALIDATION_STATES])
        return cls(data.problem, data.error_scale, training, validation, goal, seed)

    @property
    def to_error(self) -> Array:
        return self.problem.input_scale / self.error_scale


class Counterexamples(NamedTuple):
    """What networks got wrong, the latest first: `hard` states, states `along` costly loops, and those `starts`."""

    hard: Examples
    along: Examples
    starts: Array

    @classmethod
    def none(cls, setup: TrainingSetup) -> Self:
        return cls(setup.training[:0], setup.training[:0], setup.validation.vectors[:0])

    def before(self, older: Self) -> Self:
        hard, along = (self.hard + older.hard)[:_KEPT_STATES], (self.along + older.along)[:_KEPT_STATES]
        return type(self)(hard, along, np.vstack([self.starts, older.starts])[:_KEPT_STARTS])


class ValidationMetrics(NamedTuple):
    """A score is 1 where the goal is only just met with its margin. `cost` is from the worst start, if it is known."""

    error: float
    worst: Labelled
    score: float
    cost: float | None = None
    loop_score: float = math.inf
    passed: bool = False
    worst_start: tuple[float, ...] = ()
