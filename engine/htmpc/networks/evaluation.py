"""Fast evaluation of a network: few NumPy calls for one vector, cache-sized chunks for many."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from htmpc.common.arrays import Array
from htmpc.networks.layer import Layer, last_uses
from htmpc.networks.weights import Weight, add_products, diagonal_of, for_speed

_CHUNK_VALUES = 20_000
_SMALL = 250


def _is_copy(layer: Layer) -> bool:
    if len(layer.weights) != 1 or layer.bias.any():
        return False
    diagonal = diagonal_of(next(iter(layer.weights.values())))
    return diagonal is not None and bool((diagonal == 1).all())


def step_evaluator(layers: Sequence[Layer], sizes: Sequence[int], limit: float) -> Callable[[Array], Array]:
    """`sizes` are the input's and then each layer's. The input is clipped at `limit`."""
    evaluator = _SmallStepEvaluator if sum(sizes) <= _SMALL else _StepEvaluator
    return evaluator(layers, sizes, limit)


class _SmallStepEvaluator:
    """Calls cost more than arithmetic here, so layers that do not clip are multiplied into those that do."""

    def __init__(self, layers: Sequence[Layer], sizes: Sequence[int], limit: float) -> None:
        n, last = sizes[0], layers[-1]
        self._length = 1 + n + sum(layer.size for layer in layers if layer.clips or layer is last)
        self._limit, self._input = limit, slice(1, 1 + n)
        maps: list[Array] = [np.eye(n, self._length, 1)]
        used = 1 + n
        self._steps = []
        for layer in layers:
            total = add_products(np.outer(layer.bias, np.eye(1, self._length)), layer.weights, maps)
            if layer.clips or layer is last:
                self._steps.append((total.dot, layer.lower, layer.upper, slice(used, used + layer.size)))
                total, used = np.eye(layer.size, self._length, used), used + layer.size
            maps.append(total)

    def __call__(self, vector: Array) -> Array:
        minimum, maximum, values = np.minimum, np.maximum, np.zeros(self._length)
        values[0] = 1.0
        result = values[self._input] = minimum(maximum(vector, -self._limit), self._limit)
        for product, lower, upper, target in self._steps:
            result = values[target] = minimum(maximum(product(values), lower), upper)
        return result


class _StepEvaluator:
    """Keeps every activation in one vector that starts with a 1, so that a layer is a single product."""

    def __init__(self, layers: Sequence[Layer], sizes: Sequence[int], limit: float) -> None:
        ends = np.cumsum([1, *sizes])
        self._length, self._limit = int(ends[-1]), limit
        self._input = slice(1, ends[1])
        self._steps = []
        for number, layer in enumerate(layers, 1):
            spans = [np.arange(ends[source], ends[source + 1]) for source in layer.weights]
            matrix = None
            if not _is_copy(layer):
                spans.insert(0, np.array([0]))
                parts = [layer.bias[:, None], *layer.weights.values()]
                matrix = for_speed(scipy.sparse.hstack(list(map(scipy.sparse.csr_array, parts)), format="csr"))
            limits = (layer.lower, layer.upper) if layer.clips else None
            self._steps.append((np.concatenate(spans), matrix, limits, slice(ends[number], ends[number + 1])))

    def __call__(self, vector: Array) -> Array:
        values = np.empty(self._length)
        values[0] = 1.0
        values[self._input] = np.minimum(np.maximum(vector, -self._limit), self._limit)
        result = values
        for sources, matrix, limits, target in self._steps:
            result = values[sources] if matrix is None else matrix.dot(values[sources])
            if limits is not None:
                result = np.minimum(np.maximum(result, limits[0]), limits[1])
            values[target] = result
        return result


class BatchEvaluator:
    """Works on one column per sample, and frees each activation after its last use."""

    def __init__(self, layers: Sequence[Layer], sizes: Sequence[int], limit: float) -> None:
        self._limit, self._output_size = limit, sizes[-1]
        self._chunk = max(64, _CHUNK_VALUES // max(sizes))
        last_use = last_uses(layers)
        self._steps: list[tuple[Any, ...]] = []
        for k, layer in enumerate(layers, 1):
            terms = [(source, _product(weight)) for source, weight in layer.weights.items()]
            bias = layer.bias[:, None] if layer.bias.any() or not terms else None
            limits = (_compact(layer.lower), _compact(layer.upper)) if layer.clips else None
            self._steps.append((terms, bias, limits, [source for source in layer.weights if last_use[source] == k]))

    def __call__(self, points: Array) -> Array:
        outputs = np.empty((len(points), self._output_size))
        for start in range(0, len(points), self._chunk):
            chunk = slice(start, start + self._chunk)
            outputs[chunk] = self._columns(np.clip(points[chunk].T, -self._limit, self._limit)).T
        return outputs

    def _columns(self, columns: Array) -> Array:
        values = {0: columns}
        for number, (terms, bias, limits, finished) in enumerate(self._steps, 1):
            products = (product(values[source]) for source, product in terms)
            total = next(products) if terms else np.zeros((len(bias), columns.shape[1]))
            for product in products:
                total += product
            if bias is not None:
                total += bias
            if limits is not None:
                total.clip(limits[0], limits[1], out=total)
            for source in finished:
                del values[source]
            values[number] = total
        return values[len(self._steps)]


def _product(weight: Weight) -> Callable[[Array], Array]:
    diagonal = diagonal_of(weight)
    if diagonal is None:
        return for_speed(weight).__matmul__
    return partial(np.multiply, _compact(diagonal))


def _compact(limit: Array) -> Array | float:
    """NumPy clips several times faster against a scalar."""
    return float(limit[0]) if (limit == limit[0]).all() else limit[:, None]
