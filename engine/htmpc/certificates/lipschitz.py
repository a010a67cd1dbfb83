"""The Lipschitz constant from below, near a point, and as the paper estimates it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from htmpc import sampling
from htmpc.arrays import Array
from htmpc.certificates.enclosure import relax_clip
from htmpc.certificates.slope_bounds import bound_for_slopes, fast_lipschitz_bound
from htmpc.errors import InputError
from htmpc.limits import positive_number
from htmpc.networks.linearise import jacobians, piece_at
from htmpc.networks.model import Network
from htmpc.networks.weights import Weight, dense
from htmpc.problems.definition import Problem
from htmpc.problems.fields import input_vectors

_SEEDS = 20_000
_GENERATIONS = 60
_CLIMBERS = 50
_CHILDREN = 10


def steepest_pair(
    network: Network, problem: Problem, random: np.random.Generator, should_stop: Callable[[], bool]
) -> tuple[float, Array]:
    """Search the domain for the steepest affine piece. Gives a slope, and two vectors that have it."""

    def steepness(points: Array) -> Array:
        return np.linalg.norm(jacobians(network, points), 2, axis=(1, 2))

    count = int(np.clip(5e6 / sum(network.sizes), 500, _SEEDS))
    points = np.vstack([problem.set_point(), sampling.covering(problem, count, random)])
    values = steepness(points)
    kept = np.argsort(-values)[:_CLIMBERS]
    points, values = points[kept], values[kept]
    for _ in range(_GENERATIONS):
        if should_stop():
            break
        children = sampling.neighbours(problem, np.repeat(points, _CHILDREN, axis=0), random)
        found = steepness(children).reshape(-1, _CHILDREN)
        # Steepness is constant on a piece, so ties move too, and the climbers drift across it.
        better = found.max(axis=1) >= values
        best = children.reshape(len(points), _CHILDREN, -1)[np.arange(len(points)), found.argmax(axis=1)]
        points[better], values[better] = best[better], found.max(axis=1)[better]
    pairs = [_pair_through(network, problem, point) for point in points[np.argsort(-values)[:10]]]
    return max(pairs, key=lambda pair: pair[0])


def _pair_through(network: Network, problem: Problem, point: Array) -> tuple[float, Array]:
    """The longest segment along the piece's steepest direction that stays in the piece and the domain."""
    piece = piece_at(network, point)
    moving = problem.domain_min < problem.domain_max
    direction = np.linalg.svd(piece.gain * moving)[2][0] * moving
    rates = np.concatenate([piece.normals @ direction, direction, -direction])
    slack = np.concatenate([piece.slack, problem.domain_max - point, point - problem.domain_min])
    reach = [np.min(slack[sign * rates > 0] / np.abs(rates[sign * rates > 0]), initial=np.inf) for sign in (-1, 1)]
    # Much closer than this, rounding in the outputs would distort the slope.
    least = 1e-7 * np.abs(direction) @ problem.domain_scale
    back, ahead = (max(length, least) if np.isfinite(length) else least for length in reach)
    pair = np.clip([point - back * direction, point + ahead * direction], problem.domain_min, problem.domain_max)
    distance = np.linalg.norm(pair[1] - pair[0])
    outputs = network(pair)
    return float(np.linalg.norm(outputs[1] - outputs[0]) / distance) if distance > 0 else 0.0, pair


def local_lipschitz_bound(network: Network, centre: ArrayLike, radius: float) -> float:
    """A proved bound on the Lipschitz constant in a 2-norm ball. Zero if the output is saturated in it."""
    point = input_vectors(centre, network.input_names, "centre")
    if point.ndim != 1:
        raise InputError("centre must be one input vector.", "centre")
    radius = positive_number("radius", radius, or_zero=True)
    if np.abs(point).max() + radius >= network.input_limit:
        return fast_lipschitz_bound(network)
    n = network.input_size
    # Columns: the value at the centre, the gain over the ball, then one slack for each relaxed neuron.
    values = [np.column_stack([point, radius * np.eye(n)])]
    slopes, columns = [], 1 + n
    for layer in network.layers:
        total = np.zeros((layer.size, columns))
        total[:, 0] = layer.bias
        for source, weight in layer.weights.items():
            total[:, : values[source].shape[1]] += weight @ values[source]
        reach = np.linalg.norm(total[:, 1 : 1 + n], axis=1) + np.abs(total[:, 1 + n :]).sum(axis=1)
        reach += 1e-12 * (reach + np.abs(total[:, 0]))
        low, high = total[:, 0] - reach, total[:, 0] + reach
        stuck = (high <= layer.lower) | (low >= layer.upper) | (layer.lower == layer.upper)
        slopes.append((1.0 * ((low >= layer.lower) & (high <= layer.upper) & ~stuck), 1.0 * ~stuck))
        slope, shift, slack = relax_clip(low, high, layer.lower, layer.upper)
        total *= slope[:, None]
        total[:, 0] += shift
        relaxed = np.flatnonzero(slack > 0)
        fresh = np.zeros((layer.size, len(relaxed)))
        fresh[relaxed, np.arange(len(relaxed))] = slack[relaxed]
        values.append(np.hstack([total, fresh]))
        columns += len(relaxed)
    return bound_for_slopes(network, slopes)


def product_of_norms(network: Network) -> float:
    """The paper's estimate: the product of the norms of the layers, each with the earlier activations
    that it carries along. It treats the input's entries into later layers as biases, so it bounds the
    Lipschitz constant of a plain chain such as the HTNN, and not that of an unfolded network.
    """
    last_use = {source: k for k, layer in enumerate(network.layers, 1) for source in layer.weights}
    product = 1.0
    live: list[int] = []
    for number, layer in enumerate(network.layers, 1):
        weights = {source: w for source, w in layer.weights.items() if source or not live}
        sources = live or list(weights)
        if not sources:
            continue
        carried = [source for source in live if last_use.get(source, 0) > number]
        blocks = [[weights.get(s, scipy.sparse.csr_array((layer.size, network.sizes[s]))) for s in sources]]
        blocks += [
            [scipy.sparse.eye_array(network.sizes[c], network.sizes[s]) * (c == s) for s in sources] for c in carried
        ]
        product *= _spectral_norm(scipy.sparse.block_array([list(map(scipy.sparse.csr_array, row)) for row in blocks]))
        live = [*carried, number]
    return product


def _spectral_norm(matrix: Weight) -> float:
    gram = dense(matrix @ matrix.T if matrix.shape[0] < matrix.shape[1] else matrix.T @ matrix)
    return float(np.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)))
