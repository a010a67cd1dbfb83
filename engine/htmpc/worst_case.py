"""The search for the input vectors at which a controller is furthest from the true MPC."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, Controller, Indices, Mask, positive_or_one
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC, affordable

_LABEL_CHUNK = 1000
_FRESH_CHUNK = 3000
_ROUNDS = 4
_GENERATIONS_PER_ROUND = 10


@dataclass(frozen=True)
class Labelled:
    """Input vectors with the true MPC's first moves."""

    vectors: Array
    moves: Array

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: Indices | Mask | slice) -> Labelled:
        return Labelled(self.vectors[rows], self.moves[rows])

    def __add__(self, other: Labelled) -> Labelled:
        return Labelled(np.vstack([self.vectors, other.vectors]), np.vstack([self.moves, other.moves]))


def error_scale_of(problem: Problem, moves: Array) -> Array:
    """Each input's range, or where that is infinite, the range seen in `moves`."""
    stated = problem.u_max - problem.u_min
    return positive_or_one(np.where(np.isfinite(stated), stated, np.ptp(moves, axis=0)))


class Judge:
    """Labels states and measures errors, as fractions of `error_scale`, with random numbers of its own."""

    def __init__(self, problem: Problem, error_scale: Array, random: np.random.Generator) -> None:
        self.problem, self.error_scale, self.random = problem, error_scale, random
        self.mpc = ExactMPC(problem)

    def label(self, vectors: Array, progress: Progress) -> Labelled:
        """States without a checked label are left out. A cancel ends the work early with what it has."""
        moves = np.full((len(vectors), self.problem.n_inputs), np.nan)
        chunk = affordable(self.problem, _LABEL_CHUNK)
        for start in range(0, len(vectors), chunk):
            moves[start : start + chunk] = self.mpc(vectors[start : start + chunk])
            if progress.cancelled:
                break
        return Labelled(vectors, moves)[np.isfinite(moves[:, 0])]

    def fresh(self, controller: Controller, count: int, progress: Progress) -> Labelled:
        """New states: all over the domain, and where the controller is between its limits."""
        problem, parts = self.problem, []
        total = affordable(problem, count)
        for start in range(0, total, _FRESH_CHUNK):
            size = min(_FRESH_CHUNK, total - start)
            between = sampling.transitions(problem, controller, size // 3 + 1, self.random)
            parts += [between, sampling.covering(problem, size - len(between), self.random)]
            if progress.cancelled:
                break
        return self.label(np.vstack(parts), progress)

    def errors(self, controller: Controller, states: Labelled) -> Array:
        return (np.abs(controller(states.vectors) - states.moves) / self.error_scale).max(axis=1)

    def search(self, controller: Controller, seeds: Labelled, evaluations: int, progress: Progress) -> Labelled:
        """Climb from the worst seeds, favouring ever fewer of them. Returns the peaks, worst first."""
        per_generation = max(affordable(self.problem, evaluations) // (_ROUNDS * _GENERATIONS_PER_ROUND), 16)
        errors = self.errors(controller, seeds)
        chosen = np.argsort(-errors, kind="stable")[: per_generation // 2]
        peaks, errors = seeds[chosen], errors[chosen]
        for generation in range(_ROUNDS * _GENERATIONS_PER_ROUND):
            if progress.cancelled:
                break
            climbers = max(len(peaks) // 3 ** (generation // _GENERATIONS_PER_ROUND), min(len(peaks), 4))
            parents = np.resize(np.argsort(-errors, kind="stable")[:climbers], per_generation)
            children = sampling.neighbours(self.problem, peaks.vectors[parents], self.random)
            moves = self.mpc(children)
            found = self.errors(controller, Labelled(children, moves))
            better = np.flatnonzero(found > errors[parents])
            # With repeated indices the last assignment wins, so the best child goes last.
            better = better[np.argsort(found[better], kind="stable")]
            winners = parents[better]
            peaks.vectors[winners], peaks.moves[winners] = children[better], moves[better]
            errors[winners] = found[better]
        return peaks[np.argsort(-errors, kind="stable")]
