"""Checks, by other means than found them, that an explicit law's regions cover the domain and are right."""

import numpy as np

from htmpc.assessment import sampling
from htmpc.common.arrays import Array
from htmpc.errors import SolverError
from htmpc.exact.budget import Meter
from htmpc.exact.law import ExplicitLaw
from htmpc.exact.polytope import hull_volume
from htmpc.qp.solver import bulk_solver, scaled_count

_STAGE = "Checking the regions"
_STATES = 2000
_CHUNK = 50
_MOVE_TOLERANCE = 2e-7
"""Of half an input's range. It allows for the rounding of both the solver and the regions."""

_VOLUME_TOLERANCE = 1e-7
"""Of the domain's volume: the rounding of thousands of hulls, added up."""
_VOLUME_WORK = 3e7
"""A hull's cost grows about tenfold with each dimension. Above this much, volumes are left to the sampled states."""


def check_cover(law: ExplicitLaw, overlap: float, meter: Meter) -> None:
    """Raises `SolverError` unless the volumes add up, and the law is the solver's in every region and at random.

    `overlap` is the total thickness by which regions were widened against rounding.
    """
    _check_volumes(law, overlap, meter)
    problem, random = law.problem, np.random.default_rng(1)
    count = scaled_count(problem, _STATES)
    states = np.vstack([sampling.covering(problem, count, random), sampling.near_set_points(problem, count, random)])
    mpc = bulk_solver(problem, meter.progress)

    def require_true(moves: Array, vectors: Array) -> None:
        if not (np.abs(moves - mpc(vectors)) <= _MOVE_TOLERANCE * problem.input_scale).all():
            raise SolverError("The regions that were found do not give the true MPC's move everywhere: use 'auto'.")

    for start in range(0, len(states), _CHUNK):
        meter.check(_STAGE)
        vectors = states[start : start + _CHUNK]
        points = law.cube.to_points(vectors)
        for point, index in zip(points, law.locate(vectors)):
            if (law.regions[index].facets @ np.append(point, 1)).max(initial=0) > 2 * law.resolution:
                raise SolverError("The regions that were found do not cover the domain: use 'auto'.")
        require_true(law(vectors), vectors)
    for start in range(0, len(law), _CHUNK):
        meter.check(_STAGE)
        regions = law.regions[start : start + _CHUNK]
        centres = law.cube.to_vectors(np.array([region.polytope.centre for region in regions]))
        require_true(np.array([r.gain @ centre + r.offset for r, centre in zip(regions, centres)]), centres)


def _check_volumes(law: ExplicitLaw, overlap: float, meter: Meter) -> None:
    if len(law) * 10.0**law.cube.dimension > _VOLUME_WORK:
        return
    share, alike = 0.0, dict[bytes, list[Array]]()
    for region in law.regions:
        alike.setdefault(region.tight.tobytes(), []).append(region.polytope.vertices)
    for vertices in alike.values():
        meter.check(_STAGE)
        share += hull_volume(np.vstack(vertices)) / 2**law.cube.dimension
    if not -law.slivers * law.resolution - _VOLUME_TOLERANCE <= share - 1 <= overlap + _VOLUME_TOLERANCE:
        raise SolverError(f"The regions' volumes add up to {share:.9g} of the domain's, and not to 1: use 'auto'.")
