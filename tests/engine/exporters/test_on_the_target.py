"""The generated C on an emulated Cortex-M4, and what shared weights save in each format."""

import subprocess

import numpy as np
import onnx
import pytest

import _emulator
import htmpc
from _peers import RACE
from htmpc.program.footprint import flash_needed
from htmpc.training.lowering import anchored_network
from htmpc.training.steps import AnchoredWeights, Step
from support import anchored_weights, example, network_of, octave, tool, uniform

SELF_TEST = "int controller_selftest(void);\nint run(void) { return controller_selftest(); }\n"
CASES = [("masses2", "anchored"), ("rate-limited-masses", "shared"), ("two-tanks", "lean"), ("mpt-regulation", "exact")]
CASES += [("two-tanks", "gated")]


@pytest.fixture(autouse=True)
def toolchain():
    tool("arm-none-eabi-gcc")
    tool("qemu-system-arm")


@pytest.mark.parametrize(("name", "architecture"), CASES)
@pytest.mark.slow
def test_the_self_test_passes_on_the_emulator_and_fails_for_a_wrong_controller(name, architecture, tmp_path):
    htmpc.export(network_of(example(name), architecture), tmp_path, "c")
    (tmp_path / "run.c").write_text(SELF_TEST)
    sources = ["-DHTMPC_NO_MAIN", "run.c", "controller.c", "controller_selftest.c"]
    assert _emulator.run(_emulator.build(tmp_path, sources)) == (0, "")
    source = tmp_path / "controller.c"
    source.write_text(source.read_text().replace("] = in[", "] = 0.9f * in["))
    assert _emulator.run(_emulator.build(tmp_path, sources)) == (1, "")


def check_flash(network, folder):
    htmpc.export(network, folder, "c")
    subprocess.run(["arm-none-eabi-gcc", *_emulator.FLAGS, "-c", "controller.c"], cwd=folder, check=True)
    flash = _emulator.sizes(folder / "controller.o")[0]
    assert flash <= flash_needed(network) <= 2 * flash


@pytest.mark.parametrize(("name", "architecture"), [*CASES, ("double-integrator", "anchored"), ("heater", "lean")])
def test_the_flash_that_a_limit_goes_by_covers_the_code_too(name, architecture, tmp_path):
    check_flash(network_of(example(name), architecture), tmp_path)


@pytest.mark.parametrize(("name", "width"), [("rate-limited-masses", 32), ("double-integrator", 20)])
def test_it_covers_wide_networks_of_two_layers(name, width, tmp_path):
    step = Step(np.random.default_rng(0).normal(size=(example(name).n_inputs, width)))
    check_flash(anchored_network(example(name), AnchoredWeights(np.arange(width), (step,))), tmp_path)


def test_the_emulator_counts_instructions_and_gives_the_networks_moves(tmp_path):
    problem = example("afti16")
    network, states = network_of(problem, "lean"), uniform(problem, 20)
    none, many = (_emulator.idle(tmp_path, states, 2, count)[0] for count in (0, 1234))
    assert (many - none == 1234).all()
    report = htmpc.export(network, tmp_path, "c")
    counts, moves, stack, _ = _emulator.measure(tmp_path, [RACE / "network.c", "controller.c"], states, 2)
    np.testing.assert_allclose(moves, network(states), atol=5e-3)
    assert network.multiply_adds < counts.min() > 0.95 * counts.max()
    assert 0 < stack <= report.footprint["ram_bytes"] + 150


@pytest.mark.parametrize(
    ("name", "architecture", "least_share"), [("rate-limited-masses", "shared", 0.1), ("gantry", "min-max", 0.9)]
)
def test_a_step_leaves_early_where_it_can(name, architecture, least_share, tmp_path):
    problem = example(name)
    network, states = network_of(problem, architecture), uniform(problem, 60) * np.geomspace(1e-3, 3, 60)[:, None]
    htmpc.export(network, tmp_path, "c")
    counts, moves, _, _ = _emulator.measure(tmp_path, [RACE / "network.c", "controller.c"], states, problem.n_inputs)
    np.testing.assert_allclose(moves, network(states), atol=1e-4 * np.ptp(moves))
    assert counts.max() < 6 * network.multiply_adds and counts.min() < least_share * counts.max()


@pytest.mark.slow
def test_shared_weights_are_stored_once_in_every_file(tmp_path):
    problem, sizes = example("quadcopter"), {}
    for form in ("lean", "shared"):
        network = anchored_network(problem, anchored_weights(problem, 25, 24, form, shake=0))
        (folder := tmp_path / form).mkdir()
        htmpc.export_formats(network, folder, ["c", "m", "mat", "onnx"])
        sizes[form] = {kind: (folder / f"controller.{kind}").stat().st_size for kind in ("c", "m", "mat", "onnx")}
    assert all(sizes["shared"][kind] < 0.55 * size for kind, size in sizes["lean"].items()), sizes
    tensors = [(tuple(one.dims), one.raw_data) for one in onnx.load(folder / "controller.onnx").graph.initializer]
    assert len(set(tensors)) == len(tensors)
    state = uniform(problem, 1)[0]
    printed = octave(f"fprintf('%.17g ', controller({state.tolist()}))", folder)
    np.testing.assert_allclose(np.array(printed.split(), dtype=float), network(state), atol=1e-9)
