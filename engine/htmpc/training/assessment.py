"""The figures that are reported for a finished network."""

from __future__ import annotations

import numpy as np

from htmpc import sampling
from htmpc.data import Dataset
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC, affordable
from htmpc.results import Metrics
from htmpc.settling import fates, next_vectors
from htmpc.simulation import roll_out
from htmpc.worst_case import Judge, Labelled

_STARTS = 200
_STEPS = 150
FRESH_STATES = 120_000
SEARCH_EVALUATIONS = 60_000


class CostYardstick:
    """The true MPC's closed-loop costs, from uniform starts that it stabilises."""

    def __init__(self, problem: Problem, random: np.random.Generator, progress: Progress) -> None:
        mpc = ExactMPC(problem)
        starts = sampling.uniform(problem, max(affordable(problem, _STARTS), 20), random)
        loops = roll_out(problem, mpc, starts, _STEPS, progress=progress)
        settled, lost = fates(problem, mpc, next_vectors(loops), 300, progress)
        # A slow plant, or one whose limits forbid the set point, settles nowhere in that time.
        usable = (settled if settled.any() else ~lost) & (loops.cost > 0)
        self._problem, self._starts, self._costs = problem, starts[usable], loops.cost[usable]

    def relative_costs(self, network: Network) -> tuple[float | None, float | None]:
        """The network's total cost over the true MPC's, and the worst such ratio for one start."""
        if len(self._starts) == 0:
            return None, None
        costs = roll_out(self._problem, network, self._starts, _STEPS).cost
        return float(costs.sum() / self._costs.sum()), float((costs / self._costs).max())


class Examiner:
    """Tests on states that play no part in training or selection, and on new ones each time."""

    def __init__(self, data: Dataset, seed: int, progress: Progress) -> None:
        self._problem = data.problem
        self._judge = Judge(data.problem, data.error_scale, np.random.default_rng([seed, 1]))
        self._test = data.in_domain(data.split.test)
        self._yardstick = CostYardstick(data.problem, self._judge.random, progress)

    def measure(self, network: Network, parameters: int, known: Labelled, progress: Progress) -> Metrics:
        """`known` are hard states from validation. They can only raise the largest error."""
        judge, problem = self._judge, self._problem
        progress.report("Testing", None, "searching for the largest error")
        states = self._test + judge.fresh(FRESH_STATES, progress)
        worst = judge.search(network, states, SEARCH_EVALUATIONS, progress)[:1] + known
        if progress.cancelled:
            worst = judge.search(network, states + worst, SEARCH_EVALUATIONS // 20, Progress())
        errors = judge.errors(network, worst)
        deviations = (network(self._test.vectors) - self._test.moves) / judge.error_scale
        total, single = self._yardstick.relative_costs(network)
        test_max = float(np.abs(deviations).max())
        return Metrics(
            max_error=max(float(errors.max()), test_max),
            rms_error=float(np.sqrt(np.mean(deviations**2))),
            test_max_error=test_max,
            worst_vector=tuple(worst.vectors[errors.argmax()].tolist()),
            error_scale=tuple(judge.error_scale.tolist()),
            origin_output=tuple(network(np.zeros(problem.vector_size)).tolist()),
            relative_cost=total,
            worst_relative_cost=single,
            parameters=parameters,
            multiply_adds=network.multiply_adds,
            seconds=0.0,
        )
