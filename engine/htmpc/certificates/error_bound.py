"""A proved bound on the error in the regions of the explicit law, by branch and bound.

The true MPC is affine on each region. A region is cut along the network's kinks, worst cell first. On a cell without
kinks the error is affine, so its extremes are at the vertices. On any other cell the remaining kinks are relaxed, so
the bound is valid whenever the time runs out, and a cell whose relaxed bound is good enough is never cut.
"""

import heapq
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htmpc.certificates.enclosure import relax_clip
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.errors import BudgetExceeded
from htmpc.exact.law import CubeCoordinates, Region
from htmpc.exact.polytope import Polytope
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products, for_speed

_CLOSE_ENOUGH = 1.001
"""Cutting ends once the bound is within this factor of an error that occurs."""
_KINK, _KINK_ROUNDING = 1e-9, 1e-13
"""Of a neuron's span on a cell, and of its size. A shallower kink is relaxed, and not cut along."""
_MAX_BYTES = 400e6
_BYTES_PER_CELL = 800


class _Cell(NamedTuple):
    """Cells sort with the worst first. `law` is the true move's gain and offset.

    `kink` has the heights at the vertices of the plane to cut along next.
    """

    negated_bound: float
    number: int
    polytope: Polytope
    law: tuple[Array, Array]
    kink: Array

    @property
    def nbytes(self) -> int:
        return self.polytope.nbytes + self.kink.nbytes + _BYTES_PER_CELL


class ErrorProver:
    """`found` is an error that is known to occur. It only says when to stop, and is no part of the bound."""

    def __init__(self, network: Network, cube: CubeCoordinates, error_scale: Array, found: float) -> None:
        self._cube, self._scale = cube, error_scale
        weights = [{source: for_speed(w) for source, w in layer.weights.items()} for layer in network.layers]
        self._layers = [(layer, terms, layer.clips) for layer, terms in zip(network.layers, weights)]
        self.found, self.witness = found, np.zeros(0)
        """The largest error seen at a vertex, if that beats what was found before, and where."""
        self._closed, self._bytes = 0.0, 0
        self._open: list[_Cell] = []
        self._numbers = itertools.count()

    @property
    def bound(self) -> float:
        """Over all the regions that were added."""
        return max(self._closed, -self._open[0].negated_bound if self._open else 0.0)

    def add(self, region: Region, factor: float, most_cuts: int, progress: Progress) -> float:
        """Cuts the region until its bound is within `factor` of the error found. Gives that bound."""
        own: list[_Cell] = []
        closed = self._place(own, region.polytope, (region.gain, region.offset), np.inf)
        for _ in range(most_cuts):
            if not own or -own[0].negated_bound <= factor * self.found or progress.cancelled:
                break
            closed = max(closed, self._cut(own))
        self._closed = max(self._closed, closed)
        for cell in own:
            heapq.heappush(self._open, cell)
        self._shed()
        return max(closed, -own[0].negated_bound if own else 0.0)

    def tighten(self) -> Iterator[float]:
        """The bound after each further cut."""
        while self._open and -self._open[0].negated_bound > max(_CLOSE_ENOUGH * self.found, self._closed):
            self._closed = max(self._closed, self._cut(self._open))
            self._shed()
            yield self.bound

    def _shed(self) -> None:
        """When memory runs short, the better half of the cells keep the bounds that they have."""
        if self._bytes > _MAX_BYTES:
            self._open.sort()
            half = len(self._open) // 2
            self._closed = max(self._closed, -self._open[half].negated_bound)
            self._open = self._open[:half]
            self._bytes = sum(cell.nbytes for cell in self._open)

    def _cut(self, cells: list[_Cell]) -> float:
        """Halves the worst cell. Gives the bound of what needs no more cuts, or can have none."""
        cell = heapq.heappop(cells)
        self._bytes -= cell.nbytes
        try:
            halves = cell.polytope.split(cell.kink)
        except BudgetExceeded:
            return -cell.negated_bound
        return max(self._place(cells, half, cell.law, -cell.negated_bound) for half in halves if half is not None)

    def _place(self, cells: list[_Cell], polytope: Polytope, law: tuple[Array, Array], inherited: float) -> float:
        """Gives the bound of a cell that needs no cut, and zero for one that joins the others."""
        bound, kink = self._examine(polytope, *law)
        bound = bound if bound < inherited else inherited
        if kink is None or bound <= max(self.found, self._closed):
            return bound
        heapq.heappush(cells, cell := _Cell(-bound, next(self._numbers), polytope, law, kink))
        self._bytes += cell.nbytes
        return 0.0

    def _examine(self, polytope: Polytope, gain: Array, offset: Array) -> tuple[float, Array | None]:
        """Activations are [values at the vertices, slacks]: affine on the cell, give or take the slacks."""
        vectors = self._cube.to_vectors(polytope.vertices)
        count = columns = len(vectors)
        values = [vectors.T]
        kinks: list[tuple[int, Array]] = []
        for layer, terms, clips in self._layers:
            total = np.zeros((layer.size, columns))
            total[:, :count] = layer.bias[:, None]
            add_products(total, terms, values)
            if not clips and len(values) < len(self._layers):
                values.append(total)
                continue
            level, doubt = total[:, :count], np.abs(total[:, count:]).sum(axis=1)
            least, most = level.min(axis=1), level.max(axis=1)
            if len(values) == len(self._layers):
                break
            slope, shift, slack = relax_clip(least - doubt, most + doubt, layer.lower, layer.upper)
            relaxed = np.flatnonzero(slack > 0)
            for row in relaxed[doubt[relaxed] <= _KINK * (most - least)[relaxed]]:
                heights = _kink(level[row], layer.lower[row], layer.upper[row])
                if heights is not None:
                    kinks.append((columns - count + int(np.searchsorted(relaxed, row)), heights))
            output = np.zeros((layer.size, columns + len(relaxed)))
            output[:, :columns] = total * slope[:, None]
            output[:, :count] += shift[:, None]
            output[relaxed, columns + np.arange(len(relaxed))] = slack[relaxed]
            values.append(output)
            columns += len(relaxed)

        # clip(s) - f = min(max(s - f, lower - f), upper - f), and each part is largest at a vertex.
        true = gain @ vectors.T + offset[:, None]
        gap = level - true
        over = np.clip(gap.max(axis=1) + doubt, layer.lower - true.min(axis=1), layer.upper - true.min(axis=1))
        under = np.clip(doubt - gap.min(axis=1), true.max(axis=1) - layer.upper, true.max(axis=1) - layer.lower)
        errors = np.maximum(over, under) / self._scale
        worst = int(errors.argmax())
        certain = np.abs(np.clip(level[worst], layer.lower[worst], layer.upper[worst]) - true[worst]) - doubt[worst]
        if certain.max() / self._scale[worst] > self.found:
            self.found, self.witness = float(certain.max() / self._scale[worst]), vectors[certain.argmax()]
        if kinks:
            influence = np.abs(total[worst, count:])
            return float(errors[worst]), max(kinks, key=lambda kink: influence[kink[0]])[1]
        return float(errors[worst]), _kink(level[worst], layer.lower[worst], layer.upper[worst])


def _kink(level: Array, lower: float, upper: float) -> Array | None:
    """Heights above the limit that divides the cell more evenly, if either divides it at all."""
    least, most = level.min(), level.max()
    depth, limit = max((min(limit - least, most - limit), limit) for limit in (lower, upper))
    return (level - limit) / (most - least) if depth > _KINK * (most - least) + _KINK_ROUNDING * abs(most) else None
