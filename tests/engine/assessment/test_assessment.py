import numpy as np
import pytest

import htmpc
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.domains.box import Domain
from support import example, linear_law, random_problem, uniform

TRACKING = random_problem(2, tracking=True, rates=True)


@pytest.mark.parametrize(
    "draw", [Domain.drawn, Domain.covering, Domain.near_corners, Domain.near_set_points, Domain.reference_steps]
)
def test_samples_keep_to_the_domain(draw):
    assert TRACKING.contains(draw(Domain(TRACKING), 500, np.random.default_rng(0))).all()


def test_covering_samples_reach_corners_which_uniform_ones_miss():
    problem, random = example("masses3"), np.random.default_rng(0)
    for draw, expected in ((Domain.covering, True), (Domain.drawn, False)):
        reach = np.abs(draw(Domain(problem), 2000, random)) / problem.x_max
        assert (reach > 0.99).all(axis=1).any() == expected


def test_transitions_find_a_band_of_a_millionth_of_the_domain():
    problem = example("mpt-regulation")
    steep = linear_law(problem, [[-1e6, -3e5]])
    points = Domain(problem).transitions(steep, 200, np.random.default_rng(0))
    assert len(points) > 100 and (np.abs(steep(points)) < 1).mean() > 0.5
    assert (np.abs(steep(uniform(problem, 1000))) == 1).all()


def test_the_search_climbs_to_a_narrow_planted_error():
    problem, peak = example("masses2"), np.array([1.0, -2.0, 0.5, 1.5])
    mpc = htmpc.ExactMPC(problem)

    def with_a_spike(vectors):
        return mpc(vectors) + 0.1 / (1 + 5 * np.linalg.norm(vectors - peak, axis=1, keepdims=True))

    search = WorstCaseSearch(problem, np.ones(2), np.random.default_rng(0))
    seeds = search.fresh(mpc, 2000, htmpc.Progress())
    worst = search.climb(with_a_spike, seeds, 10_000, htmpc.Progress())[:1]
    assert search.errors(with_a_spike, seeds).max() < 0.05
    assert search.errors(with_a_spike, worst)[0] == pytest.approx(0.1, rel=0.1)
