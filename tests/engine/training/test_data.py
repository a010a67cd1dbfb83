import numpy as np
import pytest

import htmpc
from support import SMALL, example, small_data, with_states_as_variables


def test_the_papers_recipe():
    data = htmpc.generate_data(example("masses2"), "paper")
    assert [len(data), *map(len, data.split)] == [50_000, 35_000, 5_000, 10_000]
    assert data.active_share == pytest.approx(0.20, abs=0.02)
    loop = data.trajectory == 7
    x, u, problem = data.vectors[loop], data.moves[loop], data.problem
    np.testing.assert_allclose(x[1:], x[:-1] @ problem.Ad.T + u[:-1] @ problem.Bd.T, atol=1e-9)


def test_no_trajectory_is_in_two_parts():
    data = small_data(example("masses2"))
    assert sorted(np.concatenate(data.split)) == list(range(len(data)))
    loops = [set(data.trajectory[rows]) - {-1} for rows in data.split]
    assert sum(map(len, loops)) == len(set.union(*loops)) == SMALL.trajectories


def test_data_repeats_with_its_seed():
    problem = example("afti16")
    first, again, other = (htmpc.generate_data(problem, htmpc.Recipe(10, 5, 200, seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.vectors, again.vectors) and np.array_equal(first.moves, again.moves)
    assert np.array_equal(first.split.test, again.split.test)
    assert not np.array_equal(first.vectors[-1], other.vectors[-1])


def test_labels_and_reference_steps():
    problem = example("rate-limited-masses")
    data = small_data(problem)
    for row in (3, 150, 1500):
        np.testing.assert_allclose(data.moves[row], with_states_as_variables(problem, data.vectors[row])[0], atol=2e-6)
    _, references, previous = problem.split(data.vectors[data.trajectory == 0])
    assert len(np.unique(references, axis=0)) == 2
    np.testing.assert_allclose(previous[1:], data.moves[data.trajectory == 0][:-1], atol=1e-9)


def test_loops_that_run_away_are_reported_and_left_out():
    # dx/dt = 10 x + u with |u| <= 1 can be held for |x| < 0.1: half of this domain.
    problem = example("fast-unstable-pole").replace(x_min=-0.2, x_max=0.2, horizon=10)
    data = htmpc.generate_data(problem, htmpc.Recipe(300, 3, 100))
    assert data.unstabilised_share == pytest.approx(0.5, abs=0.08)
    assert np.abs(data.vectors[data.trajectory >= 0]).max() < 0.1
    assert "does not stabilise" in data.warnings[0]
    assert not small_data(example("fast-unstable-pole")).warnings


def test_an_infinite_range_is_replaced_by_the_range_seen():
    data = small_data(example("masses2").replace(u_max=[np.inf, 1]))
    assert data.error_scale.tolist() == [np.ptp(data.moves[:, 0]), 2]


@pytest.mark.parametrize(
    "arguments", [{"fill": 10**8}, {"trajectories": 10**6}, {"fill": 2, "trajectories": 0}, {"seed": -1}]
)
def test_limits_on_recipes(arguments):
    with pytest.raises(htmpc.InputError):
        htmpc.Recipe(**arguments)


def test_cancel():
    progress = htmpc.Progress(lambda update: progress.cancel() if update.fraction else None)
    with pytest.raises(htmpc.Cancelled):
        htmpc.generate_data(example("masses2"), progress=progress)
