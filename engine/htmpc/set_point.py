"""What a network's closed loop does at the set point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, spectral_radius
from htmpc.networks.linearise import piece_at
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.rollout import roll_out
from htmpc.settling import next_vectors

_NEGLIGIBLE_OFFSET = 1e-6
_REFERENCES_CHECKED = 8


@dataclass(frozen=True)
class LocalLoop:
    """The closed loop near an input vector, in the loop's state s = [x; u_prev] over `scale`.

    A change d of s leads to `drift` + `matrix` @ d, wherever `normals` @ d <= `slack`.
    """

    vector: Array
    columns: list[int]
    scale: Array
    matrix: Array
    drift: Array
    normals: Array
    slack: Array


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
    return LocalLoop(vector, columns, scale, matrix * scale / scale[:, None], drift, normals, piece.slack)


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
        if np.abs(loop.drift).max() <= 1e-13:
            return loop
        step = np.linalg.lstsq(np.eye(len(loop.drift)) - loop.matrix, loop.drift, rcond=None)[0]
        vector = vector.copy()
        vector[loop.columns] += step * loop.scale
    return None


def holdable(problem: Problem, set_points: Array) -> Array:
    """The set points at which no limit is active."""
    qp = parametric_qp(problem)
    rows = set_points @ qp.gain.T
    return set_points[((rows >= qp.lower) & (rows <= qp.upper)).all(axis=1)]


def set_point_warnings(network: Network) -> tuple[str, ...]:
    """Plain sentences, if the loop is unstable at the set point or settles away from it.

    With tracking it also tries a few references that the limits allow.
    """
    problem = network.problem_or_error("checked in closed loop")
    points = problem.set_point()[None]
    if problem.tracked:
        others = sampling.uniform(problem, _REFERENCES_CHECKED, np.random.default_rng(0))
        allowed = holdable(problem, np.vstack([points, problem.set_point(problem.split(others)[1])]))
        points = allowed if len(allowed) else points
    radius, offset, name, amount = 0.0, 0.0, "", 0.0
    for point in points:
        loop = find_equilibrium(network, problem, point)
        if loop is None:
            return ("The closed loop does not come to rest near the set point.",)
        radius = max(radius, spectral_radius(loop.matrix))
        gap = (loop.vector - point)[: problem.n_states]
        worst = int(np.abs(gap / problem.state_scale).argmax())
        if abs(gap[worst]) / problem.state_scale[worst] > offset:
            offset, name, amount = abs(gap[worst]) / problem.state_scale[worst], problem.states[worst], gap[worst]
    if radius > 1 + 1e-7:
        return (f"The closed loop is unstable at the set point: it has a pole of magnitude {radius:.6g}.",)
    found = []
    if radius >= 1 - 1e-9:
        found.append("The closed loop has a pole on the unit circle, so it need not return to the set point.")
    if offset > _NEGLIGIBLE_OFFSET:
        cause = "" if len(holdable(problem, points)) else " The limits do not allow that set point."
        found.append(f"The closed loop settles away from the set point: {name!r} is off by {amount:.3g}.{cause}")
    return tuple(found)
