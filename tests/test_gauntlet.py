"""A slice of the gauntlet benchmark, and the check that its judge can fail a controller."""

import numpy as np
import pytest

import htmpc
from _drawn import draw
from _judge import Judge
from gauntlet import run_one
from support import linear_law


@pytest.mark.parametrize("seed", [0, 7, 10, 13, 19])
def test_a_slice_of_the_gauntlet(seed):
    outcome = run_one(seed, seconds=3, effort=0.2)
    assert outcome.faults == [] and outcome.verdict in ("pass", "warn", "fail")


@pytest.mark.parametrize("seed", range(20, 60))
def test_the_judge_and_the_solver_agree(seed):
    drawn = draw(seed)
    judge = Judge(drawn, problem := drawn.problem())
    states = judge.states(12, np.random.default_rng(seed))
    plans = htmpc.solve(problem, states * judge.unit).u / judge.u_unit
    for state, plan in zip(states, plans):
        if np.isfinite(own := judge.plan(state)).all():
            assert judge.plan_cost(state, plan) == pytest.approx(judge.plan_cost(state, own), rel=1e-5)


def test_the_judge_fails_a_poor_controller():
    drawn, random = draw(3), np.random.default_rng(0)
    judge = Judge(drawn, problem := drawn.problem())
    states = judge.states(50, random)
    arguments = states, judge.mpc(states), states[:8], random
    assert judge.faults(htmpc.ExactMPC(problem), *arguments) == []
    idle = linear_law(problem, np.zeros((problem.n_inputs, problem.vector_size)))
    found = judge.faults(idle, *arguments)
    assert found[0].startswith("error") and found[1].startswith("cost") and "leaves the set point" in found
    assert judge.faults(lambda vectors: -htmpc.ExactMPC(problem)(vectors) * 1e3, *arguments)[-1].startswith("runs away")
