"""The margins come from a frequency response, and are checked here by running the loop."""

import numpy as np
import pytest

import htmpc
from htmpc.closed_loop.margins import peak_response, whole_loop
from support import WITH_SENSORS, example

UNLIMITED = dict.fromkeys(("u_min", "u_max", "du_min", "du_max", "y_max", "y_penalty"))


def linear(problem):
    network = htmpc.clipped_lqr(problem.replace(**UNLIMITED))
    return network, whole_loop(network, network.problem)


def grows(network, **plant):
    problem = network.problem
    scenario = htmpc.Scenario("kick", 1500 * problem.sample_time, problem.x_op + problem.state_scale / 100, **plant)
    moves = np.abs(htmpc.run_scenario(problem, {"it": network}, scenario)["it"].u - problem.u_op)
    return not moves[-200:].max() < moves[200:400].max() + 1e-9


@pytest.mark.parametrize("name", ["two-tanks", "reactor", "toolbox-integrator"])
def test_the_loop_turns_unstable_at_its_gain_margins(name):
    network, loop = linear(example(name))
    for index, margins in enumerate(zip(loop.least_gain, loop.most_gain)):
        for margin, outward in zip(margins, (0.98, 1.02)):
            gains = [np.where(np.arange(network.output_size) == index, margin * k, 1) for k in (1 / outward, outward)]
            assert margin == 0 or [grows(network, gain=gain) for gain in gains] == [False, True]
    assert max(loop.most_gain) < np.inf and (name != "toolbox-integrator" or loop.least_gain[0] > 0)


@pytest.mark.parametrize("name", ["two-tanks", "heater"])
def test_the_loop_turns_unstable_at_its_delay_margin(name):
    network, loop = linear(example(name))
    delays = network.problem.input_delay + np.outer([0.95, 1.05], loop.delay)
    assert [grows(network, input_delay=delay) for delay in delays] == [False, True]


def test_the_poles_are_those_of_the_whole_loop():
    network, loop = linear(WITH_SENSORS)
    problem = network.problem
    law = network(problem.set_point() + np.eye(problem.vector_size)) - network(problem.set_point())
    poles = np.sort(np.abs(np.linalg.eigvals(problem.estimator.linear_loop(law.T).A)))[::-1]
    assert np.sort(np.linalg.norm(loop.poles, axis=1))[::-1][:6] == pytest.approx(poles[:6])


def test_the_noise_on_the_move():
    network, loop = linear(example("two-tanks"))
    problem, level = network.problem, network.problem.measurement_noise[0]
    scenario = htmpc.Scenario("noise", 40_000, noise={"lower level": level})
    assert htmpc.run_scenario(problem, {"it": network}, scenario)["it"].u.std() == pytest.approx(
        loop.noise_rms[0], rel=0.05
    )

    def moves_and_estimates(errors):
        controller, x, found = htmpc.Controller(network), np.zeros(2), []
        for error in errors:
            u = controller.update([2 + x[1] + error, 2]) - 6
            found.append([*u, *(controller.estimate - [*(2 + x), 2, 0, 0])[[0, 1, 4]]])
            x = problem.Ad @ x + problem.Bd @ u
        return np.array(found)

    impulse = moves_and_estimates(level * np.eye(1, 400)[0])
    assert moves_and_estimates(level * np.sign(impulse[::-1, 0]))[-1, 0] == pytest.approx(loop.noise_peak[0], rel=1e-4)
    attained = np.linalg.norm(np.abs(impulse[:, 1:]).sum(axis=0))
    assert attained <= loop.estimate_error < attained * (1 + 1e-4)


def test_a_sum_that_is_cut_short_is_still_a_bound():
    assert 1e5 <= peak_response(np.array([[1 - 1e-5]]), np.ones((1, 1)), np.ones((1, 1)))[0] < 2e5
    assert peak_response(np.array([[1.5]]), np.ones((1, 1)), np.ones((1, 1)))[0] == np.inf
