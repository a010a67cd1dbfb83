"""A network as a list of clips, with all of its linear layers folded into their arguments."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, Mask
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products
from htmpc.problems.definition import Problem


class DeadZones(NamedTuple):
    """Changes of the arguments are C q + D v, and of the output K q + E v.

    v is how far each clip departs from the piece: its dead zone s - clip(s) if it passes there, and otherwise the
    change of clip(s) itself. So the layers that cancel each other on the piece do so in C and K.
    """

    C: Array
    D: Array
    K: Array
    E: Array


def clip_count(network: Network) -> int:
    return sum(int(_bends(layer.lower, layer.upper).sum()) for layer in network.layers)


def clips_its_input(network: Network, problem: Problem) -> bool:
    """Anywhere on the domain. Provers that follow the layers alone cannot cover such a network."""
    return bool(network.input_limit < problem.layout.magnitude.max())


def _bends(lower: Array, upper: Array) -> Mask:
    return (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)


@dataclass(frozen=True)
class ClipForm:
    """With c = clip(`arguments` @ [q; 1; c], `lower`, `upper`), the network gives `output` @ [q; 1; c].

    The clips of one of the `spans` read only earlier ones. The network's clip of its own input is left out.
    """

    arguments: Array
    output: Array
    lower: Array
    upper: Array
    spans: tuple[slice, ...]

    @classmethod
    def of(cls, network: Network, origin: Array, scale: Array) -> Self:
        """For the input origin + scale * q."""
        size, count = network.input_size, clip_count(network)
        width = size + 1 + count
        values = [np.pad(np.column_stack([np.diag(scale), origin]), ((0, 0), (0, count)))]
        arguments, limits, spans, used = np.zeros((count, width)), np.zeros((2, count)), [], 0
        for layer in network.layers:
            total = add_products(np.outer(layer.bias, np.eye(1, width, size)), layer.weights, values)
            fixed, rows = layer.lower == layer.upper, np.flatnonzero(_bends(layer.lower, layer.upper))
            total[fixed] = np.outer(layer.lower[fixed], np.eye(1, width, size))
            if len(rows):
                spans.append(span := slice(used, used := used + len(rows)))
                arguments[span], limits[:, span] = total[rows], (layer.lower[rows], layer.upper[rows])
                total[rows] = np.eye(len(rows), width, size + 1 + span.start)
            values.append(total)
        return cls(arguments, values[-1], limits[0], limits[1], tuple(spans))

    @property
    def size(self) -> int:
        """Of q."""
        return self.output.shape[1] - 1 - len(self.lower)

    def levels(self, points: Array) -> Array:
        """[clip, point]: the arguments at each row of `points`."""
        first = self.size + 1
        values = np.vstack([points.T, np.ones(len(points)), np.zeros((len(self.lower), len(points)))])
        levels = np.zeros((len(self.lower), len(points)))
        for span in self.spans:
            levels[span] = self.arguments[span, : first + span.start] @ values[: first + span.start]
            values[first:][span] = levels[span].clip(self.lower[span, None], self.upper[span, None])
        return levels

    def about(self, passing: Mask) -> DeadZones:
        """For the piece on which these clips pass their argument, and the others hold a limit."""
        size, sign = self.size, np.where(passing, -1.0, 1.0)
        from_clips, to_output = self.arguments[:, size + 1 :], self.output[:, size + 1 :]
        given = np.hstack([self.arguments[:, :size], from_clips * sign])
        if len(sign):
            given = scipy.linalg.solve_triangular(-from_clips * passing, given, lower=True, unit_diagonal=True)
        output = np.hstack([self.output[:, :size], to_output * sign]) + (to_output * passing) @ given
        return DeadZones(given[:, :size], given[:, size:], output[:, :size], output[:, size:])
