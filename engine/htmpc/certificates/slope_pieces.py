"""The Lipschitz constant of a small network exactly, by visiting every affine piece.

With a coordinate t that multiplies every bias and limit, the input p is the ray through (p, 1). The
rays of all inputs meet the top and the sides of a box in (p, t). The top, t = 1, is the domain itself.
Each of these faces is cut along the network's kinks, layer by layer. With a `Remainder`, a cell
is left uncut once the layers so far show that it is not steep.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from htmpc.certificates.slope_bounds import ROUNDING_MARGIN
from htmpc.certificates.slope_sdp import Remainder
from htmpc.common.arrays import Array, Mask, positive_or_one
from htmpc.common.progress import Progress
from htmpc.errors import BudgetExceeded, Cancelled
from htmpc.exact.polytope import ON_PLANE, Polytope
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products, dense
from htmpc.problems.definition import Problem

MAX_INPUTS = 10
MAX_NEURONS = 200
_ROUNDING = 1e-13
"""A kink that cuts less deeply than this only touches the cell."""
_NARROWEST_BAND = 1e-8
"""The least angle between a neuron's two kinks at which cutting can tell them apart."""
_WIDEST_BAND = 1e-4
"""A band counts as no wider. So a kink 10,000 domains away is too thin, as angles fall with distance squared."""

_Cell = tuple[Polytope, tuple[Array, ...], Array]
"""With the activations so far, each a linear map of (p, t) there, and the changes that a `Remainder` asks for."""


class _TooThin(Exception):
    """A piece may hide within the cutting tolerance, and however thin, it could be the steepest."""


class Steepest(NamedTuple):
    """A bound on the gain of every piece so far, a point in the steepest one, and a bound on each entry of a gain."""

    upper: float
    point: Array
    domain_only: bool
    entries: Array


class PieceWalk:
    def __init__(
        self,
        network: Network,
        problem: Problem,
        progress: Progress,
        remainder: Remainder | None = None,
        enough: float = 0.0,
    ) -> None:
        """A cell whose bound is at most `enough` is not cut."""
        self._progress, self._size, self._remainder, self._enough = progress, network.input_size, remainder, enough
        self._skipped, self._entries = 0.0, np.zeros((network.output_size, network.input_size))
        self._layers = [(layer, {s: dense(w) for s, w in layer.weights.items()}) for layer in network.layers]
        self._half = positive_or_one(problem.layout.domain.width / 2)
        self._counted = problem.layout.domain.width > 0
        """On the domain, an entry with a single value has no slope."""
        self._input = np.column_stack([np.diag(self._half), problem.layout.domain.middle])
        self._largest, self._point = 0.0, self._input[:, -1]

    def results(self) -> Iterator[Steepest]:
        """First for the domain, and then for all inputs. Ends early if told to stop, or if in doubt."""
        n, cube, free = self._size, Polytope.cube(self._size), self._counted
        side = np.column_stack([cube.vertices[:, :-1], (cube.vertices[:, -1] + 1) / 2])
        with contextlib.suppress(_TooThin, BudgetExceeded, Cancelled):
            self._walk(_top(free))
            yield self._so_far(domain_only=True)
            self._counted = np.ones(n, dtype=bool)
            if not free.all():
                self._walk(_top(self._counted))
            for axis, sign in itertools.product(range(n), (-1.0, 1.0)):
                self._walk(Polytope(np.insert(side, axis, sign, axis=1), cube.tight, n))
            yield self._so_far(domain_only=False)

    def _so_far(self, domain_only: bool) -> Steepest:
        upper = max(self._largest, self._skipped) * ROUNDING_MARGIN
        return Steepest(
            upper, self._point, domain_only, np.where(self._counted, self._entries * ROUNDING_MARGIN, np.inf)
        )

    def _walk(self, face: Polytope) -> None:
        stack: list[_Cell] = [(face, (self._input,), np.diag(1.0 * self._counted))]
        while stack:
            self._progress.check()
            entry = stack.pop()
            try:
                stack += self._next_layer(*entry)
            except _TooThin:
                if self._remainder is None:
                    raise
                self._skip(*self._remainder.bounds(entry[2]))

    def _next_layer(self, cell: Polytope, values: tuple[Array, ...], changes: Array) -> Iterator[_Cell]:
        if len(values) > len(self._layers):
            self._record(cell, values[-1])
            return
        layer, terms = self._layers[len(values) - 1]
        total = add_products(np.outer(layer.bias, np.eye(1, self._size + 1, self._size)), terms, values)
        if not layer.clips:
            yield cell, (*values, total), changes
            return
        for part in _parts(cell, _kink_planes(cell, total, layer.lower, layer.upper)):
            self._progress.check()
            centre = part.centre
            level = total @ centre / centre[-1]
            clipped = np.minimum(np.maximum(level, layer.lower), layer.upper)
            held = (clipped != level) | (layer.lower == layer.upper)
            output = total * ~held[:, None]
            output[held, -1] = clipped[held]
            known = changes
            if self._remainder and len(values) < len(self._layers):
                known = self._remainder.extended(changes, len(values) - 1, held)
                bound, entries = self._remainder.bounds(known)
                if bound <= self._enough:
                    self._skip(bound, entries)
                    continue
            yield part, (*values, output), known

    def _skip(self, bound: float, entries: Array) -> None:
        self._skipped, self._entries = max(self._skipped, bound), np.maximum(self._entries, entries)

    def _record(self, cell: Polytope, output: Array) -> None:
        gain = output[:, :-1] / self._half * self._counted
        self._entries = np.maximum(self._entries, np.abs(gain))
        if np.square(gain).sum() > self._largest**2 and (slope := float(np.linalg.norm(gain, 2))) > self._largest:
            self._largest, self._point = slope, self._input @ cell.centre / cell.centre[-1]


def _top(free: Mask) -> Polytope:
    cube = Polytope.cube(int(free.sum()))
    vertices = np.column_stack([cube.vertices @ np.eye(len(free))[free], np.ones(len(cube.vertices))])
    return Polytope(vertices, cube.tight, cube.dimension)


def _kink_planes(cell: Polytope, total: Array, lower: Array, upper: Array) -> Array:
    planes, limits = np.vstack([total, total]), np.concatenate([lower, upper])
    real = np.isfinite(limits) & planes[:, :-1].any(axis=1) & np.tile(lower < upper, 2)
    planes = planes[real]
    planes[:, -1] -= limits[real]
    norms = np.linalg.norm(planes, axis=1)
    bands, slopes = np.tile(upper - lower, 2)[real], np.abs(planes[:, :-1]).max(axis=1)
    planes /= norms[:, None]
    heights = planes @ cell.vertices.T
    is_near = np.minimum(-heights.min(axis=1), heights.max(axis=1)) >= -ON_PLANE
    if (is_near & (np.minimum(bands, _WIDEST_BAND * norms) * slopes < _NARROWEST_BAND * norms**2)).any():
        raise _TooThin
    return planes[is_near]


def _parts(cell: Polytope, planes: Array) -> Iterator[Polytope]:
    stack = [(cell, planes)]
    while stack:
        cell, planes = stack.pop()
        heights = planes @ cell.vertices.T
        depth = np.minimum(-heights.min(axis=1), heights.max(axis=1))
        if ((depth > _ROUNDING) & (depth <= ON_PLANE)).any():
            raise _TooThin
        crossing = np.flatnonzero(depth > ON_PLANE)
        if len(crossing):
            stack += [(half, planes[crossing[1:]]) for half in cell.split(heights[crossing[0]]) if half is not None]
        else:
            yield cell
