"""The closed loop's equilibrium, a proved region of attraction, and sampled starts beyond it."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from htmpc import sampling
from htmpc.arrays import Array, quadratic, spectral_radius, symmetric
from htmpc.certificates.records import AttractionRegion, Stability
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC, affordable
from htmpc.set_point import LocalLoop, find_equilibrium
from htmpc.settling import fates

_STARTS = 300
_STEPS = 500
_MAX_NORMALS = 20_000
_MAX_POWERS = 5000
_SHRINK = 1 - 1e-6


def stability(network: Network, problem: Problem, random: np.random.Generator, progress: Progress) -> Stability:
    set_point = problem.set_point()
    starts = sampling.uniform(problem, max(affordable(problem, _STARTS), 30), random)
    problem.split(starts)[1][:] = problem.split(set_point)[1]
    outcomes = []
    for controller in (network, ExactMPC(problem)):
        settled, lost = fates(problem, controller, starts, _STEPS, progress)
        outcomes.append(1.0 * settled - lost)
    sampled = (starts, outcomes[0], outcomes[1], _STEPS)
    loop = find_equilibrium(network, problem, set_point)
    if loop is None:
        return Stability(None, None, None, None, "No equilibrium was found near the set point.", 0.0, *sampled)
    poles = np.linalg.eigvals(loop.matrix)
    region, note = _region(loop, problem)
    share = region.contains(sampling.uniform(problem, 5000, random)[:, loop.columns]).mean() if region else 0.0
    offset = (loop.vector - set_point)[: problem.n_states]
    return Stability(
        loop.vector, offset, np.column_stack([poles.real, poles.imag]), region, note, float(share), *sampled
    )


def _region(loop: LocalLoop, problem: Problem) -> tuple[AttractionRegion | None, str]:
    """Within the network's affine piece the loop is linear, so sets that stay in the piece converge."""
    A, n = loop.matrix, len(loop.matrix)
    if spectral_radius(A) >= 1:
        return None, "The equilibrium is not asymptotically stable."
    centre = loop.vector[loop.columns]
    # A box about the equilibrium that covers the domain keeps the region bounded.
    ends = np.abs([problem.domain_min[loop.columns] - centre, problem.domain_max[loop.columns] - centre])
    box = np.maximum(ends.max(axis=0) / loop.scale, 1e-3)
    norms = np.linalg.norm(loop.normals, axis=1)
    real = norms > 0
    if (loop.slack[real] <= 1e-9 * norms[real]).any():
        return None, "The equilibrium lies on a kink of the law, where these poles hold on one side only."
    rows = np.vstack([loop.normals[real] / loop.slack[real, None], np.diag(1 / box), -np.diag(1 / box)]) / _SHRINK
    rows = np.unique(rows[np.abs(rows) @ box >= 1], axis=0)

    lyapunov = symmetric(scipy.linalg.solve_discrete_lyapunov(A.T, np.eye(n)))
    sizes = np.linalg.eigvalsh(lyapunov)
    decrease = np.linalg.eigvalsh(symmetric(lyapunov - A.T @ lyapunov @ A))[0]
    if sizes[0] <= 0 or decrease < 0.5 or sizes[-1] > 1e11:
        return None, "The loop is too close to instability for its Lyapunov function to be checked."
    shape = lyapunov * quadratic(rows, np.linalg.inv(lyapunov)).max()
    normals = _invariant_polytope(A, rows, box)
    region = AttractionRegion(centre, shape / np.outer(loop.scale, loop.scale), normals / loop.scale)
    return region, "Invariant, and every start in it converges to the equilibrium."


def _invariant_polytope(A: Array, rows: Array, box: Array) -> Array:
    """The states whose whole future satisfies rows @ d <= 1, or no rows if that takes too many.

    The rows include the box. Once a row of rows @ A^k holds on the whole box, it holds at every later
    step too, because the state stays in the box. So its higher powers are not needed.
    """
    kept, count = [rows], len(rows)
    for _ in range(_MAX_POWERS):
        rows = rows @ A
        rows = rows[np.abs(rows) @ box > _SHRINK]
        if len(rows) == 0:
            return np.vstack(kept)
        kept.append(rows)
        count += len(rows)
        if count > _MAX_NORMALS:
            break
    return np.zeros((0, len(A)))
