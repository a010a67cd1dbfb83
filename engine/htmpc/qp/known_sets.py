"""The active sets of earlier solutions, which solve most later states or give DAQP a warm start."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from htmpc.common.arrays import Array, Indices
from htmpc.qp.least_distance import Answers, HeldRows, affine_solution, verdicts
from htmpc.qp.parametric import ParametricQP

_KEPT = 500
"""More solutions take as long to compare as their better guesses save."""
_MOST_VALUES, _MOST_SETS = 4_000_000, 20_000
"""Of the maps, and of the sets that are counted. Together they take about 40 MB, and are then forgotten."""
_WORTH_A_MAP = 30
"""A map takes about as long to make as this many warm solves."""
_STRICTER = 1e-3
"""Of the check's tolerance, as for DAQP. A search would otherwise report the error of a map just outside its region."""


class KnownSets:
    """Any multipliers give a lower bound on the optimal cost that is affine in the state. The highest is the guess.

    On the region of one active set the solution is affine too. That map is made for a set that is met often, or for
    which DAQP's answer has too few digits. A set has a side for each row: 1 on its upper limit, and -1 on its lower.
    """

    def __init__(self, qp: ParametricQP) -> None:
        (rows, size), self._qp, self._added = qp.gain.shape, qp, 0
        # The first is the empty set, whose bound is zero. It is never replaced.
        self._bounds, self._sides = np.zeros((_KEPT, size + 1)), np.zeros((_KEPT, rows), dtype=np.int8)
        self._maps = np.empty((max(_MOST_VALUES // (4 * rows * (size + 1)), 1), 4 * rows, size + 1))
        self._forget_maps()

    def _forget_maps(self) -> None:
        self._met, self._map_of_set, self._map_of_guess = Counter[bytes](), dict[bytes, int](), np.full(_KEPT, -1)

    def solve(self, vectors: Array, by_daqp: Callable[[Indices, Indices], Answers]) -> Answers:
        """`by_daqp` takes some places in `vectors`, and for each the set to start from."""
        if len(self._map_of_set) == len(self._maps) or len(self._met) > _MOST_SETS:
            self._forget_maps()
        points = np.column_stack([vectors - self._qp.origin, np.ones(len(vectors))])
        guesses = (points @ self._bounds[: self._added + 1].T).argmax(axis=1)
        found = Answers.none(len(points), self._qp)
        self._by_maps(found, points, np.arange(len(points)), self._map_of_guess[guesses])
        if len(places := np.flatnonzero(~found.passed)):
            found.put(places, by_daqp(places, self._sides[guesses[places]]))
            places = places[np.isfinite(found.multipliers[places]).all(axis=1)]
            multipliers, has_failed = found.multipliers[places], ~found.passed[places]
            sides, guesses = np.sign(multipliers).astype(np.int8), guesses[places]
            maps = np.array([self._map(*each) for each in zip(sides, has_failed.tolist())], dtype=int)
            is_right = (sides == self._sides[guesses]).all(axis=1)
            self._map_of_guess[guesses[is_right]] = maps[is_right]
            self._add(multipliers[~is_right], maps[~is_right])
            self._by_maps(found, points, places[has_failed], maps[has_failed])
        return found

    def _map(self, sides: Indices, is_needed: bool) -> int:
        """Counts one more state with that set. Gives the place of its map, or -1 if it has none."""
        self._met[key := sides.tobytes()] += 1
        is_wanted, place = is_needed or self._met[key] >= _WORTH_A_MAP, len(self._map_of_set)
        if is_wanted and key not in self._map_of_set and place < len(self._maps):
            self._map_of_set[key], self._maps[place] = place, np.vstack(affine_solution(self._qp, sides))
        return self._map_of_set.get(key, -1)

    def _add(self, multipliers: Array, maps: Indices) -> None:
        """They replace the oldest."""
        qp, slots = self._qp, 1 + (self._added + np.arange(len(maps))) % (_KEPT - 1)
        limits = np.where(multipliers > 0, qp.upper, np.where(multipliers < 0, qp.lower, 0))
        self._bounds[slots, :-1] = multipliers @ qp.gain
        self._bounds[slots, -1] = (multipliers * (qp.offset - limits - multipliers @ qp.gram / 2)).sum(axis=1)
        self._sides[slots], self._map_of_guess[slots] = np.sign(multipliers), maps
        self._added += len(slots)

    def _by_maps(self, found: Answers, points: Array, places: Indices, maps: Indices) -> None:
        """Puts in the answers at those places that have a map, and that pass their check."""
        if len(places := places[maps >= 0]):
            qp, own, columns = self._qp, self._maps[maps[maps >= 0]], points[places, :, None]
            signed = (own[:, : -len(qp.lower)] @ columns).reshape(len(places), 3, -1).swapaxes(0, 1)
            held = HeldRows(signed[0], signed[1], signed[2], (own[:, -len(qp.lower) :] @ np.abs(columns))[..., 0])
            held_wrongly, beyond, is_optimal = verdicts(qp, held)
            passed = is_optimal & (np.maximum(held_wrongly, beyond).max(axis=1) <= _STRICTER)
            rows = np.minimum(np.maximum(held.rows[passed], qp.lower), qp.upper)
            found.put(places[passed], Answers(rows, held.multipliers[passed], passed[passed]))
