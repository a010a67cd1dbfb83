"""The family of min-max networks, which are fitted to solved samples and repaired from counterexamples."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from htmpc.assessment.labels import Labelled
from htmpc.certificates.slope_bounds import largest_slope
from htmpc.common.progress import Progress
from htmpc.errors import Cancelled
from htmpc.min_max.refinement import Refinement
from htmpc.networks.lowering import min_max_controller, min_max_facts
from htmpc.networks.min_max_law import MinMaxLaw
from htmpc.networks.min_max_layers import operations
from htmpc.search.candidates import Candidate
from htmpc.search.family import Family, Outcome, Proposal, SearchState, validation_work
from htmpc.training.loop_oracle import oracle_type
from htmpc.training.oracle import KEPT_STARTS, Oracle
from htmpc.training.records import Checkpoint, Snapshot
from htmpc.training.setup import Counterexamples, ValidationMetrics

NAME = "Min-max"
_STATES = 2000
"""Of each kind of counterexample that other networks left. They are labelled again, in double precision."""


class _Fitting(NamedTuple):
    """Goes on until the law passes or reaches the `ceiling`, or has had `work` times its promise."""

    refinement: Refinement
    history: tuple[Checkpoint, ...]
    work: float
    ceiling: float
    seconds: float

    def promise(self, refinement: Refinement) -> float:
        """It falls once the fit needs more work than the search has `seconds`."""
        return self.seconds / max(refinement.work_to_finish, self.seconds)

    def run(self, oracle: Oracle, progress: Progress) -> Outcome:
        refinement, history, metrics = self.refinement.copy(), list(self.history), None
        begun = shown = refinement.work
        with contextlib.suppress(Cancelled):
            refinement.learn(_labelled(oracle, oracle.counterexamples, progress), progress)
            while operations(refinement.law) < self.ceiling and not refinement.is_stuck:
                if refinement.is_ready or refinement.needs_loops:
                    if (metrics := _judged(oracle, refinement, progress)) is not None:
                        break
                elif history and refinement.work - begun > self.work * self.promise(refinement):
                    break
                refinement.next_round(oracle.labels, oracle.passing_error, progress)
                history.append(_checkpoint(oracle, refinement, len(history) + 1))
                if refinement.work > shown:
                    network = min_max_controller(_law(oracle, refinement))
                    progress.report("", None, "", Snapshot(NAME, network, tuple(history)))
                    shown = refinement.work + 1
        law = _law(oracle, refinement)
        if metrics is None:
            metrics = oracle.unfinished(law, progress)
            if metrics.cost is not None and not metrics.passed:
                with contextlib.suppress(Cancelled):
                    refinement.reject(
                        _labelled(oracle, oracle.found, progress), oracle.found.starts[:KEPT_STARTS], progress
                    )
        candidate = _candidate(law, oracle.ranked(law, metrics, progress), history, progress.cancelled)
        return Outcome(candidate, refinement.work - begun + validation_work(0), refinement)


def _law(oracle: Oracle, refinement: Refinement) -> MinMaxLaw:
    """For the user's problem, whichever gave the labels."""
    return MinMaxLaw(oracle.setup.problem, refinement.law.forms)


def _judged(oracle: Oracle, refinement: Refinement, progress: Progress) -> ValidationMetrics | None:
    """The metrics of a law that is finished. Its loops are run early, since what they add needs new searches."""
    law, is_ready, none = _law(oracle, refinement), refinement.is_ready, oracle.setup.training[:0]
    if is_ready:
        metrics = oracle.validate(law, none, True, progress)
    else:
        metrics = oracle.with_loops(law, ValidationMetrics(0.0, oracle.setup.validation[:1], 0.0), progress)
    refinement.work += (1 + is_ready) * validation_work(operations(law))
    # A tolerance that is wider than the goal's cannot pass.
    if is_ready and (metrics.passed or progress.cancelled or refinement.error > oracle.passing_error):
        return metrics
    refinement.has_had_loops = True
    if not metrics.passed:
        costly = oracle.found.starts[: KEPT_STARTS * (metrics.cost is not None)]
        refinement.reject(_labelled(oracle, oracle.found, progress), costly, progress)
    return None


def _labelled(oracle: Oracle, found: Counterexamples, progress: Progress) -> Labelled:
    vectors = (found.hard[:_STATES] + found.along[:_STATES]).vectors(oracle.setup.problem)
    return oracle.labels.label(vectors, progress) if len(vectors) else oracle.setup.validation[:0]


def _checkpoint(oracle: Oracle, refinement: Refinement, number: int) -> Checkpoint:
    validation = oracle.setup.validation[:1000]
    gaps = (refinement.law(validation.vectors) - validation.moves) / oracle.setup.error_scale
    largest, rms = max(refinement.largest_error, float(np.abs(gaps).max())), float(np.sqrt(np.mean(gaps**2)))
    return Checkpoint(number, refinement.rms_error, rms, largest, largest_slope(refinement.law))


def _candidate(law: MinMaxLaw, metrics: ValidationMetrics, history: list[Checkpoint], stopped: bool) -> Candidate:
    network = min_max_controller(law)
    record = min_max_facts(network), tuple(history), 1, stopped and not metrics.passed
    return Candidate(("min-max", 0, 0), network, metrics, law.parameter_count, law.forms, *record)


class MinMax(Family):
    """One fit, which each job takes further. Within a limit on size, further fits have other tolerances."""

    def __init__(self, search: SearchState) -> None:
        super().__init__(search)
        self._refinement: Refinement | None = None
        self._history: tuple[Checkpoint, ...] = ()
        self._factors, self._is_done = [1.0], False

    def proposals(self) -> Sequence[Proposal]:
        search, settings, candidates = self._search, self._settings, self._search.candidates
        if NAME in candidates.given_up or (self._is_done and NAME not in candidates.doubted):
            return []
        if self._refinement is None:
            oracle = search.oracle()
            error = self._factors[-1] * oracle.affordable_error(search.simplest)
            steps, spare = oracle.loops.usual_steps if oracle.loops else 0, settings.hardening_share * search.seconds
            self._refinement = Refinement(oracle.labels, error, steps, spare)
            for forms in (one for one in search.start.weights if isinstance(one, tuple)):
                self._refinement.start_from(MinMaxLaw(self._problem, forms))
        refinement = self._refinement.doubted() if self._is_done else self._refinement
        ceiling = min(search.ceiling, 1.2 * (search.size.operations or math.inf), (search.size.flash or math.inf) / 3)
        # Where loops decide, only a validation shows what is left to repair, and each job ends with one.
        growth = 0 if oracle_type(search.setup.goal).needs_loops else 2
        work = max(settings.min_max_work, growth * refinement.work)
        job = _Fitting(refinement, self._history, work, ceiling, search.seconds)
        promise = job.promise(refinement)
        return [Proposal(NAME, job, operations(refinement.law), work * promise / 8, promise)]

    def record(self, job: _Fitting, outcome: Outcome | None) -> None:
        if outcome is None:
            self._search.candidates.given_up.add(NAME)
            return
        candidate, size, factors = outcome.candidate, self._search.size, self._factors
        assert candidate is not None
        self._refinement, self._history = outcome.state, candidate.history
        is_too_large = not size.admits(candidate.network) or operations(outcome.state.law) >= job.ceiling
        self._is_done = is_too_large or outcome.state.is_ready or outcome.state.is_stuck
        factor = factors[-1] * (3 if is_too_large else 1 / 3)
        if size and self._is_done and len(factors) < 4 and not np.isclose(factor, factors).any():
            self._refinement, self._history, self._is_done, self._factors = None, (), False, [*factors, factor]
