import numpy as np
import pytest

import htmpc
from _rig import trial
from support import WITH_SENSORS, example

TANKS = example("two-tanks")


def controller_of(problem):
    return htmpc.Controller(htmpc.ExactMPC(problem))


def test_the_order_of_the_signals():
    ahead = ("y1 reference 1 step ahead", "y1 reference 2 steps ahead")
    assert WITH_SENSORS.signal_names == ("y3", "y1", "y1 reference", "load", *ahead)
    assert example("masses2").signal_names == example("masses2").states


@pytest.mark.parametrize(
    ("name", "signals", "u"),
    [
        ("two-tanks", [2.2, 2.2], [5.9]),
        ("reactor", [0.87, 327, 0.62, 0.87, 0.62], [298, 0.104]),
        ("heater", [70, 70, 19], [64]),
        ("toolbox-integrator", [1.3, 1.3], [-0.2]),
    ],
)
def test_reset_starts_without_a_bump(name, signals, u):
    controller = controller_of(example(name))
    controller.reset(signals, u)
    assert np.array([controller.update(signals) for _ in range(5)]) == pytest.approx(np.tile(u, (5, 1)), abs=1e-8)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_missing_measurement_means_predict_only(bad):
    controller = controller_of(TANKS)
    u = controller.update([2.1, 2.3])
    x, _, _, d = np.split(controller.estimate, [2, 3, 4])
    controller.update([bad, bad])
    predicted = 2 + TANKS.Ad @ (x - 2) + TANKS.Bd @ (u - 6) + TANKS.Ed @ d
    assert controller.estimate == pytest.approx([*predicted, 2.3, *u, *d]) and d != 0


def test_nothing_poisons_the_memory():
    controller = htmpc.Controller(htmpc.clipped_lqr(example("cart-pole").replace(integral_action=True)))
    controller.reset([np.nan, 1e300, 0, -np.inf], np.nan)
    for _ in range(4000):
        move = controller.update([np.nan] * 4)
    controller.override(np.inf)
    assert np.isfinite(controller.memory).all() and np.isfinite(move).all()


def test_saturation_and_an_override_wind_nothing_up():
    estimates = []
    for tell in (True, False):
        controller, x = controller_of(TANKS), np.zeros(2)
        for step in range(200):
            u = controller.update([x[1] + 2, 9 if step < 100 else 2.4])
            if step >= 100:
                u = np.array([5.0])
                if tell:
                    controller.override(u)
            x = TANKS.Ad @ x + TANKS.Bd @ (u - 6)
        estimates.append(TANKS.parts(controller.estimate)["d"][0])
    assert abs(estimates[0]) < 1e-9 < 1 < abs(estimates[1])


@pytest.mark.parametrize(
    "problem", [TANKS, example("heater"), example("toolbox-integrator"), example("reactor")], ids=str
)
def test_integral_action_removes_the_offset(problem):
    offsets = [trial(one, controller_of(one), 450).offset for one in (problem, problem.replace(integral_action=False))]
    assert offsets[0] < 1e-6 and offsets[1] > 1e-3


def test_a_regulator_needs_no_tracking_to_cancel_a_load():
    problem = example("masses2").replace(measured_outputs=example("masses2").states[:2])
    run = htmpc.run_scenario(problem, {}, htmpc.Scenario("load", 400 * problem.sample_time, loads={"f1": [0, 0.3]}))[
        "MPC"
    ]
    assert run.x[-1] == pytest.approx(0, abs=1e-6) and run.u[-1] == pytest.approx([-0.3, 0], abs=1e-6)


def test_wrong_use_is_named():
    with pytest.raises(htmpc.InputError, match="needs 2: lower level, lower level reference"):
        controller_of(TANKS).update([2, 2, 2])
    with pytest.raises(htmpc.InputError, match="needs a problem"):
        htmpc.Controller(lambda vectors: vectors[:, :1])
