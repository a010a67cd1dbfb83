"""What single precision does to a network, and the input vectors at which that shows."""

from __future__ import annotations

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array
from htmpc.networks.model import Network
from htmpc.worst_case import error_scale_of

FLOAT32_TOLERANCE = 1e-4
"""How far a single-precision controller may be from the network, as a fraction of the input range."""

_SPREAD_OUT, _IN_THE_BAND, _NEAR_SET_POINTS = 2000, 500, 1000


def telling_vectors(network: Network) -> Array:
    """The set point, states all over the domain, states where a move is between its limits, and states near rest.

    A saturated move hides every error, and with a high gain nearly all of the domain is saturated.
    """
    problem, random = network.problem_or_error("checked"), np.random.default_rng(0)
    return np.vstack(
        [
            problem.set_point(),
            sampling.covering(problem, _SPREAD_OUT, random),
            sampling.transitions(problem, network, _IN_THE_BAND, random),
            sampling.near_set_points(problem, _NEAR_SET_POINTS, random),
        ]
    )


def single_precision_deviation(network: Network) -> float:
    """With the input, the weights and every sum rounded to float32. Each export also runs its own check."""
    vectors = telling_vectors(network)
    last_use = {source: number for number, layer in enumerate(network.layers, 1) for source in layer.weights}
    with np.errstate(over="ignore", invalid="ignore"):
        values = {0: vectors.T.astype(np.float32)}
        for number, layer in enumerate(network.layers, 1):
            bias, lower, upper = (part.astype(np.float32)[:, None] for part in (layer.bias, layer.lower, layer.upper))
            total = np.repeat(bias, len(vectors), axis=1)
            for source, weight in layer.weights.items():
                total += weight.astype(np.float32) @ values[source]
            values = {source: kept for source, kept in values.items() if last_use.get(source, 0) > number}
            values[number] = np.clip(total, lower, upper)
        moves = network(vectors)
        gaps = np.abs(values[len(network.layers)].T - moves) / error_scale_of(
            network.problem_or_error("checked"), moves
        )
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max())
