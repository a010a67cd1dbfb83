"""Tests a network with the estimator in the loop, on plants that differ from the model."""

import contextlib
from dataclasses import replace

import numpy as np

from htmpc.assessment.episodes import random_episodes
from htmpc.assessment.records import EstimatorFindings, Offset
from htmpc.closed_loop.feedback import close_loops
from htmpc.closed_loop.margins import whole_loop
from htmpc.closed_loop.response import last_part
from htmpc.closed_loop.scenario import Scenario
from htmpc.closed_loop.scenario_runs import (
    prepared,
    settling_steps,
    standard_scenarios,
    wanted_outputs,
    watched_outputs,
)
from htmpc.closed_loop.true_plant import true_plant
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit, batches
from htmpc.common.tolerances import TINY
from htmpc.errors import Cancelled
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

OFFSET_TOLERANCE = 1e-3
"""Of the reference range."""
MOST_SETTLING_STEPS = 2000
"""The default scenarios are given no longer than this after each change."""
_EPISODES, _LEAST_EPISODES, _FIRST_BATCH, _STEPS = 120, 30, 15, 150
_LONGER = 4
"""A scenario that ends with an offset is run this many times as long, in case it was only slow."""


def estimator_findings(
    network: Network, random: np.random.Generator, limit: TimeLimit, least: float
) -> EstimatorFindings:
    """What there is no time for stays empty. Each of the two stages has `least` seconds."""
    problem = network.problem_or_error("tested")
    found = EstimatorFindings(problem.estimator.fingerprint, whole_loop(network, problem))
    found = _with_episodes(found, network, problem, random, limit.stage(0.5, least))
    stage = limit.stage(1.0, least)
    scenarios = standard_scenarios(problem, min(settling_steps(problem), MOST_SETTLING_STEPS))
    with contextlib.suppress(Cancelled):
        found = replace(found, offsets=tuple(_offset(network, problem, one, stage) for one in scenarios))
    return found


def _offset(network: Network, problem: Problem, scenario: Scenario, progress: Progress) -> Offset:
    shares = _final_errors(network, problem, scenario, progress)
    if shares.max() > OFFSET_TOLERANCE / 10:
        scenario = replace(scenario, duration=_LONGER * (scenario.duration or 0))
        shares = _final_errors(network, problem, scenario, progress)
    worst, of_mpc = int(shares.argmax()), None
    if shares[worst] > OFFSET_TOLERANCE:
        of_mpc = float(_final_errors(bulk_solver(problem, progress), problem, scenario, progress).max())
    return Offset(scenario.name, worst, float(shares[worst]), of_mpc)


def _final_errors(law: ControlLaw, problem: Problem, scenario: Scenario, progress: Progress) -> Array:
    """Each watched output's largest error near the end, over its range. It is infinite for a loop that runs away."""
    (plant, episode, _), (rows, sizes) = prepared(problem, scenario), watched_outputs(problem)
    loops = close_loops(problem, law, plant, episode, progress)
    errors = np.abs(last_part(loops.y[:, 0, rows] - wanted_outputs(problem, episode))).max(axis=0) / sizes
    return np.where(loops.believed.diverged[0], np.inf, errors)


def _with_episodes(
    found: EstimatorFindings, network: Network, problem: Problem, random: np.random.Generator, progress: Progress
) -> EstimatorFindings:
    count = max(scaled_count(problem, _EPISODES), _LEAST_EPISODES)
    plant, mpc = true_plant(problem), bulk_solver(problem, progress)
    episodes, excess = random_episodes(problem, count, _STEPS, random), np.zeros(len(problem.C))
    with contextlib.suppress(Cancelled):
        for rows in batches(count, _FIRST_BATCH):
            true, own = (close_loops(problem, law, plant, episodes.of_loops(rows), progress) for law in (mpc, network))
            held = ~true.believed.diverged
            both = held & ~own.believed.diverged
            ratios = own.believed.cost[both] / (true.believed.cost[both] + TINY)
            excess = np.maximum(excess, (own.violation - true.violation)[both].max(axis=0, initial=0.0))
            found = replace(
                found,
                episodes=found.episodes + int(held.sum()),
                mpc_lost=found.mpc_lost + int((~held).sum()),
                runaways=found.runaways + int((held & ~both).sum()),
                worst_relative_cost=float(ratios.max(initial=found.worst_relative_cost)),
                excess_violation=tuple(excess.tolist()),
            )
    return found
