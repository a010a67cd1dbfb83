"""The closed loop's equilibrium, a proved region of attraction, and sampled starts beyond it."""

import numpy as np
import scipy.linalg

from htmpc.assessment import sampling
from htmpc.certificates.records import AttractionRegion, Stability
from htmpc.closed_loop.equilibria import LocalLoop, find_equilibrium
from htmpc.closed_loop.settling import follow
from htmpc.common.arrays import Array, ControlLaw, quadratic, spectral_radius, symmetric
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit, batches
from htmpc.common.tolerances import ON_THE_UNIT_CIRCLE, ROUNDING
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

_STARTS = 300
_LEAST_STARTS = 30
_STEPS = 500
_SHARE_STATES = 5000
_REFERENCES = 50
_LEAST_SECONDS = 0.5
_MAX_NORMALS = 20_000
_MAX_POWERS = 5000
_SHRINK = 1 - 1e-6
"""The region keeps this far inside the affine piece, which covers the rounding of its rows."""
_THINNEST_BOX = 1e-3
"""Of a state's size, for one whose domain is a single value."""
_WORST_CONDITION = 1e11
"""Of the Lyapunov matrix. Beyond it, rounding could fake the decrease that is checked."""


def stability(network: Network, problem: Problem, random: np.random.Generator, limit: TimeLimit) -> Stability:
    sampled = _sampled_starts(network, problem, random, limit.stage(0.7))
    set_point = problem.set_point()
    loop = find_equilibrium(network, problem, set_point)
    region, note = _region(loop, problem)
    states = sampling.uniform(problem, _SHARE_STATES, random)
    share, references = _share(region, loop, states), 0
    if problem.tracked:
        share, references = _share_over_references(network, problem, states, random, limit.stage(1.0, _LEAST_SECONDS))
    if loop is None:
        return Stability(None, None, None, None, note, share, *sampled, _STEPS, references)
    offset = problem.layout.part(loop.vector - set_point, "x")
    poles = np.column_stack([loop.poles.real, loop.poles.imag])
    return Stability(loop.vector, offset, poles, region, note, share, *sampled, _STEPS, references)


def _sampled_starts(
    network: Network, problem: Problem, random: np.random.Generator, progress: Progress
) -> tuple[Array, Array, Array]:
    """As many starts as there is time for, and what becomes of each under the network and the true MPC."""
    starts = sampling.uniform(problem, max(scaled_count(problem, _STARTS), _LEAST_STARTS), random)
    controllers: list[ControlLaw] = [network, bulk_solver(problem, progress)]
    outcomes, done = np.zeros((2, len(starts))), 0
    for rows in batches(len(starts), _LEAST_STARTS):
        for index, controller in enumerate(controllers):
            loops = follow(problem, controller, starts[rows], _STEPS, progress)
            outcomes[index, rows] = loops.settled.astype(float) - loops.lost
        if progress.cancelled:
            break
        done = rows.stop
    return starts[:done], outcomes[0, :done], outcomes[1, :done]


def _share(region: AttractionRegion | None, loop: LocalLoop | None, states: Array) -> float:
    return float(region.contains(states[:, loop.columns]).mean()) if region and loop else 0.0


def _share_over_references(
    network: Network, problem: Problem, states: Array, random: np.random.Generator, progress: Progress
) -> tuple[float, int]:
    """Proves a region at some set points. Every reference and disturbance has one in each slice of its range."""
    layout, shares = problem.layout, []
    places = [*layout.references[-1], *layout.disturbances]
    slices = np.array([random.permutation(_REFERENCES) for _ in places]).T
    demands = np.tile(layout.nominal, (_REFERENCES, 1))
    demands[:, places] = layout.domain.lower[places] + (slices + 0.5) / _REFERENCES * layout.domain.width[places]
    for set_point, part in zip(problem.model.rest_at(demands), np.array_split(states, _REFERENCES)):
        loop = find_equilibrium(network, problem, set_point)
        shares.append(_share(_region(loop, problem)[0], loop, part))
        if progress.cancelled:
            break
    return float(np.mean(shares)), len(shares)


def _region(loop: LocalLoop | None, problem: Problem) -> tuple[AttractionRegion | None, str]:
    """Within the network's affine piece the loop is linear, so sets that stay in the piece converge.

    With V = A'VA + I, the ellipsoid d'Vd <= c is invariant, and keeps to a row g @ d <= 1 if c g V^-1 g' <= 1.
    """
    if loop is None:
        return None, "No equilibrium was found near the set point."
    if len(problem.model.invariants):
        return None, "The equilibrium depends on a constant state or a frozen input, which this proof cannot cover."
    A, n = loop.matrix, len(loop.matrix)
    if spectral_radius(A) >= 1 - ON_THE_UNIT_CIRCLE:
        return None, "The equilibrium is not asymptotically stable, or is so within rounding only."
    centre = loop.vector[loop.columns]
    # A box about the equilibrium that covers the domain keeps the region bounded.
    ends = np.abs([problem.domain_min[loop.columns] - centre, problem.domain_max[loop.columns] - centre])
    box = np.maximum(ends.max(axis=0) / loop.scale, _THINNEST_BOX)
    norms = np.linalg.norm(loop.normals, axis=1)
    real = norms > 0
    if (loop.slack[real] <= ROUNDING * norms[real]).any():
        return None, "The equilibrium lies on a kink of the law, where these poles hold on one side only."
    rows = np.vstack([loop.normals[real] / loop.slack[real, None], np.diag(1 / box), -np.diag(1 / box)]) / _SHRINK
    rows = np.unique(rows[np.abs(rows) @ box >= 1], axis=0)

    lyapunov = symmetric(scipy.linalg.solve_discrete_lyapunov(A.T, np.eye(n)))
    sizes = np.linalg.eigvalsh(lyapunov)
    decrease = np.linalg.eigvalsh(symmetric(lyapunov - A.T @ lyapunov @ A))[0]
    if sizes[0] <= 0 or decrease < 0.5 or sizes[-1] > _WORST_CONDITION:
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
