"""Statistical guarantees, on cases whose true shares are known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import htmpc
from htmpc.certificates import statistical
from htmpc.certificates.statistical import Draws, share_bound
from support import linear_law

FREE = htmpc.Problem(0.9, 1, 1, 1, 1, x_min=-1, x_max=1, u_min=-9, u_max=9)
UNSTABLE = htmpc.Problem(3, 1, 1, 1, 1, x_min=-1, x_max=1, u_min=-1.4, u_max=1.4)
RUNS = 150


def another(network, number):
    """The same law with another fingerprint, and so with other draws."""
    return htmpc.Network(1, network.layers, network.problem, input_limit=1e6 + number)


@pytest.mark.parametrize("share", [0.001, 0.02, 0.3, 0.97])
def test_the_bound_on_a_share_fails_just_as_often_as_it_says(share):
    chances = scipy.stats.binom.pmf(np.arange(501), 500, share)
    fails = np.array([share_bound(hits, 500, 0.01) < share for hits in range(501)])
    assert chances[fails].sum() <= 0.01 < chances[: fails.sum() + 1].sum()


def test_the_guarantee_of_the_error_keeps_its_risk_at_any_stop(monkeypatch):
    monkeypatch.setattr(statistical, "_STATES", (10, 20, 40))
    # The error is 0.1 |x|, so it is above e on the share 1 - e / 0.1.
    network, failures = linear_law(FREE, [htmpc.solve(FREE, [1]).u.item() + 0.1]), 0
    for seed in range(RUNS):
        stops = Draws(another(network, seed), FREE, np.ones(1), risk=0.9).states(htmpc.Progress())
        failures += any(1 - bounds.error / 0.1 > bounds.share for bounds in stops)
    # With no unsolved state, a sixth of the risk is in play.
    assert 0.05 * RUNS < failures < 1.5 * 0.15 * RUNS


def test_the_guarantee_of_settling_keeps_its_risk(monkeypatch):
    monkeypatch.setattr(statistical, "_STARTS", (30,))
    # The bounds hold the plant only within 0.7.
    network = htmpc.clipped_lqr(UNSTABLE)
    runs = [
        next(Draws(another(network, seed), UNSTABLE, np.ones(1), 0.4).starts(htmpc.Progress())) for seed in range(RUNS)
    ]
    assert 0.05 * RUNS < sum(bounds.unsettled_share < 0.3 for bounds in runs) < 0.25 * RUNS


def test_states_without_a_solution_count_against_the_network(monkeypatch):
    def half_solved(mpc, vectors, *_, **__):
        return np.where(vectors > 0, np.nan, mpc(vectors)), len(vectors)

    monkeypatch.setattr(statistical, "label_until_cancelled", half_solved)
    assert 0.5 < next(Draws(htmpc.clipped_lqr(FREE), FREE, np.ones(1)).states(htmpc.Progress())).share < 0.85


def test_draws_depend_on_the_finished_network():
    first, second = (Draws(linear_law(FREE, [gain]), FREE, np.ones(1)) for gain in (0.1, 0.2))
    assert next(first.states(htmpc.Progress())).confidence == 1 - 1e-6 and next(second.states(htmpc.Progress()))
    assert first.worst != second.worst


def test_a_second_run_is_kept_for_its_draws_and_never_for_its_luck():
    stored = htmpc.StatisticalBounds(1 - 1e-6, (1.0,), 0.5, 0.01, 2000, 0.3, 500, 100, 2000)
    lucky = replace(stored, error=0.1, unsettled_share=0.2)
    assert lucky._joined(stored) == stored
    assert replace(lucky, error=0.7, states=4000)._joined(stored) == replace(stored, error=0.7, states=4000)
