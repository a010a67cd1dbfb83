import numpy as np
import pytest
import scipy.sparse

import htmpc
from htmpc.networks.linearise import jacobians, piece_at
from htmpc.networks.simplify import simplify
from htmpc.networks.weights import dense

Layer = htmpc.Layer


def random_network(seed):
    """With skips, sparse weights, dead neurons, and every kind of limit."""
    random, sizes, layers = np.random.default_rng(seed), [3], []
    for _ in range(6):
        size, weights = int(random.integers(1, 7)), {}
        for source in {len(sizes) - 1, int(random.integers(len(sizes)))}:
            weight = random.normal(size=(size, sizes[source])) * (random.random(sizes[source]) < 0.85)
            weights[source] = scipy.sparse.csr_array(weight) if random.random() < 0.3 else weight
        options = np.array([[-1, 1], [0, np.inf], [-np.inf, 0.5], [0.3, 0.3], [-1e3, 1e3], [-np.inf, np.inf]])
        limits = options[random.integers(6, size=size) if random.random() < 0.7 else [5] * size]
        layers.append(Layer.of(weights, random.normal(size=size), *limits.T))
        sizes.append(size)
    return htmpc.Network(3, layers)


def by_definition(network, point):
    values = [point]
    for layer in network.layers:
        total = layer.bias + sum(dense(weight) @ values[source] for source, weight in layer.weights.items())
        values.append(np.clip(total, layer.lower, layer.upper))
    return values[-1]


@pytest.mark.parametrize("seed", range(40))
def test_both_evaluators_and_the_simplified_network_follow_the_definition(seed, monkeypatch):
    monkeypatch.setattr("htmpc.networks.evaluation._SMALL", 250 * (seed % 2))
    network = random_network(seed)
    simple, points = simplify(network), np.random.default_rng(seed).normal(size=(30, 3)) * 3
    expected = [by_definition(network, point) for point in points]
    for candidate in (network, simple):
        np.testing.assert_allclose(candidate(points), expected, atol=1e-9)
        np.testing.assert_allclose([candidate(point) for point in points], expected, atol=1e-9)
    assert simple.multiply_adds <= network.multiply_adds


def test_simplifying_drops_folds_and_shares():
    random = np.random.default_rng(0)
    a, b, shared = random.normal(size=(3, 6, 6))
    layers = [
        Layer.of({0: a}, 0, -1, 1),
        Layer.of({1: b}, 0, -1, 1),
        Layer.of({2: a}, 0, -1, 1),  # Never used.
        Layer.of({1: -0.3 * shared, 2: 1.3 * shared}, 0, -1, 1),
        Layer.of({4: a}, 0, -1e3, 1e3),  # Never clips.
        Layer.of({5: b[:1]}),
    ]
    assert simplify(htmpc.Network(6, layers)).multiply_adds == 36 + 36 + (12 + 36) + 6


@pytest.mark.parametrize("seed", range(10))
def test_the_affine_piece_at_a_point(seed):
    network, random = random_network(seed), np.random.default_rng(seed)
    point = random.normal(size=3)
    piece, steps = piece_at(network, point), random.normal(size=(300, 3)) * 10 ** random.uniform(-4, 1, (300, 1))
    inside = steps[(steps @ piece.normals.T <= piece.slack).all(axis=1)]
    assert len(inside)
    np.testing.assert_allclose(network(point + inside), piece.output + inside @ piece.gain.T, atol=1e-9)
    np.testing.assert_allclose(jacobians(network, point[None])[0], piece.gain, atol=1e-9)


@pytest.mark.parametrize(
    "layer",
    [
        Layer.of({1: np.eye(2)}),
        Layer.of({0: np.eye(3)}),
        Layer.of({0: np.eye(2) * np.nan}),
        Layer.of({0: np.eye(2)}, 0, 1, -1),
    ],
)
def test_a_malformed_network_is_refused(layer):
    with pytest.raises(htmpc.InputError, match="Layer 1"):
        htmpc.Network(2, [layer])
