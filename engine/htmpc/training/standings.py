"""The networks that a search has made, and which of them is best."""

from collections.abc import Iterator
from dataclasses import replace

from htmpc.assessment.criteria import Goal
from htmpc.training.attempts import Candidate
from htmpc.training.records import Trial, Untested
from htmpc.training.teachers import Marks

_EQUAL_LOOPS = 0.2
"""Closed loops within this share of what is allowed count as equally good."""


class Standings:
    """One candidate for each shape. One that passes with a score of at most `aim` suffices."""

    def __init__(self, goal: Goal, aim: float) -> None:
        self._goal, self.aim = goal, aim
        self._candidates: dict[str, Candidate] = {}
        self._passed_before: set[str] = set()
        self._given_up: set[str] = set()

    def __iter__(self) -> Iterator[Candidate]:
        return iter(self._candidates.values())

    def suffices(self, candidate: Candidate) -> bool:
        return candidate.marks.passed and candidate.marks.score <= self.aim

    def rank(self, candidate: Candidate) -> tuple[float, ...]:
        """The cheapest that suffices, then those that may pass the final test, and then the best closed loop."""
        marks = candidate.marks
        if marks.passed:
            return (0, candidate.operations) if self.suffices(candidate) else (1, marks.score)
        if not self._goal.is_for_loop and marks.error <= self._goal.error_tolerance:
            return 2, max(marks.loop_score, 1), marks.error
        return 3, max(marks.loop_score, _EQUAL_LOOPS), marks.error

    @property
    def best(self) -> Candidate:
        best = min(self, key=self.rank)
        # A network whose loop there was no time for may well have the better one.
        unmeasured = (one for one in self if one.marks.cost is None and not best.marks.passed)
        return min((one for one in unmeasured if one.marks.error < best.marks.error / 2), key=self.rank, default=best)

    @property
    def trainable(self) -> list[Candidate]:
        return [one for one in self if one.size[1] > 1 and one.name not in self._given_up]

    def enter(self, new: Candidate, cut_short: bool) -> None:
        """Of two of one shape that fail, the later has met more hard states, unless it was `cut_short`."""
        old = self._candidates.get(new.name)
        if old is not None and (old.marks.passed or cut_short) and self.rank(old) <= self.rank(new):
            self._candidates[new.name] = replace(old, effort=new.effort)
        else:
            self._candidates[new.name] = new
            self._passed_before.discard(new.name)

    def overturn(self, marks: Marks, mendable: bool) -> list[Candidate]:
        """The best has failed the final test with those `marks`. Gives all that must now pass anew, the best first."""
        failed, passed = self.best, sorted((one for one in self if one.marks.passed), key=self.rank)
        for one in passed:
            self._candidates[one.name] = replace(one, marks=one.marks._replace(passed=False))
        self._candidates[failed.name] = replace(failed, marks=marks)
        self._passed_before |= {one.name for one in passed if one is not failed}
        if not mendable:
            self._given_up.add(failed.name)
        return [one for one in passed if one.name not in self._given_up]

    def fall_back(self, marks: Marks) -> bool:
        """The best has failed the final test with those `marks`. The one with the widest margin takes its place."""
        failed = self.best
        others = [one for one in self if one.marks.passed and one is not failed]
        if others:
            safest = min(others, key=lambda one: max(one.marks.score, one.marks.loop_score))
            self.overturn(marks, mendable=False)
            self._candidates[safest.name] = safest
        return bool(others)

    @property
    def trials(self) -> tuple[Trial, ...]:
        def trial(one: Candidate) -> Trial:
            marks, passed = one.marks, one.marks.passed or one.name in self._passed_before
            where = tuple(marks.worst.vectors[0].tolist()), marks.worst_start
            return Trial(*one.size, one.operations, marks.error, passed, marks.cost, *where, one.weights, one.cut_short)

        return tuple(map(trial, self))

    def chosen(self, stopped: bool) -> Untested:
        """The best candidate, with the record of the search."""
        best = self.best
        if best.weights is None:
            assert best.facts is not None
            made = Untested.exact(best.network, best.facts, best.marks.worst)
        else:
            made = Untested(*best.size, best.network, best.weights.parameter_count, best.marks.worst, {})
        return made._replace(
            stopped=stopped, history=best.history, trials=self.trials, hard_start=best.marks.worst_start
        )
