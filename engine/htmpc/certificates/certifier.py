"""Runs every certificate within one time budget."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.certificates import slope_pieces
from htmpc.certificates.error_bound import ErrorProver
from htmpc.certificates.lipschitz import pair_through, steepest_pair
from htmpc.certificates.records import Certificate, ErrorBracket, LipschitzBracket, checked
from htmpc.certificates.slope_bounds import ROUNDING_MARGIN, fast_lipschitz_bound, layerwise_bounds
from htmpc.certificates.slope_sdp import MAX_NEURONS, neuron_count, sdp_bounds
from htmpc.certificates.stability import stability
from htmpc.closed_loop.margins import whole_loop
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.common.time_limit import INSTANT, TimeLimit
from htmpc.errors import BudgetExceeded, Cancelled, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.law import ExplicitLaw
from htmpc.exact.regions import explicit_law
from htmpc.networks.network import Network

_REPORT_EVERY = 0.25
# Each stage's share of the time that is left when it starts.
_SLOPE_SEARCH_SHARE, _ERROR_SEARCH_SHARE, _STABILITY_SHARE = 0.1, 0.15, 0.3
_LIPSCHITZ_SHARE, _PIECES_SHARE, _LAW_SHARE = 0.35, 0.3, 0.7
_LEAST_SECONDS = 1.5
_SEARCH_STATES = 60_000
_LAW_MEGABYTES = 700
_CLOSED = 1.02
"""A bracket this narrow is not worth a walk over the pieces."""
_OUTSIDE_HANDICAP = 1.01
"""A witness inside the domain is worth more than a slightly steeper one outside it."""


class Prior(NamedTuple):
    """What is known of a network from its making and its final test."""

    product_of_norms: float
    law_lipschitz: float | None = None
    error_scale: Array | None = None
    worst_vector: Sequence[float] | None = None


def certify_network(network: Network, prior: Prior, seed: int, limit: TimeLimit) -> Certificate:
    with threadpool_limits(1):
        certifier = _Certifier(network, prior, seed, limit)
        with contextlib.suppress(Cancelled):
            certifier.run()
    return certifier.finished()


class _Certifier:
    def __init__(self, network: Network, prior: Prior, seed: int, limit: TimeLimit) -> None:
        self._network, self._problem, self._prior = network, network.problem_or_error("certified"), prior
        self._limit, self._progress, self._reported = limit, limit.progress, 0.0
        self._random = np.random.default_rng([seed, 5])
        self._search = WorstCaseSearch(self._problem, np.ones(network.output_size), self._random)
        self._progress.report("Lipschitz constant", 0.0)
        fast = fast_lipschitz_bound(network)
        lower, witness = steepest_pair(network, self._problem, self._random, limit.stage(_SLOPE_SEARCH_SHARE))
        bracket = LipschitzBracket(lower, fast, witness, "layer-wise, fast", "all inputs", fast, prior.product_of_norms)
        self._certificate = Certificate(network.fingerprint, bracket, whole_loop=whole_loop(network, self._problem))

    def run(self) -> None:
        self._update("Lipschitz constant")
        self._search_error()
        seconds = max(self._limit.part(_STABILITY_SHARE).seconds, _LEAST_SECONDS)
        found = stability(self._network, self._problem, self._random, TimeLimit(seconds, self._progress))
        self._progress.check()
        self._update("Stability", stability=found)
        if self._prior.law_lipschitz is None:
            self._tighten_lipschitz()
        else:
            self._exact_lipschitz(self._prior.law_lipschitz * ROUNDING_MARGIN)
        # These provers follow the layers only, so the clip of the input must be idle on the domain.
        if self._network.input_limit >= self._problem.layout.magnitude.max():
            self._walk_pieces()
            self._prove_error()

    def finished(self) -> Certificate:
        return checked(replace(self._certificate, seconds=self._limit.spent), self._problem)

    @property
    def _report_is_due(self) -> bool:
        return self._limit.spent - self._reported > _REPORT_EVERY

    def _update(self, stage: str, **parts: Any) -> None:
        self._certificate, self._reported = replace(self._certificate, **parts), self._limit.spent
        self._progress.report(stage, min(self._reported / self._limit.seconds, 1), partial=self.finished())
        self._progress.check()

    def _carry_on(self, stage: str) -> None:
        if self._report_is_due:
            self._update(stage)
        self._progress.check()

    def _tighten_lipschitz(self) -> None:
        network, stage = self._network, self._limit.stage(_LIPSCHITZ_SHARE)
        methods = {"layer-wise": layerwise_bounds(network, stage)}
        if neuron_count(network) <= MAX_NEURONS:
            sooner = self._limit.stage(_LIPSCHITZ_SHARE / 4)
            methods = {"layer-wise": layerwise_bounds(network, sooner), "SDP": sdp_bounds(network, stage)}
        for method, bounds in methods.items():
            for upper in bounds:
                if upper < self._certificate.lipschitz.upper:
                    bracket = replace(self._certificate.lipschitz, upper=upper, method=method)
                    self._certificate = replace(self._certificate, lipschitz=bracket)
                self._carry_on("Lipschitz constant")

    def _exact_lipschitz(self, upper: float) -> None:
        bracket = self._certificate.lipschitz
        if upper < bracket.upper:
            tighter = replace(bracket, upper=upper, method="the explicit law's largest gain", over="the domain")
            self._update("Lipschitz constant", lipschitz=tighter)

    def _walk_pieces(self) -> None:
        network, bracket = self._network, self._certificate.lipschitz
        small = network.input_size <= slope_pieces.MAX_INPUTS and neuron_count(network) <= slope_pieces.MAX_NEURONS
        if not small or bracket.upper <= _CLOSED * bracket.lower:
            return
        for steepest in slope_pieces.PieceWalk(network, self._problem, self._limit.stage(_PIECES_SHARE)).results():
            slope, pair = pair_through(network, self._problem, steepest.point)
            if slope > bracket.lower * (1 if steepest.domain_only else _OUTSIDE_HANDICAP):
                bracket = replace(bracket, lower=slope, witness=pair)
            if steepest.domain_only:
                bracket = replace(bracket, domain_upper=steepest.upper)
            elif steepest.upper < bracket.upper:
                bracket = replace(bracket, upper=steepest.upper, method="every affine piece")
            self._update("Lipschitz constant", lipschitz=bracket)

    def _search_error(self) -> None:
        problem, network, prior, search = self._problem, self._network, self._prior, self._search
        stage = self._limit.stage(_ERROR_SEARCH_SHARE)
        states = search.fresh(network, _SEARCH_STATES, stage)
        if len(states) == 0:
            return
        search.error_scale = problem.error_scale(states.moves) if prior.error_scale is None else prior.error_scale
        if prior.worst_vector is not None:
            known = np.array([prior.worst_vector])
            states += search.label(known[problem.contains(known)], stage)
        worst = search.climb(network, states, _SEARCH_STATES, self._limit.stage(_ERROR_SEARCH_SHARE))[:1]
        lower, last = float(search.errors(network, worst)[0]), network.layers[-1]
        within_bounds = (last.lower >= problem.u_min) & (last.upper <= problem.u_max)
        bracket = ErrorBracket(lower, None, worst.vectors[0], "not proved", tuple(search.error_scale.tolist()))
        if (within_bounds & (problem.u_max - problem.u_min <= search.error_scale)).all():
            bracket = replace(bracket, upper=1.0, method="both moves are within the input bounds")
        self._update("Worst error", error=bracket)

    def _law(self, bracket: ErrorBracket) -> ExplicitLaw | None:
        budget = Budget(seconds=self._limit.part(_LAW_SHARE, INSTANT).seconds, megabytes=_LAW_MEGABYTES)
        relay = Progress(lambda _: self._carry_on("Worst error: finding regions"), lambda: self._progress.cancelled)
        try:
            return explicit_law(self._problem, budget=budget, progress=relay)
        except (BudgetExceeded, SolverError) as error:
            why = "is beyond the budget" if isinstance(error, BudgetExceeded) else "could not be verified"
            method = f"{bracket.method}; the explicit law, which a tighter proof needs, {why}"
            self._update("Worst error", error=replace(bracket, method=method))
            return None

    def _prove_error(self) -> None:
        bracket, slope = self._certificate.error, self._certificate.lipschitz.upper
        if bracket is None or (law := self._law(bracket)) is None:
            return
        prover = ErrorProver(self._network, law, self._search.error_scale, bracket.lower, slope)
        stage, upper = self._limit.stage(), np.inf
        for upper in prover.bounds():
            if stage.cancelled:
                break
            if self._report_is_due:
                self._update("Worst error", error=self._narrowed(bracket, prover.witness, upper))
        self._update("Worst error", error=self._narrowed(bracket, prover.witness, upper))

    def _narrowed(self, bracket: ErrorBracket, vertex: Array, upper: float) -> ErrorBracket:
        if len(vertex):
            # The solver, and not the explicit law, has the last word on an error that is reported.
            vertex = np.clip(vertex, self._problem.domain_min, self._problem.domain_max)
            found = self._search.errors(self._network, self._search.label(vertex[None], Progress())).max(initial=0.0)
            if found > bracket.lower:
                bracket = replace(bracket, lower=float(found), witness=vertex)
        if upper < (np.inf if bracket.upper is None else bracket.upper):
            bracket = replace(bracket, upper=upper, method="branch and bound on the explicit law's regions")
        return bracket
