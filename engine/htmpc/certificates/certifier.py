"""Runs every certificate within one time budget."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from htmpc.arrays import Array
from htmpc.certificates import slope_pieces
from htmpc.certificates.error_bound import ErrorProver
from htmpc.certificates.lipschitz import pair_through, product_of_norms, steepest_pair
from htmpc.certificates.records import Certificate, ErrorBracket, LipschitzBracket
from htmpc.certificates.slope_bounds import ROUNDING_MARGIN, fast_lipschitz_bound, layerwise_bounds
from htmpc.certificates.slope_sdp import MAX_NEURONS, neuron_count, sdp_bounds
from htmpc.certificates.stability import stability
from htmpc.errors import BudgetExceeded, Cancelled, SolverError
from htmpc.exact.budget import Budget
from htmpc.exact.law import ExplicitLaw
from htmpc.exact.regions import explicit_law
from htmpc.limits import positive_number, random_seed
from htmpc.networks.model import Network
from htmpc.progress import Progress
from htmpc.results import Result, trusted_error_scale
from htmpc.time_limit import TimeLimit
from htmpc.worst_case import Judge, error_scale_of

DEFAULT_SECONDS = 60.0
_REPORT_EVERY = 0.25
_STABILITY_SHARE = 0.3
_LEAST_SECONDS = 1.5
_LIPSCHITZ_SHARE = 0.35
_PIECES_SHARE = 0.3
_CLOSED = 1.02
_LAW_SHARE = 0.7
_LAW_MEGABYTES = 700


def certify(
    controller: Network | Result,
    *,
    time_limit: float = DEFAULT_SECONDS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Certificate:
    """Bracket the Lipschitz constant and the worst error, and examine stability.

    It ends early once the brackets close. At the time limit, or on a cancel, it returns the sound
    bounds reached so far. Each update's `partial` is the certificate as it stands.
    Raises `ProofError` if a value that was found contradicts a bound.
    """
    seconds = positive_number("time_limit", time_limit)
    with threadpool_limits(1):
        certifier = _Certifier(controller, seconds, random_seed(seed), progress or Progress())
        with contextlib.suppress(Cancelled):
            certifier.run()
    return certifier.finished()


class _Certifier:
    def __init__(self, controller: Network | Result, seconds: float, seed: int, progress: Progress) -> None:
        self._result = controller if isinstance(controller, Result) and controller.is_measured else None
        self._network = network = controller.network if isinstance(controller, Result) else controller
        self._problem = problem = network.problem_or_error("certified")
        self._progress, self._seconds = progress, seconds
        self._started = self._reported = time.monotonic()
        self._random = np.random.default_rng([seed, 5])
        progress.report("Lipschitz constant", 0.0)
        fast = fast_lipschitz_bound(network)
        lower, witness = steepest_pair(network, problem, self._random, self._stop_after(0.1))
        bracket = LipschitzBracket(
            lower, fast, witness, "layer-wise, fast", "all inputs", fast, product_of_norms(controller)
        )
        self._certificate = Certificate(network.fingerprint, bracket)

    def run(self) -> None:
        self._publish("Lipschitz constant", force=True)
        self._search_error()
        seconds = max(self._deadline(_STABILITY_SHARE) - time.monotonic(), _LEAST_SECONDS)
        found = stability(self._network, self._problem, self._random, TimeLimit(seconds, self._progress))
        self._progress.check()
        self._update("Stability", stability=found)
        self._tighten_lipschitz()
        self._walk_pieces()
        self._prove_error()

    def finished(self) -> Certificate:
        return replace(self._certificate, seconds=time.monotonic() - self._started).checked(self._problem)

    def _deadline(self, share: float) -> float:
        """When `share` of the time that is left has passed."""
        now = time.monotonic()
        return now + share * (self._started + self._seconds - now)

    def _stop_after(self, share: float) -> Any:
        deadline = self._deadline(share)
        return lambda: self._progress.cancelled or time.monotonic() > deadline

    def _update(self, stage: str, **parts: Any) -> None:
        self._certificate = replace(self._certificate, **parts)
        self._publish(stage, force=True)

    def _publish(self, stage: str, force: bool = False) -> None:
        now = time.monotonic()
        if force or now - self._reported > _REPORT_EVERY:
            self._reported = now
            self._progress.report(stage, min((now - self._started) / self._seconds, 1), partial=self.finished())
        self._progress.check()

    def _tighten_lipschitz(self) -> None:
        network, deadline = self._network, self._deadline(_LIPSCHITZ_SHARE)
        if self._result is not None and "law_lipschitz" in self._result.facts:
            return self._exact_lipschitz(self._result.facts["law_lipschitz"])
        if neuron_count(network) <= MAX_NEURONS:
            sooner = self._deadline(_LIPSCHITZ_SHARE / 4)
            methods = [("layer-wise", layerwise_bounds(network, sooner)), ("SDP", sdp_bounds(network, deadline))]
        else:
            methods = [("layer-wise", layerwise_bounds(network, deadline))]
        for method, bounds in methods:
            for upper in bounds:
                if upper < self._certificate.lipschitz.upper:
                    bracket = replace(self._certificate.lipschitz, upper=upper, method=method)
                    self._certificate = replace(self._certificate, lipschitz=bracket)
                self._publish("Lipschitz constant")

    def _walk_pieces(self) -> None:
        network, bracket = self._network, self._certificate.lipschitz
        small = network.input_size <= slope_pieces.MAX_INPUTS and neuron_count(network) <= slope_pieces.MAX_NEURONS
        if (
            not small
            or network.input_limit < self._problem.domain_scale.max()
            or bracket.upper <= _CLOSED * bracket.lower
        ):
            return
        walk = slope_pieces.PieceWalk(network, self._problem, self._stop_after(_PIECES_SHARE))
        for everywhere, steepest in enumerate(walk.results()):
            slope, pair = pair_through(network, self._problem, steepest.point)
            # A witness inside the domain is worth more than a slightly steeper one outside it.
            if slope > bracket.lower * (1.01 if everywhere else 1):
                bracket = replace(bracket, lower=slope, witness=pair)
            if not everywhere:
                bracket = replace(bracket, domain_upper=steepest.upper)
            elif steepest.upper < bracket.upper:
                bracket = replace(bracket, upper=steepest.upper, method="every affine piece")
            self._update("Lipschitz constant", lipschitz=bracket)

    def _exact_lipschitz(self, law_constant: float) -> None:
        bracket = self._certificate.lipschitz
        if law_constant * ROUNDING_MARGIN < bracket.upper:
            upper = law_constant * ROUNDING_MARGIN
            tighter = replace(bracket, upper=upper, method="the explicit law's largest gain", over="the domain")
            self._update("Lipschitz constant", lipschitz=tighter)

    def _search_error(self) -> None:
        problem, network = self._problem, self._network
        self._judge = judge = Judge(problem, np.ones(problem.n_inputs), self._random)
        hurry = Progress(should_cancel=self._stop_after(0.15))
        states = judge.fresh(network, 60_000, hurry)
        if len(states) == 0:
            return
        judge.error_scale = error_scale_of(problem, states.moves)
        if self._result is not None:
            if (stored := trusted_error_scale(self._result)) is not None:
                judge.error_scale = stored
            known = np.array([self._result.metrics.worst_vector])
            states += judge.label(known[problem.contains(known)], hurry)
        worst = judge.search(network, states, 60_000, Progress(should_cancel=self._stop_after(0.15)))[:1]
        lower = float(judge.errors(network, worst)[0])
        last = network.layers[-1]
        bounded = (
            (problem.u_max - problem.u_min <= judge.error_scale).all()
            and (last.lower >= problem.u_min).all()
            and (last.upper <= problem.u_max).all()
        )
        method = "both moves are within the input bounds" if bounded else "not proved"
        scale = tuple(judge.error_scale.tolist())
        self._update(
            "Worst error", error=ErrorBracket(lower, 1.0 if bounded else None, worst.vectors[0], method, scale)
        )

    def _law(self, bracket: ErrorBracket) -> ExplicitLaw | None:
        seconds = max(self._deadline(_LAW_SHARE) - time.monotonic(), 1e-3)
        relay = Progress(lambda _: self._publish("Worst error: finding regions"), lambda: self._progress.cancelled)
        try:
            return explicit_law(self._problem, budget=Budget(seconds=seconds, megabytes=_LAW_MEGABYTES), progress=relay)
        except (BudgetExceeded, SolverError) as error:
            why = "is beyond the budget" if isinstance(error, BudgetExceeded) else "could not be verified"
            method = f"{bracket.method}; the explicit law, which a tighter proof needs, {why}"
            self._update("Worst error", error=replace(bracket, method=method))
            return None

    def _prove_error(self) -> None:
        bracket = self._certificate.error
        # The prover follows the layers only, so the clip of the input must be idle on the domain.
        provable = self._network.input_limit >= self._problem.domain_scale.max()
        law = self._law(bracket) if bracket is not None and provable else None
        if bracket is None or law is None:
            return
        slope = self._certificate.lipschitz.upper
        prover = ErrorProver(self._network, law, self._judge.error_scale, bracket.lower, slope)
        out_of_time, upper = self._stop_after(1.0), np.inf
        for upper in prover.bounds():
            if out_of_time():
                break
            if time.monotonic() - self._reported > _REPORT_EVERY:
                self._update("Worst error", error=self._narrowed(bracket, prover.witness, upper))
        self._update("Worst error", error=self._narrowed(bracket, prover.witness, upper))

    def _narrowed(self, bracket: ErrorBracket, vertex: Array, upper: float) -> ErrorBracket:
        if len(vertex):
            # The solver, and not the explicit law, has the last word on an error that is reported.
            vertex = np.clip(vertex, self._problem.domain_min, self._problem.domain_max)
            found = self._judge.errors(self._network, self._judge.label(vertex[None], Progress())).max(initial=0.0)
            if found > bracket.lower:
                bracket = replace(bracket, lower=float(found), witness=vertex)
        if upper < (np.inf if bracket.upper is None else bracket.upper):
            bracket = replace(bracket, upper=upper, method="branch and bound on the explicit law's regions")
        return bracket
