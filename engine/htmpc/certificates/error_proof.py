"""Bounds the error in each region of the explicit law as it is found, so that the law is never held as a whole."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htmpc.certificates.clip_form import clip_count
from htmpc.certificates.error_bound import ErrorProver
from htmpc.certificates.records import NO_ERROR
from htmpc.certificates.slope_bounds import fast_lipschitz_bound, rescaled
from htmpc.certificates.slope_sdp import MAX_NEURONS, sdp_bounds
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING
from htmpc.errors import BudgetExceeded, Cancelled, SolverError
from htmpc.exact.budget import Budget, Meter
from htmpc.exact.cover import CoverCheck
from htmpc.exact.law import SLIVER, CubeCoordinates
from htmpc.exact.polytope import heights_at
from htmpc.exact.regions import Explorer
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem

_FIRST_FACTOR = 1.7
"""Regions are cut to within this factor of the error found as they come, and further once all have come."""
_SHARE_STATES = 4000
_LEAST_CUTS, _CUTS_FOR_THE_DOMAIN = 30, 200_000
_BUDGET = Budget(regions=100_000_000, seconds=1e9, megabytes=500)
_SLIVERS_SHARE = 1e-3
"""Of the error found. A margin for slivers that is smaller is not worth a tighter slope."""


class ProvedError(NamedTuple):
    """`upper` holds on the `share` of the domain, which is None for all of it."""

    upper: float
    share: float | None


class ErrorProof:
    """`failure` says why the cover was left incomplete, if time was not the cause."""

    def __init__(self, network: Network, problem: Problem, error_scale: Array, found: float) -> None:
        self._network, self._problem, self._scale, self._cube = network, problem, error_scale, CubeCoordinates(problem)
        self.prover, self.failure = ErrorProver(network, self._cube, error_scale, found), ""

    def bounds(self, random: np.random.Generator, progress: Progress) -> Iterator[ProvedError]:
        """Each one replaces those before it."""
        with contextlib.suppress(Cancelled):
            try:
                yield from self._bounds(random, progress)
            except BudgetExceeded:
                self.failure = "the regions of the explicit law are too many or too large"
            except SolverError:
                self.failure = "the regions of the explicit law could not be verified"
                yield ProvedError(np.inf, 0.0)

    def _bounds(self, random: np.random.Generator, progress: Progress) -> Iterator[ProvedError]:
        meter, stretch = Meter(_BUDGET, Progress(None, lambda: progress.cancelled)), self._cube.embedding[:, :-1]
        explorer, check, prover = Explorer(self._problem, meter), CoverCheck(self._problem, meter), self.prover
        # Random points lead to the largest regions first. Others measure the share, which those would flatter.
        points = random.uniform(-1, 1, (2 * _SHARE_STATES, self._cube.dimension))
        outside, settled, settled_bound, law_slope = np.ones(len(points), dtype=bool), 0, 0.0, 0.0
        for region in explorer.regions(points[place] for place in range(_SHARE_STATES) if outside[place]):
            check.add(region)
            waiting = np.flatnonzero(outside)
            inside = waiting[heights_at(region.facets, points[waiting]).max(axis=0, initial=0) <= 0]
            outside[inside] = False
            leading, measuring = int((inside < _SHARE_STATES).sum()), int((inside >= _SHARE_STATES).sum())
            cuts = _LEAST_CUTS + _CUTS_FOR_THE_DOMAIN * leading // _SHARE_STATES
            bound = prover.add(region, _FIRST_FACTOR, cuts, progress)
            law_slope = max(law_slope, float(np.linalg.norm(region.gain @ stretch / self._scale[:, None])))
            if measuring and bound <= max(_FIRST_FACTOR * prover.found, NO_ERROR):
                settled, settled_bound = settled + measuring, max(settled_bound, bound)
                check.check_centres()
                yield ProvedError(settled_bound + ROUNDING + SLIVER * law_slope, settled / _SHARE_STATES)
        check.finish(explorer.slivers, explorer.resolution, explorer.overlap)
        # Regions may miss slivers, in which the error can grow by at most slope times thickness.
        margin = ROUNDING + 4 * explorer.resolution * (self._network_slope(progress) + law_slope)
        yield ProvedError(prover.bound + margin, None)
        for bound in prover.tighten():
            yield ProvedError(bound + margin, None)
            progress.check()

    def _network_slope(self, progress: Progress) -> float:
        """A bound on how fast its scaled move changes with the cube's coordinates, whatever the units."""
        scaled = rescaled(self._network, self._cube.embedding[:, :-1], np.diag(1 / self._scale))
        slope = fast_lipschitz_bound(scaled)
        enough = _SLIVERS_SHARE * max(self.prover.found, NO_ERROR) / (4 * SLIVER)
        if slope > enough and clip_count(scaled) <= MAX_NEURONS:
            for bound in sdp_bounds(scaled, progress):
                if (slope := min(slope, bound)) <= enough:
                    break
        return slope
