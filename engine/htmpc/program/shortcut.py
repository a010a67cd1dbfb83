"""Finds out from a network's layers whether its first clip decides that it is the LQR."""

from collections.abc import Sequence

import numpy as np

from htmpc.common.arrays import Array
from htmpc.networks.layer import Layer, last_uses
from htmpc.networks.min_of_max import Stage, operation_count
from htmpc.networks.weights import add_products
from htmpc.program.operations import Shortcut

_SAME_ROW = 1e-11
"""Of a row's size over the domain. Two ways to one affine map differ by rounding, which many layers add to."""
_SAVING_PER_TEST = 40
"""Operations that each tested neuron must be able to save. The tests then add about a tenth to the slowest step."""


def find_shortcut(stages: Sequence[Stage], scale: Array) -> Shortcut | None:
    """In the numbering of a network, whose input entries have about the size `scale`.

    While no neuron clips, each is an affine function of the input. Suppose that every later neuron that can clip is
    the same function as one in the first layer that can, and has limits as wide. Then by induction over the layers,
    none clips unless one of the first does. That is so in an anchored network.
    """
    layers = [stage for stage in stages if isinstance(stage, Layer)]
    test = next((number for number, layer in enumerate(layers, 1) if layer.clips), len(layers))
    target = next((number for number, layer in enumerate(layers[test:], test + 1) if layer.guard), None)
    if len(layers) < len(stages) or target is None:
        return None
    # The departure from the operating point is the basis, where there is one, so that single precision is spent on it.
    basis, first = int(layers[0].guard and not layers[0].clips), layers[test - 1]
    skipped = sum(map(operation_count, layers[test:target])) - layers[target - 1].size * len(scale)
    if (
        skipped < _SAVING_PER_TEST * first.size
        or (basis and (layers[0].size != len(scale) or any(0 in layer.weights for layer in layers[1:target])))
        or any(test < source < target < user for source, user in last_uses(layers).items())
    ):
        return None
    maps: dict[int, Array] = {basis: np.eye(len(scale), len(scale) + 1)}
    sizes = np.append(scale, 1)
    for number, layer in enumerate(layers[basis:target], basis + 1):
        maps[number] = add_products(np.outer(layer.bias, np.eye(len(sizes))[-1]), layer.weights, maps)
        if test < number < target and not _clips_only_with(layer, maps[number] * sizes, first, maps[test] * sizes):
            return None
    last = layers[target - 1]
    linear = Layer.of({basis: maps[target][:, :-1]}, maps[target][:, -1], last.lower, last.upper, guard=True)
    return Shortcut(test, target, linear)


def _clips_only_with(layer: Layer, rows: Array, first: Layer, first_rows: Array) -> bool:
    allowed = _SAME_ROW * np.abs(first_rows).sum(axis=1)
    return all(
        ((np.abs(first_rows - row).sum(axis=1) <= allowed) & (lower <= first.lower) & (first.upper <= upper)).any()
        for row, lower, upper in zip(rows, layer.lower, layer.upper)
        if np.isfinite([lower, upper]).any()
    )
