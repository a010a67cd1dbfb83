import sys

import control
import matio
import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import htmpc
from htmpc.importers import mat_reader
from htmpc.importers.values import ModelObject
from support import ROOT, octave

A, B = np.array([[1, 0.125], [0, 1]]), np.array([[0.0], [0.125]])
EXPECTED = htmpc.Problem(A, B, [2, 3], 0.5, 7, sample_time=0.125, u_min=-2, u_max=2, x_min=-1, x_max=1)


def imported(folder, variables, **options):
    scipy.io.savemat(folder / "w.mat", variables)
    return htmpc.import_problem(folder / "w.mat", **options)


def from_matlab(name):
    """Files that MATLAB itself wrote carry no licence, so they are kept in a folder beside the checkout."""
    found = list(ROOT.parent.glob(f"*/matlab-files/{name}.mat"))
    return found[0] if found else pytest.skip("the files written by MATLAB are not there")


@pytest.mark.parametrize(
    ("name", "states", "trace"),
    [
        ("ss-object", 2, -0.025),
        ("workspace", 2, -0.025),
        ("ss-pendulum", 4, -4.48752985),
        ("sparse-int16", 84, -61656),
        ("tf-object", 2, 0),
    ],
)
def test_files_written_by_matlab(name, states, trace):
    problem = htmpc.import_problem(from_matlab(name), sample_time=0.01).problem
    assert (problem.continuous, problem.n_states, problem.n_inputs) == (True, states, 1)
    assert np.trace(problem.A) == pytest.approx(trace, abs=1e-8)


def test_matlabs_singular_descriptor_is_refused():
    with pytest.raises(htmpc.InputError, match="E is singular"):
        htmpc.import_problem(from_matlab("descriptor"), sample_time=0.1)


@pytest.mark.parametrize(
    "flag", ["-text", "-binary", "-float-binary", "-hdf5", "-float-hdf5", "-zip", "-v4", "-v6", "-v7"]
)
def test_every_format_that_octave_writes(flag, tmp_path):
    plain = "A = [1 0.125; 0 1]; B = [0; 0.125]; Ts = 0.125; Q = diag([2 3]); R = 0.5; Np = 7; umax = 2; "
    plain += "note = 'hi'; t = 0:5;"
    rich = (
        ""
        if flag == "-v4"
        else "B = sparse(B); Np = int16(7); R = single(R); c = {1, 'a'}; ok = true; z = 2i; e = []; s(2).k = 1;"
    )
    nest = "" if flag == "-v4" else f"p = struct('a', A, 'b', B, 'ts', Ts); clear A B Ts; save {flag} nested.mat"
    octave(f"{plain} {rich} save {flag} loose.mat; {nest}", tmp_path)
    for file in tmp_path.iterdir():
        assert htmpc.import_problem(file).problem.fingerprint == EXPECTED.fingerprint


def test_octave_text_with_things_to_step_over(tmp_path):
    octave(
        "k = 2; A = [1 0.125; 0 1]; f = @(x) k * x; "
        "global B; B = [0; 0.125]; Ts = 0.125; T = ones(2, 2, 2); save w.mat",
        tmp_path,
    )
    (tmp_path / "crlf.mat").write_bytes((tmp_path / "w.mat").read_bytes().replace(b"\n", b"\r\n"))
    for name in ("w.mat", "crlf.mat"):
        assert np.array_equal(htmpc.import_problem(tmp_path / name).problem.B, B)


def test_version_7_3_is_not_transposed(tmp_path):
    variables = {"Ad": A, "Bd": B, "Ts": 0.125, "Q": np.diag([2.0, 3]), "R": 0.5, "N": 7.0, "u_max": 2.0}
    matio.save_to_mat(
        str(tmp_path / "w.mat"), {key: np.atleast_2d(value) for key, value in variables.items()}, version="v7.3"
    )
    assert htmpc.import_problem(tmp_path / "w.mat").problem.fingerprint == EXPECTED.fingerprint


@pytest.mark.parametrize(
    "variables",
    [
        {
            "a": A,
            "b": B.T,
            "TS": 0.125,
            "q": [2, 3],
            "r": np.float32(0.5),
            "np": np.uint8(7),
            "UMIN": np.int16(-2),
            "uMax": 2,
        },
        {
            "A_d": scipy.sparse.csc_matrix(A),
            "B_d": B,
            "dt": 0.125,
            "Q": [[2], [3]],
            "R": 0.5,
            "horizon": 7,
            "u_max": np.uint8(2),
        },
        {"model": {"Phi": A, "Gamma": B, "Ts": 0.125}, "Q": np.diag([2, 3]), "R": 0.5, "N": 7, "u_lb": -2, "u_ub": 2},
    ],
)
def test_the_usual_names_shapes_and_types(variables, tmp_path):
    result = imported(tmp_path, variables)
    assert result.problem.fingerprint == EXPECTED.fingerprint
    assert result.notes[-1] == "DEFAULT: x_min = -1, x_max = 1. Set these for your plant."


def test_it_asks_rather_than_guess(tmp_path):
    two = {"Ac": A - np.eye(2), "Bc": B, "Ad": A, "Bd": B, "Ts": 0.5}
    with pytest.raises(htmpc.ChoiceNeeded) as raised:
        imported(tmp_path, two)
    assert (raised.value.field, raised.value.options) == ("plant", ("Ac", "Ad"))
    assert [imported(tmp_path, two, plant=name).problem.continuous for name in ("Ac", "Ad")] == [True, False]
    for variables, options in (
        ({"A": A, "B": B}, {}),
        ({"A": A, "B": B}, {"sample_time": 0.1}),
        ({"A": -A, "B": B, "Ts": 0.1}, {}),
    ):
        with pytest.raises(htmpc.ChoiceNeeded, match="continuous or discrete"):
            imported(tmp_path, variables, **options)
        assert imported(tmp_path, variables, **options, continuous=True).problem.continuous
    with pytest.raises(htmpc.InputError, match=r"sample time of 0\.5"):
        imported(tmp_path, two, plant="Ad", sample_time=0.2)


def test_descriptor_feedthrough_and_delay_are_never_dropped(tmp_path):
    base, E = {"Ad": A, "Bd": B, "C": [[1, 0]]}, np.array([[2.0, 1], [0, 4]])
    np.testing.assert_allclose(E @ imported(tmp_path, base | {"E": E}).problem.A, A)
    with pytest.raises(htmpc.InputError, match="singular"):
        imported(tmp_path, base | {"E": np.diag([1, 0])})
    result = imported(tmp_path, base | {"D": 2, "ymax": 1})
    assert len(result.problem.C) == 2 and sum("feedthrough" in note for note in result.notes) == 2
    with pytest.raises(htmpc.InputError, match="delay"):
        imported(tmp_path, base | {"InputDelay": 2})
    assert any("NOT USED: Q" in note for note in imported(tmp_path, base | {"Q": np.eye(5)}).notes)


@pytest.mark.parametrize(("ts", "delay"), [(0.125, 0), (-1, 0), (0, 0), (0, 0.3)])
def test_ss_objects(ts, delay, tmp_path, monkeypatch):
    data = {"a": A, "b": B, "c": A[:1], "d": np.zeros((1, 1)), "e": np.zeros((0, 0)), "Ts": np.array([[ts]])}
    data |= {"Delay": {"Input": np.array([[delay]])}, "StateName": ["p", "v"]}
    monkeypatch.setattr(
        mat_reader, "read_workspace", lambda _: {"sys": ModelObject("ss", {"Data_": ModelObject("ssdata", data)})}
    )
    if delay:
        with pytest.raises(htmpc.InputError, match="delay"):
            htmpc.import_problem("w.mat")
        return
    result = htmpc.import_problem("w.mat")
    assert (result.problem.continuous, result.problem.states) == (ts == 0, ("p", "v"))
    assert any("DEFAULT: sample_time" in note for note in result.notes) == (ts <= 0)


@pytest.mark.parametrize(
    "system",
    [
        control.ss(A, B, [[1, 0]], 0, 0.1),
        control.ss(-A, B, [[1, 0]], 0),
        control.tf([1, 2], [1, 0, -1]),
        control.tf([[[1], [2]], [[1, 1], [0]]], [[[1, -1], [1, -1]], [[1, 0, -4], [1]]]),
        scipy.signal.StateSpace(A, B, [[1, 0]], [[0]], dt=0.1),
        scipy.signal.TransferFunction([3], [1, 2, 5]),
        scipy.signal.ZerosPolesGain([0.1], [0.5, 0.9], 2, dt=0.1),
    ],
)
def test_systems_keep_their_frequency_response(system):
    problem, s = htmpc.import_problem(system, sample_time=0.1).problem, 0.3 + 0.7j
    if hasattr(system, "to_zpk"):
        system = control.tf(np.ravel(system.to_tf().num), system.to_tf().den, system.dt or 0)
    assert problem.continuous == (system.dt == 0)
    response = problem.C @ np.linalg.solve(s * np.eye(problem.n_states) - problem.A, problem.B)
    np.testing.assert_allclose(response, np.atleast_2d(system(s)), atol=1e-9)


def test_large_variables_are_not_loaded(tmp_path):
    scipy.io.savemat(tmp_path / "w.mat", {"log": np.zeros((3000, 2000)), "Ad": A, "Bd": B}, do_compression=True)
    assert "larger than" in mat_reader.read_workspace(tmp_path / "w.mat")["log"].reason
    huge = scipy.sparse.eye(100_000, format="csc")
    with pytest.raises(htmpc.InputError, match="larger than"):
        imported(tmp_path, {"Ad": huge, "Bd": huge[:, :1]})


def test_broken_and_foreign_files(tmp_path):
    scipy.io.savemat(tmp_path / "good.mat", {"Ad": A, "Bd": B, "x": np.arange(99.0)}, do_compression=True)
    good = (tmp_path / "good.mat").read_bytes()
    for content, words in (
        (b"", "empty"),
        (b"1 2\n3 4\n" * 40, "not a MATLAB"),
        (b"\x89PNG" + bytes(300), "not a MATLAB"),
        (good[:200], "damaged"),
    ):
        (tmp_path / "bad.mat").write_bytes(content)
        with pytest.raises(htmpc.InputError, match=words):
            htmpc.import_problem(tmp_path / "bad.mat")
    with pytest.raises(htmpc.InputError, match=r"no plant.*found speed"):
        imported(tmp_path, {"speed": 1})


def test_bytes_that_crash_the_compiled_reader(tmp_path):
    scipy.io.savemat(tmp_path / "w.mat", {"Ad": A, "Bd": B})
    content = bytearray((tmp_path / "w.mat").read_bytes())
    content[176:178] = b"\xff\x7f"  # The type of the first array's numbers, which indexes a table unchecked.
    (tmp_path / "w.mat").write_bytes(content)
    with pytest.raises(htmpc.InputError, match="damaged"):
        htmpc.import_problem(tmp_path / "w.mat")


def test_matlab_files_are_parsed_in_a_child_process_only(tmp_path, monkeypatch):
    stored = {
        "Ad": scipy.sparse.csc_matrix(A),
        "s": {"Bd": B, "note": "text", "cell": np.array([1.0, "a"], dtype=object)},
    }
    scipy.io.savemat(tmp_path / "w.mat", stored)
    monkeypatch.setitem(sys.modules, "matio", None)
    workspace = mat_reader.read_workspace(tmp_path / "w.mat")
    assert np.array_equal(workspace["Ad"].toarray(), A) and np.array_equal(workspace["s"]["Bd"], B)
    assert (workspace["s"]["note"], workspace["s"]["cell"][1]) == ("text", "a")
    (tmp_path / "w.mat").write_bytes((tmp_path / "w.mat").read_bytes()[:170])
    with pytest.raises(htmpc.InputError, match="damaged") as raised:
        mat_reader.read_workspace(tmp_path / "w.mat")
    assert "matio" not in str(raised.value)
