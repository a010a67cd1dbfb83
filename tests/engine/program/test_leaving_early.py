"""The shortcut to the LQR, and the tree of a min-max network's terms."""

from dataclasses import replace

import numpy as np
import pytest

import htmpc
from htmpc.networks.lowering import min_max_controller
from htmpc.networks.min_max_law import MinMaxLaw
from htmpc.networks.min_of_max import factored
from htmpc.program.shortcut import find_shortcut
from htmpc.qp.parametric import parametric_qp
from support import WITH_SENSORS, example, network_of, uniform

MASSES = example("rate-limited-masses")


def shortcut_of(layers, problem=MASSES):
    return find_shortcut(layers, problem.domain_scale)


@pytest.mark.parametrize("form", ["lean", "shared"])
@pytest.mark.parametrize("problem", [MASSES, example("quadcopter"), WITH_SENSORS], ids=str)
def test_where_the_shortcut_is_taken_it_is_the_true_mpc_without_limits(problem, form):
    layers = network_of(problem, form).layers
    found, rest = shortcut_of(layers, problem), problem.set_point()
    shorter = [*layers[: found.target - 1], found.layer, *layers[found.target :]]
    points = rest + 0.003 * (uniform(problem, 50) - rest)
    assert not parametric_qp(problem).is_active(points).any()
    moves = htmpc.Network(problem.vector_size, shorter, problem)(points)
    assert moves == pytest.approx(htmpc.ExactMPC(problem)(points), abs=1e-9) and np.ptp(moves) > 1e-4


@pytest.mark.parametrize("fault", ["bias", "lower", "upper", "read later"])
def test_there_is_none_if_a_later_layer_may_clip_by_itself_or_is_needed(fault):
    layers = list(network_of(MASSES, "shared").layers)
    place = [number for number, layer in enumerate(layers) if layer.clips][5]
    layer, nudge = layers[place], 1e-6 * np.eye(layers[place].size)[3]
    if fault == "read later":
        layers[-1] = replace(layers[-1], weights={**layers[-1].weights, place + 1: np.ones((2, layer.size))})
    else:
        layers[place] = replace(layer, **{fault: getattr(layer, fault) + (-nudge if fault == "upper" else nudge)})
    assert shortcut_of(network_of(MASSES, "shared").layers) is not None and shortcut_of(layers) is None


@pytest.mark.parametrize("architecture", ["htnn", "u-htnn"])
def test_other_networks_have_none(architecture):
    assert shortcut_of(network_of(example("quadcopter"), architecture).layers, example("quadcopter")) is None


@pytest.mark.parametrize("seed", range(20))
def test_the_paths_of_a_tree_are_the_terms_that_can_win(seed):
    random = np.random.default_rng(seed)
    terms = {frozenset(random.integers(12, size=random.integers(2, 7)).tolist()) for _ in range(40)}
    tree, paths = factored([sorted(term) for term in terms]), []
    for node, (piece, span, up) in enumerate(zip(*tree)):
        paths.append((paths[node - up] if up else frozenset()) | {piece})
        assert (node - tree.up[node + 1 : node + span] + np.arange(1, span) >= node).all()
    leaves = {path for path, span in zip(paths, tree.span) if span == 1}
    assert leaves <= terms and all(any(leaf <= term for leaf in leaves) for term in terms)
    assert len(tree.piece) < sum(map(len, terms))
    assert tree.comparisons == len(paths) + sum(len(leaf) - 1 for leaf in leaves)


def test_the_count_of_a_small_min_max_network():
    gains = [[1, 2], [1, 2], [1, 2], [1, 2], [3, 0]]
    form = htmpc.MinMax(gains, [0, 1, -1, 2, 0], [[0, 1], [0, 2, 3], [4]])
    network = min_max_controller(MinMaxLaw(example("double-integrator"), [form]))
    # Two gains of 3 weights, 5 offsets, 5 nodes, 1 + 2 pieces above the leaves, and the output stage.
    assert network.multiply_adds == htmpc.c_footprint(network).multiply_adds == 3 + 5 + 5 + 3 + 1


@pytest.mark.parametrize("architecture", ["anchored", "shared", "htnn", "min-max"])
def test_the_c_export_has_the_count_that_the_search_went_by(architecture):
    network = network_of(example("masses2"), architecture)
    assert htmpc.c_footprint(network).multiply_adds == network.multiply_adds
