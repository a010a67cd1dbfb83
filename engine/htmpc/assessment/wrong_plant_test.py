"""Tests the whole controller on plants that differ from the model: its margins, and whether it comes to rest."""

import contextlib
from collections import Counter
from dataclasses import replace

import numpy as np

from htmpc.assessment.estimator_test import with_episodes
from htmpc.assessment.records import EstimatorFindings, Findings, SettlingFindings, WrongPlantFindings
from htmpc.assessment.scenario_test import default_offsets
from htmpc.closed_loop.endings import MOVING, RUNAWAY, SWINGING, UNFINISHED, Ending, endings, shares_the_fault
from htmpc.closed_loop.feedback import Episodes, close_loops
from htmpc.closed_loop.margins import whole_loop
from htmpc.closed_loop.true_plant import true_plant
from htmpc.common.arrays import ControlLaw
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.domains.episodes import episode_steps
from htmpc.domains.reachable import domain_of
from htmpc.errors import Cancelled
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

_EPISODES, _LEAST_EPISODES = 120, 30
_COMPARED = 8
"""The true MPC is run through at most that many of the episodes in which the network does not settle."""


def with_wrong_plants(
    findings: Findings, network: Network, random: np.random.Generator, limit: TimeLimit, least: float
) -> Findings:
    """What there is no time for stays empty. Each stage has `least` seconds."""
    problem = network.problem_or_error("tested")
    found = WrongPlantFindings(problem.estimator.fingerprint)
    with contextlib.suppress(Cancelled):
        found = replace(found, whole_loop=whole_loop(network, problem, limit.stage(0.5, least)), has_margins=True)
    count, estimator = max(scaled_count(problem, _EPISODES), _LEAST_EPISODES), None
    domain, steps = domain_of(problem), episode_steps(problem)
    episodes = domain.episodes(count, steps, random)
    if problem.has_estimator:
        estimator = EstimatorFindings(found.fingerprint, found.whole_loop)
        estimator = with_episodes(estimator, network, episodes, limit.stage(0.4, least))
        estimator = replace(estimator, offsets=default_offsets(network, limit.stage(0.5, least)))
    episodes = episodes.joined(domain.hardest_episodes(count // 2, steps))
    return replace(
        findings, estimator=estimator, wrong_plant=replace(found, settling=_settling(network, episodes, limit, least))
    )


def _endings(problem: Problem, law: ControlLaw, episodes: Episodes, progress: Progress) -> list[Ending]:
    plant = true_plant(problem)
    with contextlib.suppress(Cancelled):
        return endings(problem, law, plant, episodes, close_loops(problem, law, plant, episodes, progress), progress)[0]
    return [Ending(UNFINISHED, 0, 0, 0.0)] * len(episodes.gain)


def _settling(network: Network, episodes: Episodes, limit: TimeLimit, least: float) -> SettlingFindings:
    problem = network.problem_or_error("tested")
    own = _endings(problem, network, episodes, limit.stage(0.6, 2 * least))
    order, counts = sorted(range(len(own)), key=lambda row: own[row].severity)[::-1], Counter(one.kind for one in own)
    unsettled, shared = np.array([row for row in order if own[row].is_unsettled]), list[bool]()
    if len(unsettled):
        rows = unsettled[np.unique(np.linspace(0, len(unsettled) - 1, _COMPARED).astype(int))]
        stage = limit.stage(1.0, 4 * least)
        true = _endings(problem, bulk_solver(problem, stage), episodes.of_loops(rows), stage)
        # A loop that comes to rest ends sooner, so a comparison that was cut short would blame the network.
        if all(one.kind != UNFINISHED for one in true):
            shared = [shares_the_fault(own[row], one) for row, one in zip(rows, true)]
    each = counts[RUNAWAY], counts[SWINGING], counts[MOVING], counts[UNFINISHED]
    gain = tuple(episodes.gain[order[0]].tolist())
    return SettlingFindings(len(own), *each, own[order[0]], gain, compared=len(shared), shared=sum(shared))
