import ctypes
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import scipy.io

import htmpc
from htmpc.exporters import onnx_file
from htmpc.exporters.names import identifier
from support import (
    EVERY_KEY,
    EVERY_LIMIT,
    LEARNED,
    ODD_BOUNDS,
    STRICT,
    awkward,
    example,
    hostile_names,
    linear_law,
    network_of,
    octave,
    odd_bounds,
    result_of,
    tool,
    uniform,
)

STAGE = example("masses2").replace(P="stage")
RATES = example("rate-limited-masses")
CASES = {name: (STAGE, name) for name in (*LEARNED, "exact")}
CASES |= {name: (odd_bounds(name), "anchored") for name in ODD_BOUNDS}
CASES |= {
    "rates": (RATES, "anchored"),
    "uneven rates": (RATES.replace(du_min=[-0.1, -np.inf], du_max=[0.3, 0.7], u_min=[-0.7, -1.3]), "htnn"),
    "soft limits": (example("dc-servo"), "anchored"),
    "min-max": (STAGE, "min-max"),
    "steep min-max": (example("dc-servo"), "min-max"),
    "min-max with every limit": (EVERY_LIMIT, "min-max"),
    "one state": (example("mpt-scalar"), "exact"),
    "every key": (EVERY_KEY, "u-htnn"),
    "every limit": (EVERY_LIMIT, "anchored"),
    "hostile names": (hostile_names(STAGE), "u-htnn"),
}
every_case = pytest.mark.parametrize("case", CASES)


def in_onnxruntime(path):
    session = onnxruntime.InferenceSession(path)
    return lambda points: session.run(None, {"input": points.astype(np.float32)})[0].astype(float)


def compiled(folder, real, size):
    subprocess.run(
        [tool("gcc"), *STRICT, "-O2", "-shared", "-fPIC", "controller.c", "-o", "c.so"], cwd=folder, check=True
    )
    step = ctypes.CDLL(str(folder / "c.so")).controller_step

    def controller(points):
        points, moves = np.ascontiguousarray(points, dtype=real), np.empty((len(points), size), dtype=real)
        for point, move in zip(points, moves):
            step(ctypes.c_void_p(point.ctypes.data), ctypes.c_void_p(move.ctypes.data))
        return moves.astype(float)

    return controller


def assert_same_controller(exported, network, tolerance, largest):
    problem = network.problem
    points = uniform(problem, 500, 3).astype(np.float32).astype(float)
    span = np.where(np.isfinite(problem.u_max - problem.u_min), problem.u_max - problem.u_min, 10)
    assert (np.abs(exported(points) - network(points)) <= tolerance * span).all()
    for stretch in (1, 100, largest):
        points[:, : problem.n_states] *= stretch
        moves, previous = exported(points), problem.split(points)[2]
        assert np.isfinite(moves).all() and (moves >= problem.u_min).all() and (moves <= problem.u_max).all()
        if problem.uses_previous_input:
            assert (moves - previous >= problem.du_min).all() and (moves - previous <= problem.du_max).all()


@pytest.mark.slow
@every_case
@pytest.mark.parametrize(("format", "activation"), [("onnx", "Clip"), ("onnx-relu", "Relu")])
def test_onnx(case, format, activation, tmp_path):
    network = network_of(*CASES[case])
    (path,) = htmpc.export(network, tmp_path, format).files
    model, problem = onnx.load(path), network.problem
    onnx.checker.check_model(model, full_check=True)
    assert (model.ir_version, [opset.version for opset in model.opset_import]) == (7, [13])
    assert {node.op_type for node in model.graph.node} <= {"Gemm", "Add", activation}
    assert len({node.name for node in model.graph.node}) == len(model.graph.node)
    constants = {tensor.name for tensor in model.graph.initializer}
    assert not any(constants & set(node.input) for node in model.graph.node if node.op_type == "Add")
    (given,), (_,) = model.graph.input, model.graph.output
    assert given.type.tensor_type.shape.dim[0].dim_param == "batch"
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    assert tuple(json.loads(metadata["input_names"])) == problem.vector_names
    assert json.loads(metadata["domain_max"]) == problem.domain_max.tolist()
    assert float(metadata["sample_time"]) == problem.sample_time
    assert_same_controller(in_onnxruntime(path), network, 1e-4, 1e34 if format == "onnx" else 1e20)


@pytest.mark.slow
def test_sparse_networks_stay_small(tmp_path):
    network = network_of(example("masses2"), "exact")
    as_dense = 4 * sum(
        weight.shape[0] * weight.shape[1] for layer in network.layers for weight in layer.weights.values()
    )
    for format, share in (("onnx", 0.2), ("mat", 0.02), ("m", 0.05), ("c", 0.05)):
        assert htmpc.export(network, tmp_path, format).files[0].stat().st_size < share * as_dense
    assert_same_controller(in_onnxruntime(tmp_path / "controller.onnx"), network, 5e-5, 1e20)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), [("dc-servo", [0.6]), ("rate-limited-masses", [0.25, -0.1])])
def test_tracking_through_onnx(name, target, tmp_path):
    problem = example(name)
    (path,) = htmpc.export(result_of(problem, "anchored", 400, layers=6), tmp_path / "net.onnx").files
    run = htmpc.simulate(problem, in_onnxruntime(path), np.zeros(4), 400, reference={5: target})
    assert np.abs(run.y[-1, list(problem.tracked_rows)] - target).max() < 1e-4 * (problem.r_max - problem.r_min).min()
    assert (np.abs(np.diff(run.u, axis=0)) <= problem.du_max).all() and (np.abs(run.u) <= problem.u_max).all()


@pytest.mark.slow
@every_case
def test_the_simulink_folder_in_octave(case, tmp_path):
    network = network_of(*CASES[case])
    report, points = htmpc.export(network, tmp_path, "simulink"), uniform(network.problem, 50, 4)
    np.savetxt(tmp_path / "points.txt", points)
    code = """in = load('points.txt').'; u = zeros(0, 0);
        for k = 1:size(in, 2) u(:, k) = controller(in(:, k)); end
        both = [u; htmpc_evaluate(load('controller.mat'), in)].'; save('-ascii', '-double', 'moves.txt', 'both');
        controller_selfcheck;"""
    assert octave(code, tmp_path).splitlines()[-1] == "PASS"
    np.testing.assert_allclose(np.loadtxt(tmp_path / "moves.txt"), np.tile(network(points), 2), atol=1e-10, rtol=0)
    assert not (tmp_path / "pwned").exists()
    scripts = [file.name for file in report.files if file.suffix == ".m"]
    parsed = subprocess.run(
        [sys.executable, "-m", "miss_hit_core.mh_metric", "--matlab", "2021a", "--single", *scripts],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert parsed.returncode == 0 and "5 file(s) analysed, everything seems fine" in parsed.stdout, (
        parsed.stdout + parsed.stderr
    )
    assert htmpc.import_problem(tmp_path / "controller.mat").problem == network.problem


@pytest.mark.parametrize("architecture", [*LEARNED, "exact"])
def test_the_self_check_fails_when_a_weight_changes(architecture, tmp_path):
    htmpc.export(network_of(STAGE, architecture), tmp_path, "simulink")
    source = (tmp_path / "controller.m").read_text()
    weight = re.search(r"h3 = \[.*?(\d\.\d{6,})", source, re.DOTALL)
    (tmp_path / "controller.m").write_text(
        source[: weight.start(1)] + str(float(weight[1]) + 0.5) + source[weight.end(1) :]
    )
    assert octave("controller_selfcheck;", tmp_path).splitlines()[-1] == "FAIL"


@pytest.mark.parametrize("format", ["c", "m", "onnx", "mat"])
def test_each_element_is_named_with_its_unit(format, tmp_path):
    files = htmpc.export(network_of(EVERY_KEY, "u-htnn"), tmp_path, format).files
    units = ["m", "m/s", "mm", "V", "K", "kg", "mm", "mm", "V", "V"]
    if format == "onnx":
        assert json.loads({one.key: one.value for one in onnx.load(files[0]).metadata_props}["input_units"]) == units
    elif format == "mat":
        assert [unit[0] for unit in scipy.io.loadmat(files[0])["input_units"].ravel()] == units
    else:
        text = files[format == "c"].read_text()
        assert all(f"{name} ({unit})  [" in text for name, unit in zip(EVERY_KEY.vector_names, units, strict=True))
        assert "u2 (K)  [29, 31]  operating point 30" in text


@pytest.mark.parametrize("format", ["c", "onnx", "onnx-relu"])
def test_single_precision_is_spent_on_the_departure(format, tmp_path):
    """On inputs that a single holds exactly, a far operating point costs nothing."""
    problem = STAGE.replace(x_op=512, x_min=STAGE.x_min + 512, x_max=STAGE.x_max + 512)
    network = htmpc.clipped_lqr(problem)
    path = htmpc.export(network, tmp_path, format).files[0]
    exported = compiled(tmp_path, np.float32, 2) if format == "c" else in_onnxruntime(path)
    points = 512 + np.random.default_rng(0).integers(-300, 300, (200, 4)) / 1024
    assert np.abs(exported(points) - network(points)).max() < 1e-6 < np.abs(network(points)).max()


@pytest.mark.parametrize(("gap", "saved"), [("0", True), ("1e-3", False), ("NaN", False)])
def test_the_onnx_loader_fails_on_a_mismatch(gap, saved, tmp_path):
    """Octave runs the script against stand-ins for the toolbox's functions, which tests its logic only."""
    htmpc.export(network_of(STAGE, "anchored"), tmp_path, "simulink")
    moves = f"controller(in); r(1) = r(1) + {gap}"
    for name, arguments, result in (
        ("importNetworkFromONNX", "varargin", "1"),
        ("dlarray", "in, labels", "in"),
        ("extractdata", "in", "in"),
        ("predict", "net, in", moves),
    ):
        (tmp_path / f"{name}.m").write_text(f"function r = {name}({arguments})\nr = {result};\nend\n")
    printed = octave("try controller_load_onnx; catch problem; disp(problem.message); end", tmp_path)
    assert (tmp_path / "controller_net.mat").exists() == saved == ("does not match" not in printed)


def test_the_mat_file_holds_doubles_in_columns(tmp_path):
    network = network_of(RATES, "anchored")
    data = scipy.io.loadmat(htmpc.export(network, tmp_path / "c.mat").files[0])
    assert all(
        value.dtype == np.float64 for value in data.values() if getattr(value, "dtype", np.dtype("O")).kind in "biuf"
    )
    assert data["u_min"].shape == (2, 1) and data["test_inputs"].shape[0] == 8
    assert np.array_equal(data["A"], RATES.Ad) and data["input_names"][6, 0][0] == "previous f1"


@pytest.mark.slow
@every_case
@pytest.mark.parametrize(
    ("precision", "real", "tolerance"), [("float", np.float32, 1e-4), ("double", np.float64, 1e-12)]
)
def test_c(case, precision, real, tolerance, tmp_path):
    network = network_of(*CASES[case])
    report = htmpc.export(network, tmp_path, "c", precision=precision)
    assert report.checks[0].deviation is not None
    assert_same_controller(compiled(tmp_path, real, network.output_size), network, tolerance, 1e34)
    subprocess.run(
        [tool("gcc"), *STRICT, "controller.c", "controller_selftest.c", "-o", "selftest"], cwd=tmp_path, check=True
    )
    assert subprocess.run([tmp_path / "selftest"], capture_output=True, text=True).stdout == "PASS\n"


@pytest.mark.parametrize("case", ["anchored", "htnn", "exact", "rates"])
def test_c_for_a_cortex_m4_calls_nothing_and_has_the_size_reported(case, tmp_path):
    report = htmpc.export(network_of(*CASES[case]), tmp_path, "c")
    target = [
        "-mcpu=cortex-m4",
        "-mthumb",
        "-mfpu=fpv4-sp-d16",
        "-mfloat-abi=hard",
        "-O2",
        "-fstack-usage",
        "-DHTMPC_NO_MAIN",
    ]
    subprocess.run(
        [tool("arm-none-eabi-gcc"), *STRICT, *target, "-c", "controller.c", "controller_selftest.c"],
        cwd=tmp_path,
        check=True,
    )

    def output(program, *flags):
        return subprocess.run(
            [tool(f"arm-none-eabi-{program}"), *flags, "controller.o"], cwd=tmp_path, capture_output=True, text=True
        ).stdout

    assert output("nm", "--undefined-only") == ""
    # Small networks have their constants among the code.
    tables, whole = re.search(r"\.rodata\s+(\d+)", output("size", "-A")), int(output("size").split()[6])
    assert (int(tables[1]) if tables else 0) <= report.footprint["flash_bytes"] <= whole
    assert not tables or 0.7 * report.footprint["flash_bytes"] <= int(tables[1])
    _, stacks, kinds = zip(*map(str.split, (tmp_path / "controller.su").read_text().splitlines()))
    assert set(kinds) == {"static"} and sum(map(int, stacks)) <= report.footprint["ram_bytes"] + 150


def test_the_c_self_test_can_fail(tmp_path):
    htmpc.export(network_of(STAGE, "anchored"), tmp_path, "c")
    source = (tmp_path / "controller.c").read_text()
    (tmp_path / "controller.c").write_text(source.replace("= {\n    ", "= {\n    0.5f + ", 1))
    subprocess.run([tool("gcc"), "controller.c", "controller_selftest.c", "-o", "selftest"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "selftest"], capture_output=True).returncode == 1


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_inputs_that_are_not_finite_give_the_safe_move(bad, tmp_path):
    for name, points, expected in (
        ("without zero", [[1, bad, 0, 0]], [[0.2, -0.3]]),
        ("rates", [[bad, 0, 0, 0, 0, 0, 0.5, -7], [0, 0, 0, 0, 0, 0, bad, 0.25]], [[0.5, -1], [0, 0.25]]),
        ("every key", [[20, -5, 100, bad, 29.5, 3, 100, 100, 7, 7]], [[7, 29.5]]),
    ):
        for format in ("c", "m"):
            htmpc.export(network_of(*CASES[name]), tmp_path / name, format, precision="double")
        assert compiled(tmp_path / name, np.float64, 2)(np.array(points)).tolist() == expected
        printed = octave(
            f"fprintf('%g ', controller([{'; '.join(' '.join(map(str, row)) for row in points)}].'))", tmp_path / name
        )
        assert list(map(float, printed.split())) == np.ravel(expected).tolist()


@pytest.mark.parametrize("name", ["../../up", "3 phase", "end", "max", "\u4e2d\u6587", "a'); x('", "x" * 300, "", "h1"])
def test_any_name_becomes_an_identifier(name, tmp_path):
    report = htmpc.export(network_of(STAGE, "htnn"), tmp_path, "simulink", name=name)
    assert all(
        file.parent == tmp_path and re.fullmatch(r"[A-Za-z]\w{0,62}", file.stem, re.ASCII) for file in report.files
    )
    assert octave(f"{report.next_steps.splitlines()[0]} disp(isvarname('{identifier(name)}'))", tmp_path).split()[
        -2:
    ] == ["PASS", "1"]


@pytest.mark.parametrize("format", htmpc.FORMATS)
def test_a_warning_travels_with_the_export(format, tmp_path):
    report = htmpc.export(network_of(STAGE, "htnn"), tmp_path, format)
    assert "closed loop" in report.warnings[0]
    held = (
        str(scipy.io.loadmat(report.files[0])["warnings"]).encode()
        if format == "mat"
        else b"".join(f.read_bytes() for f in report.files)
    )
    assert report.warnings[0][:30].encode() in held


@pytest.mark.parametrize(("unit", "words"), [("minutes", "minutes"), ("\u00b5s", "mus"), (None, "in the model's unit")])
@pytest.mark.parametrize("problem", [STAGE, example("heater")])
def test_every_export_gives_the_unit_of_its_sample_time(problem, unit, words, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    problem = problem.replace(time_unit=unit)
    htmpc.export_formats(htmpc.clipped_lqr(problem), tmp_path, ["c", "simulink"])
    for name in ("controller.h", "controller.m", "controller_build_model.m"):
        assert f" is {problem.sample_time:g} {words}" in (tmp_path / name).read_text(encoding="ascii")
    assert "".join(scipy.io.loadmat(tmp_path / "controller.mat")["time_unit"]) == problem.time_unit
    for file in tmp_path.glob("*.onnx"):
        assert {entry.key: entry.value for entry in onnx.load(file).metadata_props}["time_unit"] == problem.time_unit


def test_a_file_that_fails_its_check_is_not_written(tmp_path, monkeypatch):
    (path,) = htmpc.export(network_of(STAGE, "htnn"), tmp_path, "onnx").files
    before = path.read_bytes()
    wrong = onnx_file.law_function(network_of(STAGE, "htnn"))
    monkeypatch.setattr(onnx_file, "law_function", lambda *_, **__: wrong)
    with pytest.raises(htmpc.ExportError, match="differs from the network"):
        htmpc.export(network_of(STAGE, "anchored"), path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("u_min", [-1, -np.inf])
def test_a_far_bound_costs_onnx_no_precision(u_min, tmp_path):
    network = network_of(STAGE.replace(u_min=u_min, u_max=[1e9, 3]), "anchored")
    exported, points = in_onnxruntime(htmpc.export(network, tmp_path, "onnx").files[0]), uniform(STAGE, 100)
    np.testing.assert_allclose(exported(points), network(points), atol=1e-4)
    assert not exported(np.zeros((1, 4))).any()


@pytest.mark.parametrize("format", ["onnx", "onnx-relu", "c"])
@pytest.mark.parametrize("changes", [{}, {"tracked": None, "r_min": None, "r_max": None}])
def test_single_precision_is_checked_where_the_move_is_not_saturated(format, changes, tmp_path):
    problem = awkward("high-gain").replace(**changes)
    # The band is at the reference, or without one at 77: far from zero, and a millionth of the domain.
    network = linear_law(problem, [-1e4, 1e4], 0) if problem.tracked else linear_law(problem, [-1e4], 77e4)
    with pytest.raises(htmpc.ExportError, match=r"by \d\.\de-02 of the input range.*too coarse"):
        htmpc.export(network, tmp_path, format)
    assert not list(tmp_path.iterdir())
    tool("gcc")
    assert htmpc.export(network, tmp_path, "c", precision="double").checks[0].deviation < 1e-10


@pytest.mark.parametrize("locked", ["controller.m", "controller.onnx", "controller.h"])
def test_a_file_that_cannot_be_replaced_leaves_the_folder_as_it_was(locked, tmp_path, monkeypatch):
    htmpc.export_formats(network_of(STAGE, "htnn"), tmp_path, ["m", "onnx", "c"])
    before, move = {file.name: file.read_bytes() for file in tmp_path.iterdir()}, os.replace

    def replace(source, target):
        if Path(target).name == locked:
            raise PermissionError(13, "Access is denied")
        move(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(htmpc.InputError, match=f"{locked}: Access is denied"):
        htmpc.export_formats(network_of(STAGE, "anchored"), tmp_path, ["simulink", "c"])
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["htmpc_evaluate", "mpc", "ss", "sim", "cell", "vectors", "Ts", "NUL", "com1"])
def test_a_name_that_clashes_is_changed_with_a_note(name, tmp_path):
    report = htmpc.export(network_of(STAGE, "anchored"), tmp_path, "simulink", name=name)
    assert f"{name!r} cannot be used" in report.warnings[-1] and f"'mpc_{name}'" in report.notes[0]
    assert len(report.files) == 7 and octave(f"mpc_{name}_selfcheck;", tmp_path).splitlines()[-1] == "PASS"


def test_every_word_of_the_generated_scripts_is_a_name_that_gets_changed(tmp_path):
    report = htmpc.export(network_of(EVERY_LIMIT, "anchored"), tmp_path, "simulink")
    code = "\n".join(file.read_text() for file in report.files if file.suffix == ".m")
    code = re.sub(r"%.*", "", re.sub(r"(?<![\w.)\]])'[^'\n]*'", "", code))
    words = {word for word in re.findall(r"(?<![\w.])[A-Za-z]\w*", code) if not word.startswith("controller")}
    assert len(words) > 50 and [word for word in sorted(words) if identifier(word) == word] == []


def test_names_change_only_where_they_clash(tmp_path):
    network = network_of(STAGE, "anchored")
    names = {
        (f, n): htmpc.export(network, tmp_path, f, name=n).files[0].name for f in ("c", "mat") for n in ("mpc", "aux")
    }
    assert list(names.values()) == ["mpc.c", "mpc_aux.c", "mpc.mat", "mpc_aux.mat"]
    assert not htmpc.export(network, tmp_path, "m", name="tank_mpc").notes


@pytest.mark.slow
def test_names_beyond_ascii(tmp_path):
    states = ["\u03b8", "\u0394T \u00b0C", "\u6c34\u4f4d", "h\u00f6he \U0001f4a7"]
    problem = STAGE.replace(name="\u03a9 regler", states=states)
    for format in ("mat", "c"):
        htmpc.export(network_of(problem, "anchored"), tmp_path, format)
    code = (
        "d = load('controller.mat'); f = fopen('n.txt', 'w'); fprintf(f, '%s\\n', d.name, d.input_names{:}); fclose(f);"
    )
    octave(code, tmp_path)
    assert (tmp_path / "n.txt").read_text(encoding="utf-8").splitlines() == [problem.name, *states]
    assert [name[0] for name in scipy.io.loadmat(tmp_path / "controller.mat")["input_names"].ravel()] == states
    assert htmpc.import_problem(tmp_path / "controller.mat").problem == problem
    header = (tmp_path / "controller.h").read_text(encoding="ascii")
    assert all(text in header for text in ("Omega regler", "in[0]  theta", "in[1]  DeltaT degC"))


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only", "-funsafe-math-optimizations"])
def test_c_refuses_fast_math(flag, tmp_path):
    htmpc.export(network_of(STAGE, "anchored"), tmp_path, "c")
    done = subprocess.run([tool("gcc"), flag, "-c", "controller.c"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode != 0 and "guard against NaN" in done.stderr


def test_two_c_controllers_share_a_translation_unit(tmp_path):
    for name, problem in (("inner", STAGE), ("outer", RATES)):
        htmpc.export(network_of(problem, "anchored"), tmp_path, "c", name=name)
    files = [f"{name}{suffix}.c" for name in ("inner", "outer") for suffix in ("", "_selftest")]
    source = "#define HTMPC_NO_MAIN\n" + "".join(f'#include "{file}"\n' for file in files)
    (tmp_path / "both.c").write_text(source + "int main(void) { return inner_selftest() + outer_selftest(); }\n")
    subprocess.run([tool("gcc"), *STRICT, "both.c", "-o", "both"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "both"]).returncode == 0
    text = (tmp_path / "outer.c").read_text() + (tmp_path / "outer_selftest.c").read_text()
    names = re.findall(r"^#define (\w+)|^static const [\w ]+ (\w+)\[|^(\w+)\(", text, re.MULTILINE)
    assert len(names) > 8 and all("".join(name).lower().startswith("outer_") for name in names)


@pytest.mark.slow
def test_onnxruntime_is_loaded_with_its_telemetry_off(tmp_path):
    """The hook notes the setting at the moment of the import, and stops it, so that nothing can start."""
    code = """if True:
        import os, sys, htmpc
        class Hook:
            def find_spec(self, name, *_):
                if name == "onnxruntime":
                    sys.exit(f"telemetry off: {os.environ.get('ORT_DISABLE_TELEMETRY')}")
        sys.meta_path.insert(0, Hook())
        htmpc.export(htmpc.clipped_lqr(htmpc.load_problem("mpt-scalar")), "c.onnx")
    """
    environment = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stderr.strip() == "telemetry off: 1"
