"""The search for the input vectors at which a controller is furthest from the true MPC."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, Controller, Indices, Mask
from htmpc.errors import Cancelled
from htmpc.problems.definition import Problem
from htmpc.problems.scales import FAR
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC, affordable, labeller

_LABEL_CHUNK = 1000
_FRESH_CHUNK = 3000
_LEAST_LABELS = 100
_ROUNDING = 1e-9
_ROUNDS = 4
_GENERATIONS_PER_ROUND = 10


@dataclass(frozen=True)
class Labelled:
    """Input vectors with the true MPC's first moves."""

    vectors: Array
    moves: Array

    @classmethod
    def none(cls, problem: Problem) -> Labelled:
        return cls(np.zeros((0, problem.vector_size)), np.zeros((0, problem.n_inputs)))

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: Indices | Mask | slice) -> Labelled:
        return Labelled(self.vectors[rows], self.moves[rows])

    def __add__(self, other: Labelled) -> Labelled:
        return Labelled(np.vstack([self.vectors, other.vectors]), np.vstack([self.moves, other.moves]))


def label_until_cancelled(
    mpc: ExactMPC, vectors: Array, progress: Progress, least: int = _LEAST_LABELS
) -> tuple[Array, int]:
    """First moves, NaN where there is none, and how many rows were tried. `least` rows are tried in any case."""
    problem = mpc.problem
    moves, done = np.full((len(vectors), problem.n_inputs), np.nan), 0
    with contextlib.suppress(Cancelled):
        while done < len(vectors):
            chunk = slice(done, done + affordable(problem, _LABEL_CHUNK))
            moves[chunk] = mpc.solve(vectors[chunk], progress).first_move
            done = min(chunk.stop, len(vectors))
    if done == 0 and least:
        done = min(affordable(problem, least), len(vectors))
        moves[:done] = mpc(vectors[:done])
    return moves, done


def error_scale_of(problem: Problem, moves: Array) -> Array:
    """Each input's range, or where a bound is infinite or far, the range seen in `moves`."""
    near = problem.near_limits.u
    seen = np.ptp(moves, axis=0)
    # An input that hardly moves has only rounding to show for a range.
    seen = np.where(seen > _ROUNDING * problem.input_scale, seen, problem.input_scale)
    return np.where(near.bounded & (near.width > 0), near.width, seen)


def is_inflated(problem: Problem, error_scale: Sequence[float]) -> bool:
    """Whether a scale from format version 1 is far beyond the range that its input uses, as with a far bound."""
    far = (problem.u_max - problem.u_min == error_scale) | (FAR * problem.input_scale < error_scale)
    return bool((far & ~problem.near_limits.u.bounded).any())


class Judge:
    """Labels states and measures errors, as fractions of `error_scale`, with random numbers of its own.

    `unsolved` counts the states so far for which no solution passed the optimality check.
    """

    def __init__(self, problem: Problem, error_scale: Array, random: np.random.Generator) -> None:
        self.problem, self.error_scale, self.random = problem, error_scale, random
        self.mpc, self.unsolved = labeller(problem), 0

    def label(self, vectors: Array, progress: Progress) -> Labelled:
        """States without a checked label are left out. A cancel ends the work early, after the first few."""
        moves, done = label_until_cancelled(self.mpc, vectors, progress)
        self.unsolved += int(np.isnan(moves[:done, 0]).sum())
        return Labelled(vectors, moves)[np.isfinite(moves[:, 0])]

    def fresh(self, controller: Controller, count: int, progress: Progress) -> Labelled:
        """New states: all over the domain, and where the controller is between its limits."""
        problem, parts = self.problem, []
        total, chunk = affordable(problem, count), affordable(problem, _FRESH_CHUNK)
        for start in range(0, total, chunk):
            size = min(chunk, total - start)
            between = sampling.transitions(problem, controller, size // 3 + 1, self.random)
            spread_out = sampling.covering(problem, size - len(between), self.random)
            parts.append(self.label(np.vstack([spread_out, between]), progress))
            if progress.cancelled:
                break
        return Labelled(np.vstack([part.vectors for part in parts]), np.vstack([part.moves for part in parts]))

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
            moves = label_until_cancelled(self.mpc, children, progress, least=0)[0]
            found = self.errors(controller, Labelled(children, moves))
            better = np.flatnonzero(found > errors[parents])
            # With repeated indices the last assignment wins, so the best child goes last.
            better = better[np.argsort(found[better], kind="stable")]
            winners = parents[better]
            peaks.vectors[winners], peaks.moves[winners] = children[better], moves[better]
            errors[winners] = found[better]
        return peaks[np.argsort(-errors, kind="stable")]
