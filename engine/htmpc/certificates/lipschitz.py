"""The Lipschitz constant from below, near a point, and as the paper estimates it."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from htmpc.assessment import sampling
from htmpc.certificates.enclosure import relax_clip
from htmpc.certificates.slope_bounds import Slopes, bound_for_slopes, global_slopes
from htmpc.common.arrays import Array
from htmpc.common.limits import positive_number
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.networks.linearise import jacobians, piece_at
from htmpc.networks.network import Network
from htmpc.networks.weights import Weight, add_products, dense
from htmpc.problems.definition import Problem
from htmpc.problems.fields import input_vectors

_SEEDS = 20_000
_GENERATIONS = 60
_CLIMBERS = 50
_CHILDREN = 10
_SHORTEST_PAIR = 1e-7
"""Of the domain's size. Much closer than this, rounding in the outputs would distort the slope."""
_REACH_ROUNDING = 1e-12
"""Each neuron's interval is widened by this fraction, so that rounding cannot hide a kink."""


def steepest_pair(
    network: Network, problem: Problem, random: np.random.Generator, progress: Progress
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
        if progress.cancelled:
            break
        children = sampling.neighbours(problem, np.repeat(points, _CHILDREN, axis=0), random)
        found = steepness(children).reshape(-1, _CHILDREN)
        # Steepness is constant on a piece, so ties move too, and the climbers drift across it.
        better = found.max(axis=1) >= values
        best = children.reshape(len(points), _CHILDREN, -1)[np.arange(len(points)), found.argmax(axis=1)]
        points[better], values[better] = best[better], found.max(axis=1)[better]
    pairs = [pair_through(network, problem, point) for point in points[np.argsort(-values)[:10]]]
    return max(pairs, key=lambda pair: pair[0])


def pair_through(network: Network, problem: Problem, point: Array) -> tuple[float, Array]:
    """The longest segment along the piece's steepest direction that stays in the piece.

    It stays in the domain too, or if the point is outside, in a box of that size about the point.
    """
    half = (problem.domain_max - problem.domain_min) / 2
    low, high = (problem.domain_min, problem.domain_max) if problem.contains(point) else (point - half, point + half)
    piece = piece_at(network, point)
    moving = problem.domain_min < problem.domain_max
    direction = np.linalg.svd(piece.gain * moving)[2][0] * moving
    rates = np.concatenate([piece.normals @ direction, direction, -direction])
    slack = np.concatenate([piece.slack, high - point, point - low])
    reach = [np.min(slack[sign * rates > 0] / np.abs(rates[sign * rates > 0]), initial=np.inf) for sign in (-1, 1)]
    least = _SHORTEST_PAIR * np.abs(direction) @ problem.layout.magnitude
    back, ahead = (max(length, least) if np.isfinite(length) else least for length in reach)
    pair = np.clip([point - back * direction, point + ahead * direction], low, high)
    distance = np.linalg.norm(pair[1] - pair[0])
    outputs = network(pair)
    return float(np.linalg.norm(outputs[1] - outputs[0]) / distance) if distance > 0 else 0.0, pair


def local_lipschitz_bound(network: Network, centre: ArrayLike, radius: float) -> float:
    """A proved bound on the Lipschitz constant in a ball.

    Parameters
    ----------
    network : Network
        Any network.
    centre : array_like, shape (input_size,)
        One input vector.
    radius : float
        A 2-norm, in the input vector's units.

    Returns
    -------
    float
        In 2-norms of the network's own units. It is zero if the output is proved to be saturated in the ball.

    Raises
    ------
    InputError
        If `centre` is not one finite input vector, or `radius` is negative.
    """
    point = input_vectors(centre, network.input_names, "centre")
    if point.ndim != 1:
        raise InputError("centre must be one input vector.", "centre")
    return bound_for_slopes(network, local_slopes(network, point, positive_number("radius", radius, or_zero=True)))


def local_slopes(network: Network, point: Array, radius: float) -> Slopes:
    """Each neuron's least and greatest slope in the ball."""
    if np.abs(point).max() + radius >= network.input_limit:
        return global_slopes(network)
    n = network.input_size
    # Columns: the value at the centre, the gain over the ball, then one slack for each relaxed neuron.
    values = [np.column_stack([point, radius * np.eye(n)])]
    slopes, columns = [], 1 + n
    for layer in network.layers:
        total = add_products(np.outer(layer.bias, np.eye(1, columns)), layer.weights, values)
        reach = np.linalg.norm(total[:, 1 : 1 + n], axis=1) + np.abs(total[:, 1 + n :]).sum(axis=1)
        reach += _REACH_ROUNDING * (reach + np.abs(total[:, 0]))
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
    return slopes


def layer_norm_product(network: Network) -> float:
    """The product of the layers' spectral norms, with the input's entries into later layers counted as biases."""
    product, first = 1.0, network.layers[0]
    # A layer that subtracts the operating point stands for the input.
    input_source = int(
        first.guard and not first.clips and network.problem is not None and network.problem.layout.origin.any()
    )
    for layer in network.layers:
        weights = [w for source, w in layer.weights.items() if source > input_source] or list(layer.weights.values())
        product *= _spectral_norm(scipy.sparse.hstack(list(map(scipy.sparse.csr_array, weights)))) if weights else 0
    return product


def _spectral_norm(matrix: Weight) -> float:
    if min(matrix.shape) > 500:
        return float(scipy.sparse.linalg.svds(matrix, 1, return_singular_vectors=False, rng=0)[0])
    gram = dense(matrix @ matrix.T if matrix.shape[0] < matrix.shape[1] else matrix.T @ matrix)
    return float(np.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)))
