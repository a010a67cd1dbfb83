"""What a network's closed loop does at the set point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from htmpc.arrays import Array, Mask
from htmpc.networks.linearise import piece_at
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.rollout import roll_out
from htmpc.settling import next_vectors

_ROUNDING = 1e-13
_ON_THE_LIMIT = 1e-9


@dataclass(frozen=True)
class LocalLoop:
    """The closed loop near an input vector, in the loop's state s = [x; u_prev] over `scale`.

    A change d of s leads to `drift` + `matrix` @ d, wherever `normals` @ d <= `slack`.
    The columns of `freedom` span the changes that leave constant states and frozen inputs alone.
    """

    vector: Array
    columns: list[int]
    scale: Array
    matrix: Array
    drift: Array
    normals: Array
    slack: Array
    freedom: Array

    @property
    def poles(self) -> NDArray[np.complex128]:
        return np.linalg.eigvals(self.freedom.T @ self.matrix @ self.freedom).astype(complex)


def local_loop(network: Network, problem: Problem, vector: Array) -> LocalLoop:
    n = problem.n_states
    columns = [*range(n), *range(n + problem.n_references, problem.vector_size)]
    scale, piece = problem.domain_scale[columns], piece_at(network, vector)
    gain = piece.gain[:, columns]
    matrix = problem.Ad @ np.eye(n, len(columns)) + problem.Bd @ gain
    following = problem.Ad @ vector[:n] + problem.Bd @ piece.output
    if problem.uses_previous_input:
        matrix, following = np.vstack([matrix, gain]), np.concatenate([following, piece.output])
    drift = (following - vector[columns]) / scale
    normals = piece.normals[:, columns] * scale
    invariants = problem.invariants[:, columns] * scale
    freedom = np.eye(len(columns))
    if len(invariants):
        freedom = scipy.linalg.null_space(invariants / np.linalg.norm(invariants, axis=1, keepdims=True))
    return LocalLoop(vector, columns, scale, matrix * scale / scale[:, None], drift, normals, piece.slack, freedom)


def find_equilibrium(network: Network, problem: Problem, set_point: Array) -> LocalLoop | None:
    """Newton's method from the set point, and failing that from where the loop drifts to."""
    found = _newton(network, problem, set_point)
    if found is None:
        later = next_vectors(roll_out(problem, network, set_point[None], 500))[0]
        found = _newton(network, problem, later) if np.isfinite(later).all() else None
    return found


def _newton(network: Network, problem: Problem, vector: Array) -> LocalLoop | None:
    for _ in range(20):
        loop = local_loop(network, problem, vector)
        if np.abs(loop.drift).max() <= _ROUNDING * max(np.abs(loop.matrix).sum(axis=1).max(), 1):
            return loop
        towards_rest = (np.eye(len(loop.drift)) - loop.matrix) @ loop.freedom
        step = loop.freedom @ np.linalg.lstsq(towards_rest, loop.drift, rcond=None)[0]
        vector = vector.copy()
        vector[loop.columns] += step * loop.scale
    return None


def holdable(problem: Problem, vectors: Array) -> Mask:
    """Whether each vector's set point has no active limit, and leaves the inputs that cannot move where they are."""
    fixed = problem.fixed_inputs
    asked = problem.steady_map(vectors)[:, problem.n_states :][:, fixed]
    given = np.column_stack([vectors, np.ones(len(vectors))]) @ problem.fixed_moves.T
    left_alone = (np.abs(asked - given) <= _ON_THE_LIMIT * problem.input_scale[fixed]).all(axis=1)
    return left_alone & ~parametric_qp(problem).is_active(problem.rest_at(vectors), _ON_THE_LIMIT)
