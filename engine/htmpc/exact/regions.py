"""Finds every region of the explicit law, by crossing each facet of each region found."""

from __future__ import annotations

from collections import deque

import numpy as np
from threadpoolctl import threadpool_limits

from htmpc import sampling
from htmpc.arrays import Array, Indices
from htmpc.errors import SolverError
from htmpc.exact.budget import Budget, Meter
from htmpc.exact.law import CubeCoordinates, ExplicitLaw, Region
from htmpc.polytope import ON_PLANE, Polytope, PolytopeTooLarge
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC

SLIVER = 1e-8
"""In cube coordinates. A region thinner than this may be stepped over."""

_STAGE = "Finding regions"
_CHECKED_STATES = 2000
_BYTES_PER_REGION = 1500


def explicit_law(problem: Problem, *, budget: Budget | None = None, progress: Progress | None = None) -> ExplicitLaw:
    """The law over the whole domain, or `BudgetExceeded`: never a part of it."""
    return find_law(problem, Meter(budget or Budget(), progress or Progress()))


def find_law(problem: Problem, meter: Meter) -> ExplicitLaw:
    with threadpool_limits(1):
        try:
            explorer = _Explorer(problem, meter)
            explorer.explore()
        except PolytopeTooLarge as error:
            raise meter.exceeded(f"a limit ({str(error)[:-1]})") from None
        law = ExplicitLaw(problem, explorer.regions)
        explorer.check_cover(law)
    return law


class _Explorer:
    """The regions cover the domain once everything just beyond each inner facet is in a known region.

    Usually one limit switches on or off at a facet. If the region of that active set has an interior,
    it shares the whole facet. Otherwise the far side is tiled with regions by solving the QP there.
    """

    def __init__(self, problem: Problem, meter: Meter) -> None:
        self._problem, self._meter = problem, meter
        self._mpc = ExactMPC(problem)
        self._qp = qp = self._mpc.qp
        self._cube = CubeCoordinates(problem)
        self._box = Polytope.cube(self._cube.dimension)
        self._unconstrained = qp.gain @ self._cube.embedding
        self._equality = qp.lower == qp.upper
        self._known: dict[bytes, Region | None] = {}
        self._queue: deque[tuple[Region, Indices]] = deque()
        self.regions: list[Region] = []

    def explore(self) -> None:
        # An irregular point, so as not to start on a boundary that symmetry puts through the centre.
        random = np.random.default_rng(0)
        while not self.regions:
            self._meter.check(_STAGE)
            self._region(self._active_at(random.uniform(-0.1, 0.1, self._cube.dimension)))
        while self._queue:
            region, switches = self._queue.popleft()
            polytope = region.polytope
            on_facets = np.abs(region.facets[:, :-1] @ polytope.vertices.T + region.facets[:, -1:]) <= ON_PLANE
            for facet, on_facet, (row, value) in zip(region.facets, on_facets, switches):
                self._meter.check(_STAGE)
                beyond = region.active.copy()
                beyond[row] = value
                if self._region(beyond) is None:
                    beyond_facet = polytope.vertices[on_facet] + SLIVER * facet[:-1]
                    self._tile(Polytope(beyond_facet, polytope.tight[on_facet], polytope.dimension))

    def _active_at(self, point: Array) -> Indices:
        multipliers = self._mpc.multipliers(self._cube.to_vectors(point))
        if np.isnan(multipliers).any():
            raise SolverError(
                "The QP cannot be solved accurately in part of the domain, so there is no exact law for it: "
                "shrink the domain or the horizon."
            )
        return np.where(self._equality, 1, np.sign(multipliers)).astype(np.int8)

    def _tile(self, face: Polytope) -> None:
        pieces = [face]
        while pieces:
            self._meter.check(_STAGE)
            piece: Polytope | None = pieces.pop()
            assert piece is not None
            if np.ptp(piece.vertices, axis=0).max() < SLIVER and self._cube.dimension > 1 and piece is not face:
                continue
            centre = piece.centre
            if np.abs(centre).max() > 1 + SLIVER / 2:
                continue
            active = self._active_at(centre)
            self._region(active)
            solved = self._solve(active)
            if solved is None or (solved[0] @ np.append(centre, 1)).max(initial=0) > SLIVER:
                raise SolverError("The regions are too degenerate to resolve in double precision: use 'auto'.")
            for row in solved[0]:
                if piece is None:
                    break
                heights = piece.vertices @ row[:-1] + row[-1]
                if heights.max() > 2 * SLIVER:
                    piece, outside = piece.split(heights - SLIVER)
                    pieces += [outside] if outside is not None else []

    def _solve(self, active: Indices) -> tuple[Array, Indices, Array, Indices] | None:
        """For an active set: its inequalities, what each switches, the first move, and idle active rows."""
        qp = self._qp
        held = np.flatnonzero(active)
        excess = self._unconstrained[held].copy()
        limits = np.where(active[held] > 0, qp.upper[held], qp.lower[held])
        excess[:, -1] -= limits
        rows, multipliers, noise = qp.gain, excess, 1e-13
        if len(held):
            sizes = np.linalg.norm(qp.factor[held], axis=1)
            if not sizes.all() or len(held) > qp.factor.shape[1]:
                return None
            left, values, right = np.linalg.svd(qp.factor[held] / sizes[:, None], full_matrices=False)
            if values[-1] < 1e-9:
                return None
            noise /= values[-1]
            inverse = left.T / sizes / values[:, None]
            influence = qp.factor @ right.T @ inverse
            multipliers = (left / values) @ (inverse @ excess) * values[-1] ** 2
            rows = rows - influence @ qp.gain[held]
            affine = self._unconstrained - influence @ excess
        else:
            affine = self._unconstrained
        free = active == 0
        upper, lower = np.flatnonzero(free & np.isfinite(qp.upper)), np.flatnonzero(free & np.isfinite(qp.lower))
        signed = ~self._equality[held]
        inequalities = np.vstack([affine[upper], -affine[lower], (-active[held, None] * multipliers)[signed]])
        inequalities[: len(upper) + len(lower), -1] -= np.concatenate([qp.upper[upper], -qp.lower[lower]])
        switches = np.column_stack(
            [
                np.concatenate([upper, lower, held[signed]]),
                np.repeat([1, -1, 0], [len(upper), len(lower), signed.sum()]),
            ]
        )
        slopes = np.linalg.norm(inequalities[:, :-1], axis=1)
        flat = slopes <= noise * (1 + np.abs(self._unconstrained).max())
        if (inequalities[flat, -1] > 1e-9).any():
            return None
        idle = switches[flat & (switches[:, 1] == 0) & (inequalities[:, -1] > -1e3 * noise), 0]
        m = self._problem.n_inputs
        # A move on its bound is that bound exactly, so that equal pieces are recognised as such.
        gain = np.where(free[:m, None], rows[:m], 0)
        offset = affine[:m, -1] - gain @ self._cube.embedding[:, -1]
        offset[held[held < m]] = limits[held < m]
        move = np.column_stack([gain, offset]) * qp.scale[:m, None]
        return inequalities[~flat] / slopes[~flat, None], switches[~flat], move, idle

    def _region(self, active: Indices) -> Region | None:
        """The region of an active set, or None if it has no interior. A new one joins the queue."""
        key = active.tobytes()
        if key not in self._known:
            self._known[key] = None
            self._known[key] = self._build(active)
        return self._known[key]

    def _build(self, active: Indices) -> Region | None:
        solved = self._solve(active)
        if solved is None:
            return None
        inequalities, switches, move, idle = solved
        if len(idle):
            # A limit whose multiplier is zero throughout gives the same region as without it.
            simpler = active.copy()
            simpler[idle] = 0
            return self._region(simpler)
        polytope = self._box.intersect(inequalities)
        if polytope is None:
            return None
        vertices = polytope.vertices
        touching = np.abs(inequalities[:, :-1] @ vertices.T + inequalities[:, -1:]) <= ON_PLANE
        facets = np.flatnonzero(touching.sum(axis=1) >= self._cube.dimension)
        # A facet that lies in the domain's own boundary has nothing beyond it.
        inner = [f for f in facets if np.abs(vertices[touching[f]].mean(axis=0)).max() < 1 - ON_PLANE]
        region = Region(active, move[:, :-1], move[:, -1], inequalities[inner], polytope)
        self.regions.append(region)
        self._queue.append((region, switches[inner]))
        self._meter.regions += 1
        self._meter.nbytes += polytope.nbytes + region.facets.nbytes + _BYTES_PER_REGION
        return region

    def check_cover(self, law: ExplicitLaw) -> None:
        """A second, independent check: random states must lie in a region whose law is the solver's."""
        vectors = sampling.covering(self._problem, _CHECKED_STATES, np.random.default_rng(1))
        for chunk in np.array_split(vectors, 40):
            self._meter.progress.check()
            wrong = np.abs(law(chunk) - self._mpc(chunk)) / self._problem.input_scale
            if not wrong.max() <= 1e-7:
                raise SolverError("The regions that were found do not cover the domain: use 'auto'.")
