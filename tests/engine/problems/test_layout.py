"""Only the layout knows where a signal is: with idle parts put around the real ones, every answer stays the same."""

import numpy as np
import pytest

import htmpc
from htmpc.common.arrays import Interval
from htmpc.problems import definition
from htmpc.problems.layout import Part, parts_of
from support import SMALL, octave, uniform

PLAIN = htmpc.Problem(
    A=[[0.9, 0.2], [-0.1, 0.8]],
    B=[0.1, 0.5],
    Q=[3, 0.5],
    R=0.2,
    R_rate=0.1,
    horizon=3,
    u_min=-1,
    u_max=1.5,
    x_min=-2,
    x_max=2,
    tracked=["x1"],
    r_min=-0.5,
    r_max=0.8,
)
LIMITED = PLAIN.replace(du_min=-0.6, du_max=0.6, y_max=[1, np.inf])
REAL = [1, 2, 4, 6]
"""Where [x; r; u_prev] are among the idle entries."""


@pytest.fixture
def padded(monkeypatch):
    def with_idle_parts(given):
        idle = Part(["idle"], [""], Interval(np.array([2.0]), np.array([3.0])), np.zeros(1))
        parts = parts_of(given)
        x, r, previous = (parts.pop(name) for name in ("x", "r", "u_prev"))
        return {"a": idle, "x": x, "b": idle, "r": r, "c": idle, "u_prev": previous, "e": idle, **parts}

    def pad(problem):
        monkeypatch.setattr(definition, "parts_of", with_idle_parts)
        # QPs are cached by problem, so it needs a name of its own.
        return problem.replace(name="padded")

    return pad


def test_the_parts_of_the_vector():
    assert PLAIN.vector_names == ("x1", "x2", "x1 reference", "previous u1")
    assert [part.tolist() for part in PLAIN.split(np.arange(4.0))] == [[0, 1], [2], [3]]
    assert (PLAIN.domain_min.tolist(), PLAIN.domain_max.tolist()) == ([-2, -2, -0.5, -1], [2, 2, 0.8, 1.5])


@pytest.mark.parametrize("problem", [PLAIN, LIMITED], ids=["input bounds", "all limits"])
def test_moves_and_loops_ignore_idle_parts(problem, padded):
    def loops(one):
        scenario = {"x0": [1.5, -1], "steps": 30, "reference": {5: 0.7}, "u_prev": 0.4, "noise": 0.01}
        return htmpc.compare(one, {"LQR": htmpc.clipped_lqr(one)}, **scenario)

    expected, wide = loops(problem), padded(problem)
    vectors = uniform(wide, 200)
    assert wide.vector_size == 8 and wide.set_point([0.3])[REAL] == pytest.approx(problem.set_point([0.3]))
    assert htmpc.solve(wide, vectors).u == pytest.approx(htmpc.solve(problem, vectors[:, REAL]).u, abs=1e-8)
    for name, run in loops(wide).items():
        assert run.x == pytest.approx(expected[name].x) and run.cost == pytest.approx(expected[name].cost)


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "architecture"), [(LIMITED, "anchored"), (PLAIN, "ss-u-htnn")])
def test_training_and_certificates_work_around_idle_parts(problem, architecture, padded):
    wide, untrained = padded(problem), htmpc.TrainingSettings(max_steps=0)
    result = htmpc.design(wide, architecture, layers=25, recipe=SMALL, settings=untrained, time_limit=8).result
    vectors = uniform(wide, 200)
    assert result.network(vectors) == pytest.approx(htmpc.solve(problem, vectors[:, REAL]).first_move, abs=0.02)
    assert result.findings.set_points.radius < 1 and max(result.findings.set_points.offset) < 1e-3
    found = htmpc.certify(result, time_limit=0.1).stability
    assert found.poles.shape == (3, 2) and np.abs(found.offset).max() < 1e-3


def test_exports_find_the_previous_input_among_idle_parts(padded, tmp_path):
    network = htmpc.clipped_lqr(padded(LIMITED))
    htmpc.export_formats(network, tmp_path, ["m", "c"])
    assert float(octave("disp(controller([2 NaN 0 2 0 2 0.25 2]'))", tmp_path)) == 0.25
    assert "? in[6] :" in (tmp_path / "controller.c").read_text()
