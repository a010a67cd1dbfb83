"""What a network's closed loop does at the set point."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from htmpc.closed_loop.rollout import roll_out
from htmpc.common.arrays import Array, Mask
from htmpc.common.tolerances import ROUNDING
from htmpc.networks.linearise import piece_at
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp

_AT_REST = 1e-13
"""A scaled drift below this, times the loop's gain, is the rounding of one step."""
_NEWTON_STEPS, _DRIFT_STEPS = 20, 500


@dataclass(frozen=True)
class LocalLoop:
    """The closed loop near an input vector, in the loop's state s, which is x and the past inputs, over `scale`.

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
    dynamics, columns = problem.model.dynamics, problem.layout.loop_state
    scale, piece, following = problem.domain_scale[columns], piece_at(network, vector), vector.copy()
    dynamics.step(vector, piece.output, following)
    matrix = dynamics.loop_A + dynamics.loop_B @ piece.gain[:, columns]
    drift = (following - vector)[columns] / scale
    normals = piece.normals[:, columns] * scale
    invariants = problem.model.invariants[:, columns] * scale
    freedom = np.eye(len(columns))
    if len(invariants):
        freedom = scipy.linalg.null_space(invariants / np.linalg.norm(invariants, axis=1, keepdims=True))
    return LocalLoop(vector, columns, scale, matrix * scale / scale[:, None], drift, normals, piece.slack, freedom)


def find_equilibrium(network: Network, problem: Problem, set_point: Array) -> LocalLoop | None:
    """Newton's method from the set point, and failing that from where the loop drifts to."""
    found = _newton(network, problem, set_point)
    if found is None:
        later = roll_out(problem, network, set_point[None], _DRIFT_STEPS).next_vectors[0]
        found = _newton(network, problem, later) if np.isfinite(later).all() else None
    return found


def _newton(network: Network, problem: Problem, vector: Array) -> LocalLoop | None:
    """Each step solves (I - matrix) d = drift, within the loop's `freedom`."""
    rounding = _AT_REST * (problem.layout.magnitude / problem.domain_scale)[problem.layout.loop_state].max()
    for _ in range(_NEWTON_STEPS):
        loop = local_loop(network, problem, vector)
        if np.abs(loop.drift).max() <= rounding * max(np.abs(loop.matrix).sum(axis=1).max(), 1):
            return loop
        towards_rest = (np.eye(len(loop.drift)) - loop.matrix) @ loop.freedom
        step = loop.freedom @ np.linalg.lstsq(towards_rest, loop.drift, rcond=None)[0]
        vector = vector.copy()
        vector[loop.columns] += step * loop.scale
    return None


def holdable(problem: Problem, vectors: Array) -> Mask:
    """Whether each vector's set point has no active limit, and leaves the inputs that cannot move where they are."""
    fixed = problem.model.fixed_inputs
    asked = (problem.model.steady_state(vectors)[1] - problem.u_op)[:, fixed]
    given = np.column_stack([vectors - problem.layout.origin, np.ones(len(vectors))]) @ problem.model.fixed_moves.T
    left_alone = (np.abs(asked - given) <= ROUNDING * problem.input_scale[fixed]).all(axis=1)
    return left_alone & ~parametric_qp(problem).is_active(problem.model.rest_at(vectors), ROUNDING)
