from dataclasses import replace

import numpy as np
import pytest

import htmpc
from htmpc.assessment.labels import Labelled
from htmpc.networks.linearise import jacobians, piece_at
from htmpc.qp.parametric import parametric_qp
from htmpc.training.gated.fitting import Samples, _gradients, is_odd, trained
from htmpc.training.gated.front import front_of
from htmpc.training.gated.unrolling import gradient_steps
from htmpc.training.gated.weights import GatedLaw, GatedWeights, gated_network
from support import SMALL, errors, example, gated_weights, random_problem, small_data, uniform

TRACKING = random_problem(2, tracking=True, rates=True)
SOFT = example("masses2").replace(y_min=[-2, -np.inf, -1.5, -3], y_max=[1.5, 2, np.inf, 3], y_penalty=3, u_max=0.8)


def states_of(problem):
    return Labelled(small_data(problem).vectors, small_data(problem).moves)


@pytest.mark.parametrize("problem", [TRACKING, SOFT])
def test_the_layers_are_the_law_and_the_lqr_where_no_limit_is_active(problem):
    weights, points = gated_weights(problem, rows=1000), uniform(problem, 500)
    network = gated_network(problem, weights)
    assert network(points) == pytest.approx(GatedLaw(problem, weights)(points), abs=1e-9)
    assert network.multiply_adds == pytest.approx(weights.operations(problem), rel=0.1)
    near = problem.set_point() + 0.01 * (points - problem.set_point())
    near = near[~parametric_qp(problem).is_active(near, -0.1)]
    assert (
        len(near) > 50 and errors(network, problem, near).max() < 1e-12 < 0.05 < errors(network, problem, points).max()
    )


def test_an_odd_network_has_the_gain_of_the_lqr_at_the_set_point_where_its_clips_tie():
    problem, random = example("masses2"), np.random.default_rng(0)
    weights = GatedWeights.drawn(front_of(problem, states_of(problem)), 2, 10, 2, random)
    network, rest = gated_network(problem, weights), problem.set_point()
    lqr = htmpc.ExactMPC(problem)(1e-3 * np.eye(len(rest))).T / 1e-3
    assert piece_at(network, rest).gain == pytest.approx(lqr) and jacobians(network, rest[None])[0] == pytest.approx(
        lqr
    )


def test_the_gradients_are_those_of_the_loss():
    weights, random = gated_weights(TRACKING), np.random.default_rng(0)
    states = states_of(TRACKING)[:200]
    batch = Samples.of(TRACKING, states, random.uniform(0.5, 2, states.moves.shape))
    # With no limits on the move, the loss is smooth but for the network's own kinks.
    batch._table[:, -3 * TRACKING.n_inputs : -TRACKING.n_inputs] = np.repeat([-np.inf, np.inf], TRACKING.n_inputs)
    for name, gradient in zip(
        ("first", "middle", "last", "soft"), _gradients(GatedLaw(TRACKING, weights), weights, batch)
    ):
        step = 1e-7 * random.normal(size=gradient.shape)
        both = (GatedLaw(TRACKING, replace(weights, **{name: getattr(weights, name) + s})) for s in (step, -step))
        up, down = (np.square(batch.residuals(law)[0]).sum() / 2 / len(batch) for law in both)
        assert (up - down) / 2 == pytest.approx((gradient * step).sum(), rel=1e-4)


def test_a_grown_network_starts_as_the_smaller_one():
    front, random, points = front_of(TRACKING, states_of(TRACKING)), np.random.default_rng(0), uniform(TRACKING, 100)
    small = GatedWeights.drawn(front.first(3), 2, 5, TRACKING.n_inputs, random)
    small.last[:] = random.normal(size=small.last.shape)
    laws = [GatedLaw(TRACKING, one) for one in (small, small.grown(front.first(6), 4, 9, random))]
    first, second = (law.output(*law.excess(TRACKING.layout.scaled(points).T)) for law in laws)
    assert first == pytest.approx(second, abs=1e-12)


def test_enough_gradient_steps_are_the_true_mpc_and_a_rate_limit_has_none():
    states = states_of(SOFT)
    front, inputs = front_of(SOFT, states), SOFT.layout.scaled(states.vectors)
    few, many = (GatedLaw(SOFT, gradient_steps(SOFT, front, inputs, layers, 5)) for layers in (1, 150))
    assert (
        errors(many, SOFT, states.vectors[-500:]).max() < 1e-3 < 0.02 < errors(few, SOFT, states.vectors[-500:]).max()
    )
    for other in (SOFT.replace(du_min=-0.5, du_max=0.5), SOFT.replace(y_penalty=1e9)):
        own = states_of(other)
        assert gradient_steps(other, front_of(other, own), other.layout.scaled(own.vectors), 2, 5) is None


def test_the_directions_are_as_few_as_the_law_needs():
    poles = np.linspace(0.5, 0.95, 40)
    problem = htmpc.Problem(
        np.diag(poles), np.ones(40), 1, 1, 20, control_horizon=3, u_min=-1, u_max=1, x_min=-3, x_max=3
    )
    front, points = front_of(problem, states_of(problem)), uniform(problem, 50)
    rows = problem.layout.scaled(points) @ (front.to_rows @ front.directions).T
    assert len(front.directions) <= 3
    assert rows == pytest.approx(parametric_qp(problem).unconstrained(points)[:, front.rows], abs=0.02)


def test_training_lowers_the_error_and_keeps_an_odd_law_odd():
    problem, random = example("masses2"), np.random.default_rng(0)
    states, points = states_of(problem), uniform(problem, 500, seed=9)
    start = GatedWeights.drawn(front_of(problem, states), 2, 10, 2, random)
    law = GatedLaw(problem, trained(problem, start, Samples.of(problem, states), 400, 0.01, random, htmpc.Progress()))
    assert errors(law, problem, points).mean() < errors(htmpc.clipped_lqr(problem), problem, points).mean() / 2
    assert law(-points) == pytest.approx(-law(points)) and not is_odd(SOFT)


@pytest.mark.slow
def test_a_gated_design_passes_and_is_stored_picked_started_from_certified_and_exported(tmp_path):
    problem = example("rate-limited-masses").replace(reachable=True)
    options = {"goal": "loop", "cost_tolerance": 0.02, "recipe": SMALL, "time_limit": 120}
    design = htmpc.design(problem, "gated", max_ops=None, **options)
    result = htmpc.load_design(htmpc.save_design(design, tmp_path / "d.htmpc")).result
    assert result.architecture == "gated" and result.review.meets_goals and result.metrics.multiply_adds < 5000
    assert htmpc.pick(result, result.name, time_limit=5).network.fingerprint == result.network.fingerprint
    again = htmpc.design(problem.replace(R=1.05 * problem.R), "gated", start=result, **options).result
    assert again.started_from == result.name and again.review.meets_goals
    smaller = htmpc.design(
        problem, "gated", start=result, **options | {"time_limit": 8}, max_ops=result.network.multiply_adds - 20
    )
    assert smaller.network.multiply_adds < result.network.multiply_adds
    lipschitz = htmpc.certify(result, time_limit=5).lipschitz
    assert 0 < lipschitz.lower <= lipschitz.upper < np.inf
    for kind in ("c", "onnx", "m", "mat"):
        assert htmpc.export(result, tmp_path, kind).files
