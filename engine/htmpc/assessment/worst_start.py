"""The search for the start from which a network's closed loop is worst beside the true MPC's."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from htmpc.assessment.closed_loop_cost import ClosedLoopCost, Comparison, held, loop_badness
from htmpc.assessment.criteria import Goal
from htmpc.assessment.worst_case import best_children
from htmpc.closed_loop.settling import SETTLED, dead_steps, follow
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.progress import Progress
from htmpc.errors import Cancelled
from htmpc.problems.definition import Problem
from htmpc.qp.solver import bulk_solver, scaled_count

_MOST_STEPS, _GENERATIONS, _GENERATION, _FOLLOWED = 100, 6, 120, 30


class Climbed(NamedTuple):
    """Starts with their badness in short loops, the worst first, and how many were `tried`."""

    starts: Array
    badness: Array
    tried: int


def climb_starts(
    loops: ClosedLoopCost,
    network: ControlLaw,
    goal: Goal,
    seeds: Array,
    random: np.random.Generator,
    progress: Progress,
) -> Climbed:
    """From the `seeds` and from new starts. It can raise `Cancelled`."""
    problem, steps = loops.problem, min(loops.usual_steps, _MOST_STEPS + dead_steps(loops.problem))
    mpc, count, domain = bulk_solver(problem, progress), _generation(problem), loops.start_domain

    def badness(starts: Array) -> Array:
        true = follow(problem, mpc, starts, steps, progress, within=SETTLED / 10)
        own = follow(problem, network, starts, true.steps, progress, counted_steps=true.steps)
        progress.check()
        values, kept = np.full(len(starts), -np.inf), held(true)
        values[kept] = loop_badness(*loops.beside(own[kept], true[kept]), goal)
        return values

    starts = np.vstack([seeds, domain.as_starts(domain.covering(4 * count, random))])
    values = badness(starts)
    for generation in range(_GENERATIONS):
        parents = np.resize(np.argsort(-values)[: max(count // (4 + 2 * generation), 4)], count)
        children = domain.as_starts(domain.neighbours(starts[parents], random))
        their_values = badness(children)
        better = best_children(their_values, values[parents])
        starts[parents[better]], values[parents[better]] = children[better], their_values[better]
    order = np.argsort(-values)
    return Climbed(starts[order], values[order], len(starts) + _GENERATIONS * count)


def _generation(problem: Problem) -> int:
    return max(scaled_count(problem, _GENERATION), _GENERATION // 8)


def with_worst_start(
    loops: ClosedLoopCost,
    network: ControlLaw,
    found: Comparison,
    goal: Goal,
    known: Array,
    random: np.random.Generator,
    progress: Progress,
) -> Comparison:
    """Adds the worst starts that a search finds, from those in `found`, the `known` ones and new ones.

    The search goes by short loops. What it finds is then followed to the end, with the first of `known`.
    """
    count = _generation(loops.problem)
    seeds = np.vstack([found.starts[np.argsort(-found.badness(goal))[: count // 4]], known[: count // 2]])
    try:
        climbed = climb_starts(loops, network, goal, seeds, random, progress)
    except Cancelled:
        return found
    more = loops.compare_from(network, np.vstack([known[:1], climbed.starts[:_FOLLOWED]]), progress)
    return _joined(found, more, climbed.tried) if more else found


def with_known_start(
    loops: ClosedLoopCost, network: ControlLaw, found: Comparison, goal: Goal, known: Array, progress: Progress
) -> Comparison:
    """Adds a start that went badly before, if it is worse than all in `found`."""
    more = loops.compare_from(network, known, progress) if len(known) else None
    is_worse = more and more.badness(goal).max(initial=0.0) > found.badness(goal).max()
    return _joined(found, more, 0) if more and is_worse else found


def _joined(drawn: Comparison, found: Comparison, searched: int) -> Comparison:
    """Shares and means stay those of the starts that were drawn."""
    first, second = drawn.findings, found.findings
    findings = replace(first, searched=searched)
    if second.starts:
        worse = max(first, second, key=lambda one: one.worst_relative_cost)
        findings = replace(
            findings,
            starts=first.starts + second.starts,
            runaways=first.runaways + second.runaways,
            restless=first.restless + second.restless,
            worst_relative_cost=worse.worst_relative_cost,
            worst_start=worse.worst_start,
            excess_violation=tuple(map(max, first.excess_violation, second.excess_violation)),
        )
    each: list[Any] = [np.concatenate(both) for both in zip(drawn[1:], found[1:])]
    return Comparison(findings, *each)
