"""A proved bound on the error over the whole domain, by branch and bound.

The true MPC is affine on each region of the explicit law. A region is cut along the network's kinks,
worst cell first. On a cell without kinks the error is affine, so its extremes are at the vertices.
On any other cell the remaining kinks are relaxed, so the bound is valid whenever the time runs out.
"""

import heapq
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from htmpc.certificates.enclosure import relax_clip
from htmpc.certificates.slope_bounds import fast_lipschitz_bound
from htmpc.common.arrays import Array
from htmpc.common.tolerances import ROUNDING
from htmpc.errors import BudgetExceeded
from htmpc.exact.law import ExplicitLaw, Region
from htmpc.exact.polytope import Polytope
from htmpc.networks.layer import Layer
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products, for_speed

_CLOSE_ENOUGH = 1.001
"""Cutting ends once the bound is within this factor of an error that occurs."""
_KINK, _KINK_ROUNDING = 1e-9, 1e-13
"""Of a neuron's span on a cell, and of its size. A shallower kink is relaxed, and not cut along."""
_MAX_BYTES = 600e6
_BYTES_PER_CELL = 800


@dataclass(frozen=True)
class _Cell:
    polytope: Polytope
    region: Region
    kink: Array | None
    """Heights at the vertices of the plane to cut along next."""


class ErrorProver:
    """`found` is an error that is known to occur. It only says when to stop, and is no part of the bound."""

    def __init__(self, network: Network, law: ExplicitLaw, error_scale: Array, found: float, lipschitz: float) -> None:
        self._law, self._scale = law, error_scale
        weights = [{source: for_speed(w) for source, w in layer.weights.items()} for layer in network.layers]
        self._layers = [(layer, terms, layer.clips) for layer, terms in zip(network.layers, weights)]
        self.found, self.witness = found, np.zeros(0)
        """The largest error seen at a vertex, if that beats what was found before, and where."""
        # Regions may miss slivers, in which the error can grow by at most slope times thickness.
        self._margin = ROUNDING + 4 * law.resolution * _slope_of_error(network, law, error_scale, lipschitz)
        self._closed, self._bytes = 0.0, 0
        self._open: list[tuple[float, int, _Cell]] = []
        self._order = itertools.count()

    def bounds(self) -> Iterator[float]:
        """The proved bound after each step. It is infinite until every region has been looked at."""
        for region in self._law.regions:
            self._add(region.polytope, region, np.inf)
            yield np.inf
        while self._open and -self._open[0][0] > _CLOSE_ENOUGH * self.found and self._bytes < _MAX_BYTES:
            yield self._bound()
            negated, _, cell = heapq.heappop(self._open)
            self._bytes -= cell.polytope.nbytes + _BYTES_PER_CELL
            assert cell.kink is not None
            try:
                halves = cell.polytope.split(cell.kink)
            except BudgetExceeded:
                self._closed = max(self._closed, -negated)
                break
            for half in halves:
                if half is not None:
                    self._add(half, cell.region, -negated)
        yield self._bound()

    def _bound(self) -> float:
        return max(self._closed, -self._open[0][0] if self._open else 0.0) + self._margin

    def _add(self, polytope: Polytope, region: Region, inherited: float) -> None:
        bound, kink = self._examine(polytope, region)
        bound = min(bound, inherited)
        if kink is None or bound <= self.found:
            self._closed = max(self._closed, bound)
        else:
            self._bytes += polytope.nbytes + _BYTES_PER_CELL
            heapq.heappush(self._open, (-bound, next(self._order), _Cell(polytope, region, kink)))

    def _examine(self, polytope: Polytope, region: Region) -> tuple[float, Array | None]:
        """Activations are [values at the vertices, slacks]: affine on the cell, give or take the slacks."""
        vectors = self._law.cube.to_vectors(polytope.vertices)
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
        true = region.gain @ vectors.T + region.offset[:, None]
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


def _slope_of_error(network: Network, law: ExplicitLaw, error_scale: Array, lipschitz: float) -> float:
    """A bound on how fast the scaled error changes with the cube's coordinates, whatever the units."""
    stretch = law.cube.embedding[:, :-1]
    layers = [Layer.of({0: stretch})]
    layers += [replace(layer, weights={s + 1: w for s, w in layer.weights.items()}) for layer in network.layers]
    layers.append(Layer.of({len(layers): np.diag(1 / error_scale)}))
    in_units = lipschitz * float(np.linalg.norm(stretch, 2)) / float(error_scale.min())
    of_law = np.linalg.norm(law.gains @ stretch / error_scale[:, None], 2, axis=(1, 2)).max()
    return min(in_units, fast_lipschitz_bound(Network(stretch.shape[1], layers))) + float(of_law)


def _kink(level: Array, lower: float, upper: float) -> Array | None:
    """Heights above the limit that divides the cell more evenly, if either divides it at all."""
    least, most = level.min(), level.max()
    depth, limit = max((min(limit - least, most - limit), limit) for limit in (lower, upper))
    return (level - limit) / (most - least) if depth > _KINK * (most - least) + _KINK_ROUNDING * abs(most) else None
