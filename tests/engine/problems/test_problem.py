import numpy as np
import pytest
import scipy.signal

import htmpc
from support import example, random_problem

BASE = {"A": [[1, 0.1], [0, 1]], "B": [0, 0.1], "Q": 1, "R": 1, "horizon": 5, "x_min": -1, "x_max": 1}


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, "A", "square"),
        ({"A": [[1, 2], [3]]}, "A", "different lengths"),
        ({"A": [[1, np.nan], [0, 1]]}, "A", "NaN"),
        ({"A": [[1, np.inf], [0, 1]]}, "A", "finite"),
        ({"A": [[1j, 0], [0, 1]]}, "A", "complex"),
        ({"A": "eye(2)"}, "A", "only numbers"),
        ({"A": np.eye(201)}, "A", "limit of 200"),
        ({"B": [[1], [2], [3]]}, "B", "B has 3 rows but A is 2 x 2"),
        ({"A": [[2, 0], [0, 0.5]]}, "B", "not stabilisable"),
        ({"B": [1, 0]}, "B", "not stabilisable"),
        ({"C": [[1, 2, 3]]}, "C", "3 columns"),
        ({"Q": [1, -1]}, "Q", "semidefinite"),
        ({"Q": [[1e-12, 2e-12], [2e-12, 1e-12]]}, "Q", "semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q", "symmetric"),
        ({"Q": [1, 2, 3]}, "Q", "one entry per state"),
        ({"R": 0, "P": 0}, "R", "singular"),
        ({"Q": 0, "R": 0}, "R", "singular"),
        ({"P": "ricatti"}, "P", "did you mean 'riccati'"),
        ({"P": "lyapunov"}, "P", "stable plant"),
        ({"horizon": 0}, "horizon", "from 1"),
        ({"horizon": 2.5}, "horizon", "whole number"),
        ({"horizon": 10**9}, "horizon", "500"),
        ({"u_min": 1, "u_max": -1}, "u_min", "above u_max"),
        ({"u_min": np.inf}, "u_min", "cannot be inf"),
        ({"x_max": np.inf}, "x_max", "finite"),
        ({"x_min": None}, "x_min", "missing"),
        ({"du_min": 0.1}, "du_min", "change of zero"),
        ({"y_max": 1, "y_penalty": 0}, "y_penalty", "positive"),
        ({"continuous": True}, "sample_time", "needs a sample_time"),
        ({"sample_time": -1}, "sample_time", "positive"),
        ({"continuous": True, "sample_time": 1e4}, "sample_time", "overflows"),
        ({"states": ["a"]}, "states", "1 name but"),
        ({"states": ["a", "a"]}, "states", "twice"),
        ({"r_min": 0, "r_max": 1}, "tracked", "name them"),
        ({"tracked": ["x11"], "r_min": 0, "r_max": 1}, "tracked", "did you mean 'x1'"),
        ({"tracked": ["x2"], "r_min": 0, "r_max": 1}, "tracked", "'x2' cannot be tracked"),
        (
            {"C": [[1, 0], [2, 1]], "tracked": ["y1", "y2"], "r_min": 0, "r_max": 1},
            "tracked",
            "'y1', 'y2' cannot be held",
        ),
    ],
)
def test_bad_input_names_its_field(change, field, words):
    with pytest.raises(htmpc.InputError, match=words) as raised:
        htmpc.Problem(**BASE | change)
    assert raised.value.field == field


def test_zero_order_hold_matches_scipy():
    problem = example("afti16")
    A, B, *_ = scipy.signal.cont2discrete((problem.A, problem.B, problem.C, np.zeros((4, 2))), 0.05)
    np.testing.assert_allclose(np.hstack([problem.Ad, problem.Bd]), np.hstack([A, B]), atol=1e-12)


def test_afti16_has_its_known_poles():
    poles = np.sort_complex(np.log(htmpc.summarise(example("afti16")).poles) / 0.05)
    np.testing.assert_allclose(poles, [-7.6636, -0.0075 - 0.0556j, -0.0075 + 0.0556j, 5.4530], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "condition"), [("masses2", 1.53), ("double-integrator", 331), ("fast-unstable-pole", np.inf)]
)
def test_condition_number(name, condition):
    assert htmpc.summarise(example(name)).condition == pytest.approx(condition, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_terminal_weights_solve_their_equations(seed):
    p = random_problem(seed)
    A, B, P = p.Ad, p.Bd, p.P
    np.testing.assert_allclose(
        P, p.Q + A.T @ P @ A - A.T @ P @ B @ np.linalg.solve(p.R + B.T @ P @ B, B.T @ P @ A), atol=1e-8
    )
    stable = p.replace(A=A / 2, P="lyapunov")
    np.testing.assert_allclose(stable.P, p.Q + A.T @ stable.P @ A / 4, atol=1e-9)


def test_riccati_copes_with_an_integrator_that_costs_nothing():
    problem = htmpc.Problem(**BASE | {"Q": [0, 1]})
    speed_only = htmpc.Problem(1, 0.1, 1, 1, 5, x_min=-1, x_max=1)
    np.testing.assert_allclose(problem.P, [[0, 0], [0, speed_only.P.item()]], atol=1e-6)


def test_a_problem_cannot_change():
    A = np.array(BASE["A"])
    problem = htmpc.Problem(**BASE | {"A": A})
    A[0, 0] = 9
    assert problem.A[0, 0] == problem.to_dict()["A"][0][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        problem.A[0, 0] = 9
    with pytest.raises(AttributeError, match="replace"):
        problem.horizon = 3


def test_the_fingerprint_follows_numbers_and_not_names():
    problem = htmpc.Problem(**BASE)
    assert problem.replace(name="other", states=["a", "b"], Q=np.eye(2)).fingerprint == problem.fingerprint
    for change in (
        {"Q": 2},
        {"horizon": 6},
        {"u_max": 3},
        {"x_max": 2},
        {"P": "stage"},
        {"sample_time": 2},
        {"R_rate": 1},
    ):
        assert problem.replace(**change).fingerprint != problem.fingerprint


def test_warnings_about_the_problem():
    assert not htmpc.summarise(example("masses2")).warnings
    assert "exclude zero" in htmpc.summarise(example("masses2").replace(u_min=0.1)).warnings[0]
    assert "cannot be held" in htmpc.summarise(example("rate-limited-masses").replace(r_max=2)).warnings[0]
    assert "itself is unstable" in htmpc.summarise(example("cart-pole").replace(P=0, horizon=2)).warnings[0]
