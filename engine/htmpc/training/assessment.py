"""The figures that are reported for a finished network."""

from __future__ import annotations

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, spectral_radius
from htmpc.data import Dataset
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC, affordable
from htmpc.results import Metrics
from htmpc.rollout import roll_out
from htmpc.settling import runs_away
from htmpc.worst_case import Judge, Labelled

_STARTS = 200
_STARTS_IF_UNSTABLE = 1500
_STEPS = 150
FRESH_STATES = 120_000
SEARCH_EVALUATIONS = 60_000


class CostYardstick:
    """The true MPC's closed-loop costs, from uniform starts that it stabilises."""

    def __init__(self, problem: Problem, random: np.random.Generator, progress: Progress) -> None:
        mpc = ExactMPC(problem)
        # An unstable plant can be lost from a few starts alone, and it takes many to meet one.
        count = _STARTS_IF_UNSTABLE if spectral_radius(problem.Ad) > 1 + 1e-6 else _STARTS
        starts = sampling.uniform(problem, max(affordable(problem, count), 20), random)
        loops = roll_out(problem, mpc, starts, _STEPS, progress=progress)
        # A slow mode can take far longer than this to settle, so any loop that does not run away counts.
        usable = ~runs_away(mpc, loops, progress) & (loops.cost > 0)
        self._problem, self._starts, self._costs = problem, starts[usable], loops.cost[usable]

    def relative_costs(self, network: Network) -> tuple[float | None, float | None]:
        """The network's total cost over the true MPC's, and the worst such ratio for one start."""
        if len(self._starts) == 0:
            return None, None
        costs = roll_out(self._problem, network, self._starts, _STEPS).cost
        return float(costs.sum() / self._costs.sum()), float((costs / self._costs).max())

    def costly_states(self, network: Network, allowed: float) -> Array:
        """Where the network, and the true MPC, go from the starts that cost over `allowed` times too much."""
        problem = self._problem
        ratios = roll_out(problem, network, self._starts, _STEPS).cost / self._costs
        starts = self._starts[np.argsort(-ratios)[: min(int((ratios > allowed).sum()), 20)]]
        random = np.random.default_rng(0)
        starts = np.vstack([starts, sampling.neighbours(problem, np.repeat(starts, 4, axis=0), random)])
        true, own = (roll_out(problem, controller, starts, _STEPS) for controller in (ExactMPC(problem), network))
        # Once the network's loop has gone further out than the MPC's ever does, it is too late to learn from.
        held = np.isfinite(true.cost)
        near = (own.distance[:-1] <= true.distance.max(axis=0)) & held
        return np.vstack(
            [true.measured[(true.distance[:-1] > 0.5) & held], own.measured[near & (own.distance[:-1] > 0.5)]]
        )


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
        states = self._test + judge.fresh(network, FRESH_STATES, progress)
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
