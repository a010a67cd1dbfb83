"""A min-max law, its layers and its cells, against the definition and against each other."""

from dataclasses import replace

import numpy as np
import pytest

import htmpc
from htmpc.assessment.vertices import vertices
from htmpc.certificates.slope_bounds import entry_bounds
from htmpc.domains.box import Domain
from htmpc.networks.linearise import jacobians, piece_at
from htmpc.networks.lowering import min_max_controller
from htmpc.networks.min_max import MinMax
from htmpc.networks.min_max_law import MinMaxLaw, gives_change
from htmpc.networks.min_max_layers import operations
from htmpc.networks.network import min_max_law
from htmpc.program.building import law_function
from htmpc.program.interpreter import Interpreter
from support import EVERY_LIMIT, example, network_of, odd_bounds, uniform

MASSES = example("masses2")
PROBLEMS = {
    "bounds": MASSES,
    "one-sided": odd_bounds("one-sided"),
    "equal": odd_bounds("equal"),
    "one tight rate": MASSES.replace(du_min=[-0.1, -np.inf], du_max=[0.2, 0.7]),
    "every limit": EVERY_LIMIT,
}
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def random_law(problem, seed=0, pieces=14):
    random, forms = np.random.default_rng(seed), []
    for scale in problem.input_scale * ~problem.model.fixed_inputs:
        terms = [random.permutation(pieces)[: random.integers(1, 6)] for _ in range(random.integers(1, 20))]
        used = np.unique(np.concatenate(terms))
        gains = random.normal(size=(len(used), problem.vector_size)) / problem.domain_scale / 2
        offsets = random.normal(size=len(used)) / 4
        forms.append(htmpc.MinMax(scale * gains, scale * offsets, [np.searchsorted(used, term) for term in terms]))
    return MinMaxLaw(problem, forms)


def by_definition(law, vectors):
    problem, departures = law.problem, vectors - law.problem.layout.origin
    wanted = np.column_stack(
        [
            np.min([np.max([departures @ form.gains[j] + form.offsets[j] for j in term], 0) for term in form.terms], 0)
            for form in law.forms
        ]
    )
    previous = problem.parts(vectors)["u_prev"] if problem.uses_previous_input else 0
    return np.clip(wanted + np.where(gives_change(problem), previous, problem.u_op), *problem.move_limits(vectors))


def layer_by_layer(network):
    """Without its problem, a network knows nothing of a law."""
    return htmpc.Network(network.input_size, network.layers)


def around(problem, count, stretch):
    middle = (problem.domain_min + problem.domain_max) / 2
    return middle + stretch * (uniform(problem, count) - middle)


@every_problem
@pytest.mark.parametrize("seed", range(3))
def test_the_layers_equal_the_law_far_outside_the_domain_too(problem, seed):
    network = min_max_controller(law := random_law(problem, seed))
    for points in (around(problem, 400, 1), around(problem, 400, 50)):
        expected = by_definition(law, points)
        np.testing.assert_allclose(layer_by_layer(network)(points), expected, atol=1e-9)
        np.testing.assert_allclose(network(points), expected, atol=1e-9)
        np.testing.assert_allclose([network(point) for point in points[:5]], expected[:5], atol=1e-9)
    assert abs(network.multiply_adds - operations(law)) <= 0.1 * operations(law) + 4 * problem.vector_size


@every_problem
def test_the_law_is_read_back_from_its_layers_and_from_no_others(problem):
    network = min_max_controller(law := random_law(problem))
    assert [form.terms for form in min_max_law(network).forms] == [form.terms for form in law.forms]
    for number in range(int(problem.layout.origin.any()) + 1, len(network.layers)):
        layer = network.layers[number]
        changes = (
            {"bias": layer.bias + 0.01},
            {"upper": np.minimum(layer.upper, np.maximum(layer.lower, 0) + 0.01)},
            {"weights": {source: -weight for source, weight in layer.weights.items()}},
        )
        for change in changes:
            layers = [*network.layers[:number], replace(layer, **change), *network.layers[number + 1 :]]
            assert min_max_law(network.with_layers(layers)) is None


@pytest.mark.parametrize("architecture", ["anchored", "htnn", "exact"])
def test_other_networks_have_no_law(architecture):
    assert min_max_law(network_of(example("mpt-regulation"), architecture)) is None


@every_problem
def test_the_law_is_affine_on_the_whole_of_each_cell(problem):
    network, random = min_max_controller(random_law(problem)), np.random.default_rng(0)
    plain, points, inside = layer_by_layer(network), uniform(problem, 40), 0
    np.testing.assert_allclose(jacobians(network, points), jacobians(plain, points), atol=1e-9)
    for point in points:
        piece = piece_at(network, point)
        steps = random.normal(size=(200, len(point))) * problem.domain_scale * 10 ** random.uniform(-2, 0, (200, 1))
        steps = steps[(steps @ piece.normals.T <= piece.slack).all(axis=1)]
        np.testing.assert_allclose(plain(point + steps), piece.output + steps @ piece.gain.T, atol=1e-9)
        inside += len(steps)
    assert inside > 1000


@every_problem
def test_no_slope_of_the_layers_beats_that_of_the_pieces(problem):
    network = min_max_controller(random_law(problem, pieces=4))
    gains = jacobians(layer_by_layer(network), np.vstack([around(problem, 3000, stretch) for stretch in (0.3, 3)]))
    steepest, bound = np.linalg.norm(gains, 2, axis=(1, 2)).max(), htmpc.fast_lipschitz_bound(network)
    assert steepest <= bound < 2.5 * steepest and (np.abs(gains).max(axis=0) <= entry_bounds(network)).all()


def test_walks_end_where_pieces_meet():
    problem = htmpc.Problem(np.eye(2) / 2, [[1], [1]], 1, 1, 2, u_min=-9, u_max=9, x_min=-1, x_max=1)
    apex, gains = np.array([0.3, -0.2]), np.array([[1.0, 0], [-1, 1], [-1, -1]])
    law = MinMaxLaw(problem, [htmpc.MinMax(gains, -gains @ apex, [[0, 1, 2]])])
    found = vertices(law, Domain(problem), uniform(problem, 100), 2, np.random.default_rng(0))
    assert problem.contains(found).all() and np.abs(found - apex).max(axis=1).min() < 1e-7
    values = np.sort((found - apex) @ gains.T, axis=1)
    assert ((values[:, 2] - values[:, 1] < 1e-7) | (np.abs(found).max(axis=1) > 1 - 1e-7)).all()


def test_pieces_that_span_few_directions_are_computed_through_those():
    poles = np.linspace(0.5, 0.95, 30)
    problem = htmpc.Problem(
        np.diag(poles), np.ones(30), 1, 1, 9, control_horizon=3, u_min=-1, u_max=1, x_min=-3, x_max=3
    )
    random = np.random.default_rng(0)
    gains = random.normal(size=(40, 3)) @ random.normal(size=(3, 30)) / 30
    terms = np.arange(40).reshape(10, 4).tolist()
    network = min_max_controller(law := MinMaxLaw(problem, [MinMax(gains, -0.5 * random.random(40), terms)]))
    points = uniform(problem, 300)
    assert network.multiply_adds < 3 * (30 + 40) + 100 and len(np.unique(law(points))) > 100
    assert Interpreter(law_function(network))(points) == pytest.approx(law(points), abs=1e-12)
