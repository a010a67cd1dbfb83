"""A slip in a script gets a sentence, and never a quiet wrong answer."""

from dataclasses import replace

import numpy as np
import pytest

import htmpc
from htmpc.certificates.attraction.records import AttractionRegion
from support import example, result_of

TANKS, MASSES, SCALAR = map(example, ("two-tanks", "masses2", "mpt-scalar"))
LQR = htmpc.clipped_lqr(MASSES)
WITH_DELAY = TANKS.replace(E=None, disturbances=None, d_min=None, d_max=None, input_delay=10, measured_outputs=None)
SLIPS = {
    "split": (lambda: TANKS.split(np.zeros(2)), "needs 5"),
    "contains": (lambda: TANKS.contains(np.zeros(1)), "needs 5"),
    "move_limits": (lambda: MASSES.move_limits(np.zeros(7)), "needs 4"),
    "set_point": (lambda: TANKS.set_point([1, 2]), "needs 1: lower level"),
    "three dimensions": (lambda: htmpc.solve(MASSES, np.zeros((2, 2, 4))), "3 dimensions"),
    "a matrix as a start": (lambda: htmpc.simulate(MASSES, LQR, np.eye(2)), "one vector"),
    "too few moves": (lambda: htmpc.simulate(MASSES, lambda p: p[:, :1], np.zeros(4)), "gives 1 values"),
    "other signals": (lambda: htmpc.simulate(TANKS, htmpc.ExactMPC(WITH_DELAY), [2, 2]), "sizes differ"),
    "not callable": (lambda: htmpc.simulate(MASSES, MASSES, np.zeros(4)), "callable"),
    "certify": (lambda: htmpc.certify(MASSES), "Network or Result"),
    "bound": (lambda: htmpc.fast_lipschitz_bound(MASSES), "Network"),
    "precision": (lambda: htmpc.c_footprint(LQR, "single"), "Unknown precision"),
    "settings": (lambda: htmpc.design(MASSES, settings={"max_steps": 1}), "TrainingSettings"),
    "save_design": (lambda: htmpc.save_design(MASSES, "d.htmpc"), "Design"),
    "no curves": (lambda: htmpc.save_curves(MASSES, {}, "c.csv"), "no runs"),
    "direction": (lambda: htmpc.descriptions.rounded(1.23456, "Up"), "did you mean 'up'"),
    "axis": (lambda: htmpc.explicit_law(SCALAR).slice_edges([0], -1, 0), "axis"),
    "region": (lambda: AttractionRegion(np.zeros(2), np.eye(2), np.zeros((0, 2))).contains([0]), "2 entries"),
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_named(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call, words = SLIPS[name]
    with pytest.raises(htmpc.InputError, match=words):
        call()


def test_one_comment_is_one_line(tmp_path):
    assert htmpc.save_problem(SCALAR, tmp_path / "p.toml", comments="a note").read_text().startswith("# a note\n")


def test_an_exact_result_with_another_network_misses_its_goal():
    exact = result_of(SCALAR, "exact")
    assert exact.review.meets_goals and not replace(exact, network=htmpc.clipped_lqr(SCALAR)).review.meets_goals


def test_a_loop_that_leaves_the_domain_at_its_last_step_has_left_it():
    assert htmpc.simulate(SCALAR, lambda p: np.ones_like(p), SCALAR.x_max, 1).left_domain_at == 1
