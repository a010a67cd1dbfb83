"""Rounds that each search a min-max law for faults and repair them, until several in a row find none."""

import copy
from typing import Self

import numpy as np

from htmpc.assessment.criteria import fitting_scale
from htmpc.assessment.labels import Labelled
from htmpc.assessment.vertices import vertices
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.domains.reachable import domain_of
from htmpc.min_max.counterexamples import along_loops, around, excess, over_the_domain
from htmpc.min_max.fit import MinMaxFit
from htmpc.networks.min_max_law import MinMaxLaw
from htmpc.qp.solver import scaled_count

_STATES, _LOOP_STATES = 1500, 4000
"""Of a round. Each round that finds no fault doubles the next, up to `_MOST_DOUBLINGS` times."""
_MOST_DOUBLINGS = 4
_AROUND_FAULTS = 600
"""A repair first solves twice as many states near the round's faults."""
_FIRST_ROUNDS, _LATER_ROUNDS = 3, 4
"""Rounds without a fault before a validation, and once a law has failed one. Four search as far as the final test."""
_PERSISTENCE = 4
"""The later a fault is found, the rarer the next. So the search goes on to this many times the work until then."""
_FAULT, _FEW = 1.6, 0.005
"""Errors beyond so many tolerances are faults. Where the goal allows them, that share of the states may have one."""
_RARE = 0.3
"""Serious faults in a round of the least size. With about so few, a law can pass."""
_LEAST_LOOP_SHARE = 0.004
"""Of the tolerance. A loop that is still costly is not so because of the tolerance."""
_LOOP_STEPS = 100, 2000
"""The fewest and the most. The review follows a loop for as many."""
_WORK_PER_ROUND, _WORK_PER_OPERATION, _WORK_PER_WORD, _WORK_PER_STEP = 0.04, 2e-5, 8e-9, 2e-4
"""In seconds of a nominal core."""


class Refinement:
    """`error` is the tolerance, as a share of the input range. The true MPC's loops take about `steps` to settle.

    Up to `spare_work`, it searches for longer than a pass needs. `largest_error` and `rms_error` are what the latest
    round found. `work_to_finish` is an estimate, and includes the `work` so far.
    """

    def __init__(self, search: WorstCaseSearch, error: float, steps: int, spare_work: float) -> None:
        problem, scale = search.problem, fitting_scale(search.problem, search.error_scale)
        self._fit, self.error = MinMaxFit(problem, error * scale, search.random), error
        self._steps = int(np.clip(2 * steps, *_LOOP_STEPS))
        self._costly, self._loop_share, self._loops_failed = np.zeros((0, problem.vector_size)), 1.0, False
        self._clean_rounds, self._rounds_needed, self._words = 0, _FIRST_ROUNDS, 0
        self.largest_error = self.rms_error = self.work = self.work_to_finish = 0.0
        self.has_had_loops, self._least_work, self._spare_work = False, 0.0, spare_work

    @property
    def law(self) -> MinMaxLaw:
        return self._fit.law

    @property
    def is_ready(self) -> bool:
        """Whether the law is worth a validation."""
        return self._clean_rounds >= self._rounds_needed and self.work >= self._least_work

    @property
    def needs_loops(self) -> bool:
        return self._clean_rounds > 0 and not self.has_had_loops

    @property
    def is_stuck(self) -> bool:
        return self._loop_share < _LEAST_LOOP_SHARE

    def copy(self) -> Self:
        other = copy.copy(self)
        other._fit = self._fit.copy()
        return other

    def doubted(self) -> Self:
        """One that must search anew before it is ready. It shares its samples with this one."""
        other = copy.copy(self)
        other._clean_rounds, other._rounds_needed = 0, _LATER_ROUNDS
        return other

    def start_from(self, earlier: MinMaxLaw) -> None:
        """The first rounds search around the vertices of a law for a similar problem."""
        domain = domain_of(earlier.problem)
        starts = domain.transitions(earlier, _STATES, self._fit.random)
        self._fit.missed = vertices(earlier, domain, starts, 2, self._fit.random)

    def learn(self, states: Labelled, progress: Progress) -> None:
        """Repairs the law if it has a fault at any of them."""
        self._fit.add(states)
        if len(states) and excess(self._fit, states).max() > _FAULT:
            self._repair(progress)

    def reject(self, states: Labelled, costly: Array, progress: Progress) -> None:
        """A validation has failed the law at those states, or in its loops from those starts."""
        self._fit.add(states)
        if len(costly):
            self.has_had_loops = False
            self._costly, self._loops_failed = np.vstack([costly, self._costly])[: max(len(costly), 20)], True
        else:
            self._rounds_needed = _LATER_ROUNDS
        self._repair(progress)

    def next_round(self, search: WorstCaseSearch, passing_error: float, progress: Progress) -> None:
        fit, effort = self._fit, 2 ** min(self._clean_rounds, _MOST_DOUBLINGS)
        states = Labelled.none(fit.problem)
        for _ in range(max(effort // 2, 1)):
            states += over_the_domain(fit, search, min(effort, 2) * _STATES, progress)
            progress.check()
        errors, is_fault = search.errors(fit.law, states), excess(fit, states) > _FAULT
        is_serious = (errors > max(passing_error, _FAULT * self.error)) | (
            is_fault & fit.is_unconstrained(states.vectors)
        )
        self.largest_error, self.rms_error = float(errors.max()), float(np.sqrt(np.mean(errors**2)))
        size = sum(np.count_nonzero(form.gains) + 3 * form.literals + len(form.terms) for form in fit.law.forms)
        self.work += effort * (_WORK_PER_ROUND + _WORK_PER_OPERATION * float(size))
        # Faults fall in inverse proportion to the work, since each repair makes a few new ones.
        too_many = max(is_serious.sum() / (effort * _RARE), is_fault.mean() / _FEW)
        self.work_to_finish = (self.work_to_finish + too_many * self.work) / 2
        if is_serious.any():
            self._least_work = min(_PERSISTENCE * self.work, self._spare_work)
        fit.add(states)
        is_clean = not is_serious.any() and is_fault.mean() <= _FEW
        if self._loops_are_clean(search, progress) and is_clean:
            self._clean_rounds += 1
        else:
            if is_fault.any():
                # One state shows little of a fault's extent, and a repair for that state alone leaves the rest.
                faults = fit.random.choice(states.vectors[is_fault], scaled_count(fit.problem, _AROUND_FAULTS))
                fit.add(around(fit, search, faults, progress))
            self._repair(progress)

    def _loops_are_clean(self, search: WorstCaseSearch, progress: Progress) -> bool:
        """From a failed loop until all pass. If it failed within the tolerance, that is halved along loops."""
        if self.has_had_loops or not len(self._costly):
            return True
        fit, states = self._fit, along_loops(self._fit, search, self._costly, self._steps, _LOOP_STATES, progress)
        self.work += _WORK_PER_ROUND + _WORK_PER_STEP * self._steps
        ratios = excess(fit, states, self._loop_share)
        if self._loops_failed and (ratios > _FAULT).sum() <= _FEW * len(states):
            self._loop_share, ratios = self._loop_share / 2, 2 * ratios
        fit.add(states, self._loop_share)
        self._loops_failed = False
        return bool((ratios > _FAULT).sum() <= _FEW * len(states))

    def _repair(self, progress: Progress) -> None:
        self._clean_rounds = 0
        self._fit.repair(progress)
        self.work, self._words = self.work + _WORK_PER_WORD * (self._fit.work - self._words), self._fit.work
