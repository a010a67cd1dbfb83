"""The solver that reuses active sets, against the one that starts afresh, and the gains against differences."""

import numpy as np
import pytest

import htmpc
from htmpc.qp import known_sets, solver
from htmpc.qp.daqp_rows import DaqpRows
from htmpc.qp.gains import moves_and_gains
from htmpc.qp.solver import bulk_solver
from support import EVERY_LIMIT, awkward, example, odd_bounds, random_problem, uniform

PROBLEMS = {
    "every limit": EVERY_LIMIT,
    "soft limits": example("dc-servo"),
    "equal": odd_bounds("equal"),
    "one-sided": odd_bounds("one-sided"),
    "drawn": random_problem(3, tracking=True, rates=True, limits=True),
}
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def counted(monkeypatch, owner, name, size=lambda *_: 1):
    sizes, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: sizes.append(size(*given)) or function(*given))
    return sizes


@every_problem
@pytest.mark.parametrize("room", [1, 4_000_000], ids=["one map", "many maps"])
def test_earlier_solutions_change_no_answer(problem, room, monkeypatch):
    monkeypatch.setattr(known_sets, "_WORTH_A_MAP", 1)
    monkeypatch.setattr(known_sets, "_MOST_VALUES", room)
    points, mpc, scale = uniform(problem, 300), bulk_solver(problem), problem.input_scale
    moves = np.vstack([mpc.solve(part).u for part in np.array_split(points, 6)])
    np.testing.assert_allclose(moves / scale, htmpc.solve(problem, points).u / scale, atol=1e-7)


def test_active_sets_that_are_met_often_need_no_solver(monkeypatch):
    problem = example("mpt-regulation").replace(du_min=-0.5, du_max=0.5, horizon=3)
    mpc, points = bulk_solver(problem), uniform(problem, 500, 1)
    mpc(uniform(problem, 3000))
    solved = counted(monkeypatch, DaqpRows, "multipliers", lambda _, rows, *others: len(rows))
    assert mpc.solve(points).active.sum() > 400 and sum(solved) < 100


def test_a_set_at_which_daqp_loses_its_digits_is_factorised_once(monkeypatch):
    problem = awkward("slow-steering")
    points, mended = uniform(problem, 60), counted(monkeypatch, solver, "least_distance")
    expected, afresh = htmpc.solve(problem, points).first_move, sum(mended)
    np.testing.assert_allclose(bulk_solver(problem)(points), expected, atol=1e-7)
    assert sum(mended) - afresh < afresh / 4


@every_problem
def test_the_gains_are_the_slopes_of_the_true_moves(problem):
    points, width = uniform(problem, 60), problem.domain_max - problem.domain_min
    moves, gains = moves_and_gains(bulk_solver(problem), points, htmpc.Progress())
    steps = 1e-5 * width * np.random.default_rng(0).normal(size=points.shape)
    here, there = (htmpc.solve(problem, ends).first_move for ends in (points, points + steps))
    np.testing.assert_allclose(moves / problem.input_scale, here / problem.input_scale, atol=1e-7)
    # A few steps cross into another region.
    is_right = np.abs(there - here - np.einsum("sie,se->si", gains, steps)) < 1e-8 * problem.input_scale
    assert is_right.mean() > 0.95 and np.abs(gains).max() > 0
