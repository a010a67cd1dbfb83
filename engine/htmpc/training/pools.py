"""The states that training and validation use, which grow as hard ones are found."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from htmpc.assessment import sampling
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common.progress import Progress
from htmpc.common.tolerances import ROUNDING
from htmpc.networks.network import Network
from htmpc.qp.solver import scaled_count
from htmpc.training.data import Dataset
from htmpc.training.examples import IMPORTANCE_OUTSIDE

_LEAST_ERROR = 1e-12
"""Lets rows be drawn even where every error is zero."""
_WINDOW = 12_000
_HARD_CAPACITY = 25_000
_FRESH_PER_ROUND = 1200
_NEIGHBOURS_PER_ROUND = 1200
_UNIFORM_SHARE = 0.3
_FOUND_CAPACITY = 12_000


class Validation:
    """The validation split, and the hard states that searches from it have found."""

    def __init__(self, data: Dataset, seed: int) -> None:
        self.search = WorstCaseSearch(data.problem, data.error_scale, np.random.default_rng([seed, 2]))
        self.split = data.in_domain(data.split.validation)
        self.found = self.split[:0]

    def errors(self, network: Network) -> tuple[float, float]:
        """The RMS error on the split, and the largest error anywhere."""
        deviations = (network(self.split.vectors) - self.split.moves) / self.search.error_scale
        largest = max(np.abs(deviations).max(), self.search.errors(network, self.found).max(initial=0.0))
        return float(np.sqrt(np.mean(deviations**2))), float(largest)

    def challenge(self, network: Network, fresh: int, evaluations: int, progress: Progress) -> None:
        """Search for this network's weak spots, and keep them."""
        seeds = self.split + self.found + self.search.fresh(network, fresh, progress)
        self.found = (self.search.climb(network, seeds, evaluations, progress) + self.found)[:_FOUND_CAPACITY]

    def hardest(self, network: Network, count: int = 1) -> Labelled:
        states = self.split + self.found
        return states[np.argsort(-self.search.errors(network, states))[:count]]


class TrainingPool:
    """Rows of [scaled input, target, lowest allowed move, highest allowed move, importance], ready for torch."""

    def __init__(self, data: Dataset, seed: int, whole_sequence: bool, progress: Progress) -> None:
        self.problem = problem = data.problem
        self.search = WorstCaseSearch(problem, data.error_scale, np.random.default_rng([seed, 3]))
        self.random = self.search.random
        self.states = Labelled(data.vectors, data.moves)[data.split.train]
        self._repeats = len(problem.blocks) if whole_sequence else 1
        self.outputs = self._repeats * problem.n_inputs
        self.weights = np.tile(problem.input_scale / data.error_scale, self._repeats)
        """Turns a difference of scaled moves into an error."""
        self._base = self._rows(self.states, progress)
        self._hard = self._base[:0]

    def _rows(self, states: Labelled, progress: Progress) -> Tensor:
        problem, moves = self.problem, states.moves
        lower, upper = problem.move_limits(states.vectors)
        if self._repeats > 1:
            plans = self.search.mpc.solve(states.vectors, progress).u
            moves = plans[:, problem.timing.block_starts].reshape(len(states), -1)
            later = (len(states), self._repeats - 1)
            lower = np.hstack([lower, np.tile(problem.u_min, later)])
            upper = np.hstack([upper, np.tile(problem.u_max, later)])
        scale = np.tile(problem.input_scale, self._repeats)
        for limit in (lower, upper):
            moves = np.where(np.abs(moves - limit) <= ROUNDING * scale, limit, moves)
        importance = np.where(problem.contains(states.vectors), 1, IMPORTANCE_OUTSIDE)
        rest = np.tile(problem.u_op, self._repeats)
        parts = [
            problem.layout.scaled(states.vectors),
            *((part - rest) / scale for part in (moves, lower, upper)),
            importance,
        ]
        return torch.from_numpy(np.column_stack(parts)).float()

    def columns(self, rows: Tensor) -> tuple[Tensor, ...]:
        return tuple(rows.split([self.problem.vector_size, *[self.outputs] * 3, 1], dim=-1))

    def sample(self, count: int) -> Tensor:
        return self._base[self.random.integers(len(self._base), size=count)]

    def hard_sample(
        self, count: int, network: Network, errors_of: Callable[[Tensor], Tensor], progress: Progress
    ) -> Tensor:
        """Draw rows in proportion to their squared error, which makes the loss a fourth power.

        Every call first labels new states, both anywhere and next to the worst known ones, so that
        the network cannot fit its hard states by heart.
        """
        problem, search = self.problem, self.search
        rows = torch.cat([self._hard, self.sample(_WINDOW)])
        errors = errors_of(rows)
        worst = rows[self._draw(errors, 4, 0.0, scaled_count(problem, _NEIGHBOURS_PER_ROUND))]
        worst_vectors = self.columns(worst)[0].numpy() * problem.domain_scale + problem.layout.origin
        near = sampling.neighbours(problem, worst_vectors, self.random)
        states = search.fresh(network, _FRESH_PER_ROUND, progress) + search.label(near, progress)
        known = len(self._hard)
        if len(states) and not progress.cancelled:
            new = self._rows(states, Progress())
            rows, errors, known = torch.cat([new, rows]), torch.cat([errors_of(new), errors]), known + len(new)
        # A random race weighted by error keeps mostly hard states, and some that may turn hard again.
        race = errors[:known].numpy() / self.random.exponential(size=known)
        self._hard = rows[np.argsort(-race, kind="stable")[:_HARD_CAPACITY]]
        return rows[self._draw(errors, 2, _UNIFORM_SHARE, count)]

    def _draw(self, errors: Tensor, power: int, uniform_share: float, count: int) -> Tensor:
        weights = (np.nan_to_num(errors.numpy().astype(float), nan=1.0, posinf=1.0) + _LEAST_ERROR) ** power
        cumulative = np.cumsum((1 - uniform_share) * weights / weights.sum() + uniform_share / len(weights))
        return torch.from_numpy(np.searchsorted(cumulative, self.random.random(count) * cumulative[-1]))
