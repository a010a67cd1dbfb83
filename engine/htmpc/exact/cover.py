"""Checks, by other means than found them, that an explicit law's regions cover the domain and are right."""

import numpy as np

from htmpc.common.arrays import Array
from htmpc.domains.box import Domain
from htmpc.errors import SolverError
from htmpc.exact.budget import Meter
from htmpc.exact.law import CubeCoordinates, ExplicitLaw, Region
from htmpc.exact.polytope import heights_at, hull_volume
from htmpc.problems.definition import Problem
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
    """Raises `SolverError` unless the regions pass a `CoverCheck`."""
    check = CoverCheck(law.problem, meter)
    for region in law.regions:
        meter.check(_STAGE)
        check.add(region)
    check.finish(law.slivers, law.resolution, overlap)


class CoverCheck:
    """Takes regions one by one, and keeps their vertices only while they are few.

    Raises `SolverError` unless the volumes add up, and the law is the solver's in every region and at random.
    """

    def __init__(self, problem: Problem, meter: Meter) -> None:
        self._problem, self._meter, self._cube = problem, meter, CubeCoordinates(problem)
        random, count = np.random.default_rng(1), scaled_count(problem, _STATES)
        draws = Domain(problem).covering(count, random), Domain(problem).near_set_points(count, random)
        self._states, self._mpc = np.vstack(draws), bulk_solver(problem, meter.progress)
        self._points = self._cube.to_points(self._states)
        self._heights, self._moves = np.full(2 * count, np.inf), np.zeros((2 * count, problem.n_inputs))
        """How far each state is outside the region that is nearest so far, and that region's move there."""
        self._count, self._alike = 0, dict[bytes, list[Array]]()
        self._centres: list[tuple[Array, Array]] = []

    def add(self, region: Region) -> None:
        waiting = np.flatnonzero(self._heights > 0)
        heights = heights_at(region.facets, self._points[waiting]).max(axis=0, initial=0)
        is_nearer = heights < self._heights[waiting]
        nearer = waiting[is_nearer]
        self._heights[nearer] = heights[is_nearer]
        self._moves[nearer] = self._states[nearer] @ region.gain.T + region.offset
        self._count += 1
        if self._count * 10.0**self._cube.dimension <= _VOLUME_WORK:
            self._alike.setdefault(region.tight.tobytes(), []).append(region.polytope.vertices)
        else:
            self._alike.clear()
        centre = self._cube.to_vectors(region.polytope.centre)
        self._centres.append((region.gain @ centre + region.offset, centre))
        if len(self._centres) == _CHUNK:
            self.check_centres()

    def check_centres(self) -> None:
        """Of the regions that have come since the last time."""
        if self._centres:
            self._require_true(*map(np.array, zip(*self._centres)))
        self._centres = []

    def finish(self, slivers: int, resolution: float, overlap: float) -> None:
        """`overlap` is the total thickness by which regions were widened against rounding."""
        if self._alike:
            share = 0.0
            for vertices in self._alike.values():
                self._meter.check(_STAGE)
                share += hull_volume(np.vstack(vertices)) / 2**self._cube.dimension
            if not -slivers * resolution - _VOLUME_TOLERANCE <= share - 1 <= overlap + _VOLUME_TOLERANCE:
                total = f"The regions' volumes add up to {share:.9g} of the domain's"
                raise SolverError(f"{total}, and not to 1: use 'auto'.")
        if self._heights.max() > 2 * resolution:
            raise SolverError("The regions that were found do not cover the domain: use 'auto'.")
        moves = self._problem.feasible.enforced(self._states, self._moves)
        for start in range(0, len(moves), _CHUNK):
            self._meter.check(_STAGE)
            self._require_true(moves[start : start + _CHUNK], self._states[start : start + _CHUNK])
        self.check_centres()

    def _require_true(self, moves: Array, vectors: Array) -> None:
        if not (np.abs(moves - self._mpc(vectors)) <= _MOVE_TOLERANCE * self._problem.input_scale).all():
            raise SolverError("The regions that were found do not give the true MPC's move everywhere: use 'auto'.")
