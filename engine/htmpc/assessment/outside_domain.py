"""Closed loops from beyond the domain, where the network was neither trained nor tested."""

import numpy as np

from htmpc.assessment.closed_loop_cost import THOROUGH_STARTS, ClosedLoopCost
from htmpc.assessment.records import LoopFindings
from htmpc.common.arrays import Array
from htmpc.common.time_limit import TimeLimit
from htmpc.domains.reachable import domain_of
from htmpc.domains.signals import with_paths
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.qp.solver import scaled_count

_STARTS = 168
"""Three whole batches."""


def starts_outside(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """The states and the declared disturbances have twice their ranges. References are clamped, and moves bounded."""
    domain = domain_of(problem)
    starts = with_paths(problem, domain.drawn(4 * count, random), random)
    middle = problem.layout.domain.middle
    for part in ("x", "d"):
        span = problem.layout.spans[part]
        starts[:, span] = 2 * starts[:, span] - middle[span]
    return domain.as_starts(starts[~domain.contains(starts)][:count])


def loops_from_outside(network: Network, limit: TimeLimit, least: float) -> LoopFindings:
    """With no time for any loop, none were `drawn`. Each of its two stages has `least` seconds."""
    problem = network.problem_or_error("tested")
    starts = starts_outside(problem, max(scaled_count(problem, _STARTS), THOROUGH_STARTS), np.random.default_rng(0))
    found = ClosedLoopCost(problem, starts, limit.stage(0.6, least)).compare(network, limit.stage(1.0, least))
    return found.findings if found else LoopFindings(0, 0, 0, 1.0, 1.0, (), (), 0.0, 0.0, 0.0, steps=0)
