"""The family of the exact network."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from htmpc.assessment.criteria import EXACT_TOLERANCE
from htmpc.common.progress import Progress
from htmpc.errors import Cancelled, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.compiler import exact_network
from htmpc.min_max.pieces import PieceFinder
from htmpc.qp.solver import bulk_solver, scaled_count
from htmpc.search.candidates import Candidate
from htmpc.search.family import Family, Outcome, Proposal, validation_work
from htmpc.training.oracle import Oracle

_SAMPLES = 300
"""States whose distinct pieces give a lower bound on the network's size."""
_MEGABYTES = 700
"""For each core, so that a design stays under 2 GB."""


class _Enumeration(NamedTuple):
    budget: Budget
    work: float

    def run(self, oracle: Oracle, progress: Progress) -> Outcome:
        network, facts = exact_network(oracle.setup.problem, self.budget, progress)
        metrics = oracle.validate(network, oracle.counterexamples.hard[:200], False, progress)
        if metrics.error > EXACT_TOLERANCE:
            raise SolverError("The network is not exact.")
        return Outcome(Candidate(("exact", 0, 0), network, metrics, network.multiply_adds, facts=facts), self.work)


class Exact(Family):
    """Lists the regions of the explicit law, with ever larger budgets."""

    _tries, _is_built = 0, False

    @cached_property
    def _pieces(self) -> int:
        problem, finder, mpc = self._problem, PieceFinder(self._problem), bulk_solver(self._problem)
        vectors = self._search.setup.validation.vectors[: scaled_count(problem, _SAMPLES)]
        try:
            return sum(len(finder.at(index, vectors, mpc, self._search.stop)) for index in range(problem.n_inputs))
        except Cancelled:
            return len(vectors)

    def proposals(self) -> Sequence[Proposal]:
        size, settings, seconds = self._problem.vector_size, self._settings, self._search.seconds
        per_region = settings.work_per_region * 2 ** min(max(size - 7, 0), 30)
        if self._is_built or settings.first_regions * per_region > seconds or 3 * size >= self._search.ceiling:
            return []
        # A law that has outgrown two budgets gives a large network, and takes long to list.
        if self._tries >= 2 and self._search.sufficient:
            return []
        # A small sample meets few of the regions, and an input has fewer pieces than there are regions.
        regions = max(settings.first_regions, 4 * self._pieces) * 10**self._tries
        operations, work = (size + 10) * self._pieces * 10**self._tries, regions * per_region
        job = _Enumeration(Budget(min(regions, Budget().regions), seconds / 4, _MEGABYTES), work)
        return [Proposal("Exact", job, operations, work + validation_work(operations), 0.2)] if work < seconds else []

    def record(self, job: _Enumeration, outcome: Outcome | None) -> None:
        self._tries, self._is_built = self._tries + 1, outcome is not None
