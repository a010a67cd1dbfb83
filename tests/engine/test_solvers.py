import itertools

import numpy as np
import pytest

import htmpc
from htmpc.qp import solver
from htmpc.qp.saturated import SaturatedSolver
from support import ODD_BOUNDS, example, odd_bounds, random_problem, uniform, with_states_as_variables


@pytest.mark.parametrize(
    ("name", "vector", "moves", "digits"),
    [
        # Published with MPT3 and with libmpc.
        ("mpt-regulation", [4, 0], [-1, -1, 0.1393, 0.3361, 0], 4),
        ("quadcopter", [0, 0, -1, *[0] * 9], [-0.9916, 1.74839, -0.9916, 1.74839], 5),
        # Computed elsewhere, from two other formulations.
        ("masses2", [1, -1, 0.5, 0.2], [0.28666061, -0.09510772], 8),
        ("fast-unstable-pole", [0.09], [-1, -1, -0.37425285, -0.09554513, -0.02439226], 8),
        ("dc-servo", [0, 0, 0, 0, 1], [220, 8.98443, 159.77468], 5),
        ("rate-limited-masses", [0, 0, 0, 0, 0.1, -0.02, 0, 0], [0.25, -0.08986452], 8),
    ],
)
def test_known_answers(name, vector, moves, digits):
    np.testing.assert_allclose(
        htmpc.solve(example(name), vector).u.ravel()[: len(moves)], moves, atol=10.0**-digits, rtol=0
    )


@pytest.mark.parametrize(("tracking", "rates", "limits"), list(itertools.product([False, True], repeat=3)))
@pytest.mark.parametrize("seed", range(5))
def test_against_the_formulation_with_states(seed, tracking, rates, limits):
    problem = random_problem(seed, tracking=tracking, rates=rates, limits=limits)
    points = uniform(problem, 60, seed)
    for point, moves in zip(points[:5], htmpc.solve(problem, points).u):
        np.testing.assert_allclose(moves, with_states_as_variables(problem, point), atol=2e-6)


@pytest.mark.parametrize("name", ODD_BOUNDS)
def test_odd_bounds(name):
    problem = odd_bounds(name)
    points = uniform(problem, 100)
    batch = htmpc.solve(problem, points).u
    assert (batch >= problem.u_min).all() and (batch <= problem.u_max).all()
    for point, moves in zip(points[:6], batch):
        expected = with_states_as_variables(problem, point)
        np.testing.assert_allclose(moves, expected, atol=2e-6)
        np.testing.assert_allclose(htmpc.solve(problem, point).u, expected, atol=2e-6)


@pytest.mark.parametrize("factor", [1e-14, 1e14])
def test_the_scale_of_the_weights_does_not_matter(factor):
    problem = example("afti16")
    scaled, points = problem.replace(Q=problem.Q * factor, R=problem.R * factor), uniform(problem, 200)
    np.testing.assert_allclose(htmpc.solve(scaled, points).u, htmpc.solve(problem, points).u, atol=1e-6)


def test_a_long_horizon_on_an_unstable_plant():
    # With the Riccati cost, steps after the last active bound add nothing, so a short horizon is the truth.
    long = example("fast-unstable-pole")
    for point in uniform(long, 10):
        expected = with_states_as_variables(long.replace(horizon=6), point)
        np.testing.assert_allclose(htmpc.solve(long, point).u[:6], expected, atol=1e-6)


def test_a_state_that_cannot_be_saved_saturates():
    np.testing.assert_allclose(htmpc.solve(example("fast-unstable-pole"), [0.2]).u, -1, atol=1e-15)


@pytest.mark.parametrize("seed", range(4))
def test_the_fallback_solver_on_its_own(seed):
    problem = random_problem(seed, tracking=True)
    for point in uniform(problem, 5):
        np.testing.assert_allclose(
            SaturatedSolver(problem).solve(point), with_states_as_variables(problem, point).ravel(), atol=2e-6
        )


def test_an_unconverged_label_is_never_used(monkeypatch):
    class Careless(solver.daqp.Model):
        def solve(self):
            point, cost, status, info = super().solve()
            return point, cost, status, {"lam": info["lam"] * 1.001}

    problem = example("rate-limited-masses")
    monkeypatch.setattr(solver.daqp, "Model", Careless)
    solution = htmpc.ExactMPC(problem).solve(uniform(problem, 50))
    assert (solution.converged != solution.active).all() and np.isnan(solution.u[solution.active]).all()
    with pytest.raises(htmpc.SolverError, match="optimality check"):
        htmpc.solve(problem, uniform(problem, 50))


@pytest.mark.parametrize(
    ("vector", "words"), [([1, 2], "needs 8"), ([np.nan] * 8, "finite"), ([0] * 7 + [5], "u_prev")]
)
def test_bad_input_vectors(vector, words):
    with pytest.raises(htmpc.InputError, match=words):
        htmpc.solve(example("rate-limited-masses"), vector)


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("precondition", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_gradient_methods_keep_their_bound_and_converge(seed, momentum, precondition):
    problem = random_problem(seed, tracking=True, rates=True).replace(du_min=None, du_max=None)
    points = uniform(problem, 50)
    best = htmpc.solve(problem, points).u.reshape(50, -1)
    for iterations in (0, 1, 5, 30, 20_000):
        method = htmpc.GradientMPC(problem, iterations, momentum=momentum, precondition=precondition)
        distance = np.linalg.norm(method.sequence(points) - best, axis=1)
        assert (distance <= method.error_bound(points) + 1e-9).all()
    assert method.error_bound(points).max() < 1e-6


def test_gradient_methods_refuse_what_they_cannot_do():
    for name in ("rate-limited-masses", "dc-servo", "fast-unstable-pole"):
        with pytest.raises(htmpc.InputError, match="anchored"):
            htmpc.GradientMPC(example(name), 5)
