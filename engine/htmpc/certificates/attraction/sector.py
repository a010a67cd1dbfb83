"""Invariant ellipsoids that reach past the network's kinks, from the generalised sector condition.

About an equilibrium the loop is d+ = A d + B v, and the clips' arguments change by s = C d + D v. If G_i d is within
the margins of clip i's piece, then v_i (s_i - v_i - G_i d) >= 0 (Gomes da Silva and Tarbouriech, 2005). So d'Pd falls
in any ellipsoid that keeps G d within those margins, if for some diagonal T > 0

    d'Pd - d+'P d+ - 2 v'T (s - v - G d)   is positive definite in d and v.

That is a linear matrix inequality in Q = P^-1, U = T^-1 and Z = G Q. The reference enters only through the margins, so
one solution gives an ellipsoid for every reference, each of its own size.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from htmpc.certificates.attraction.linear import ellipsoid
from htmpc.certificates.attraction.loop import LinearPart
from htmpc.certificates.attraction.sets import Core
from htmpc.certificates.lmi import RankTwoStack, iterates
from htmpc.common.arrays import Array, Indices, spectral_radius, symmetric
from htmpc.common.progress import Progress
from htmpc.common.tolerances import EPSILON, ROUNDING
from htmpc.exact.polytope import heights_at
from htmpc.networks.linearise import piece_limits

MAX_VARIABLES = 2500
_LARGEST = 100.0
"""Of the starts' spread. A loop that converges from everywhere has no largest ellipsoid."""
_STRICTNESS = 1e-4
"""Of the linear loop's own decrease, and of T: what is asked beyond zero, so that the check has room."""
_ROUNDING_MARGIN = 100 * EPSILON
_SAME_GAIN = 1e-11
_RELATIVE_GAP = 0.01
_ROUNDS = 4
_THINNEST_SPREAD = 1e-6
_WORTH_ANOTHER_ROUND = 0.02


def ellipsoids(part: LinearPart, starts: Array, progress: Progress) -> Iterator[Core]:
    """One for each round. Each is shaped by the one before, for the references of the `starts` that are left."""
    prover = SectorProver(part)
    room = prover.room(starts)
    if not (held := (room > 0).all(axis=1)).any():
        return
    starts, room = starts[held], room[held]
    departures = heights_at(part.departure, starts).T
    left, n = np.ones(len(starts), dtype=bool), len(part.matrix)
    spread = whole = departures.T @ departures / len(starts) + _THINNEST_SPREAD * np.eye(n)
    for number in range(_ROUNDS):
        last, typical = None, np.median(room[left], axis=0)
        for core in prover.cores(spread, typical):
            last = core or last
            if progress.cancelled or (core and core.covers(part.loop.domain)):
                break
        if last is None:
            return
        yield last
        gained = left & last.holds(starts)
        left &= ~gained
        if progress.cancelled or not left.any() or (number > 1 and gained.mean() < _WORTH_ANOTHER_ROUND):
            return
        # A mean of d'Pd is ruled by the narrowest direction. This spread makes the next round seek volume instead.
        radius = np.median(heights_at(last.radii, starts).min(axis=0))
        metric = last.metric[:, part.loop.moving]
        spread = np.linalg.inv(metric.T @ metric / radius**2 + np.linalg.inv(whole) / (3 * n))


class SectorProver:
    def __init__(self, part: LinearPart) -> None:
        loop, form = part.loop, part.loop.form
        level = form.levels(part.centre[None])[:, 0]
        floor, ceiling, held = piece_limits(level, form.lower, form.upper)
        zones = form.about(~held)
        mismatch, size = (np.abs(loop.control @ gain).max() for gain in (zones.K - part.gain, part.gain))
        self._is_on_the_piece = mismatch <= _SAME_GAIN * (1 + size)
        """Rounding can put a clip that is on its kink on the other side than `part` did."""
        resting = zones.C @ part.rest
        resting[:, -1] += level - zones.C @ part.centre
        self._clips, self._signs = np.tile(np.arange(len(level)), 2), np.repeat([1.0, -1.0], len(level))
        limits = np.concatenate([ceiling, floor])
        finite = np.isfinite(limits)
        self._clips, self._signs = self._clips[finite], self._signs[finite]
        self._margins = -resting[self._clips]
        self._margins[:, -1] += limits[finite]
        self._margins *= self._signs[:, None]
        self._part, self._B = part, (loop.control @ zones.E)[loop.moving]
        self._C, self._D = zones.C[:, loop.moving], zones.D

    def room(self, points: Array) -> Array:
        """[point, clip]: how far each argument is from a kink, at rest for each point's reference."""
        room = np.full((len(self._D), len(points)), np.inf)
        np.minimum.at(room, self._clips, heights_at(self._margins, points))
        return room.T

    def cores(self, spread: Array, room: Array) -> Iterator[Core | None]:
        """One for each step of the solver, or None if its check fails.

        The solver minimises the mean of d'Pd over starts whose second moment is `spread`, for clips with that `room`.
        """
        root = np.linalg.cholesky(spread)
        A, B = np.linalg.solve(root, self._part.matrix @ root), np.linalg.solve(root, self._B)
        C = self._C @ root
        sizes = np.maximum(room, ROUNDING * np.linalg.norm(C, axis=1))
        program = _Program(A, B * sizes, C / sizes[:, None], self._D * sizes / sizes[:, None])
        for y in iterates(program.cost, program.stacks, _RELATIVE_GAP):
            Q, U, Z = program.parts(y)
            try:
                metric = np.linalg.inv(root @ np.linalg.cholesky(Q))
            except np.linalg.LinAlgError:
                yield None
                continue
            G = sizes[:, None] * np.linalg.solve(root.T, np.linalg.solve(Q, Z.T)).T
            yield self.checked(metric, U * sizes**2, G)

    def checked(self, metric: Array, U: Array, G: Array) -> Core | None:
        """For P = metric' metric, if the decrease is positive by more than rounding can explain."""
        if not (self._is_on_the_piece and (U > 0).all()):
            return None
        part, n, inverse, weights = self._part, len(metric), np.linalg.inv(metric), 1 / np.sqrt(U)
        # In these coordinates P and T are identities.
        following = metric @ np.hstack([part.matrix @ inverse, self._B / weights])
        sector = weights[:, None] * np.hstack([(self._C - G) @ inverse, (self._D - np.eye(len(U))) / weights])
        decrease = scipy.linalg.block_diag(np.eye(n), 0 * self._D) - following.T @ following
        decrease[n:] -= 2 * sector
        doubt = np.linalg.cond(metric) * (1 + np.linalg.norm(following) ** 2 + np.linalg.norm(sector))
        doubt += np.linalg.norm(weights[:, None] * (np.abs(self._C) + np.abs(G)) @ np.abs(inverse))
        if not (np.isfinite(doubt) and np.linalg.eigvalsh(symmetric(decrease))[0] > _ROUNDING_MARGIN * doubt):
            return None
        # The piece's first rows are those of the network's clip of its input.
        outer = slice(2 * part.loop.size)
        normals = np.vstack([self._signs[:, None] * G[self._clips], part.normals[outer]])
        return ellipsoid(part, metric, normals, np.vstack([self._margins, part.margins[outer]]))


class _Program:
    """For clips with a room of one and starts with a unit spread. y holds Q, a bound X on its inverse, U and Z."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        n, clips = B.shape
        rows, columns = np.triu_indices(n)
        of_Q = np.zeros((n, n), dtype=int)
        of_Q[rows, columns] = of_Q[columns, rows] = np.arange(len(rows))
        self._of_Q, of_X, self._of_U = of_Q, of_Q + len(rows), 2 * len(rows) + np.arange(clips)
        self._of_Z = 2 * len(rows) + clips + np.arange(clips * n).reshape(clips, n)
        self.cost = np.bincount(np.diag(of_X), minlength=2 * len(rows) + clips * (n + 1)).astype(float)

        now, zones, then = np.hsplit(np.eye(2 * n + clips), [n, n + clips])
        keep = 1 - _STRICTNESS * (1 - spectral_radius(A) ** 2)
        decrease = _stack(
            np.zeros((1, 2 * n + clips, 2 * n + clips)),
            _product(keep * now / 2 - zones @ C + then @ A, of_Q[None], now),
            _product(then / 2, of_Q[None], then),
            _product(zones, self._of_Z[None], now),
            (zones @ ((1 - _STRICTNESS) * np.eye(clips) - D) + then @ B, zones, self._of_U[None]),
        )
        first, last = np.hsplit(np.eye(n + 1), [n])
        within_room = _stack(
            np.tile(last @ last.T, (clips, 1, 1)),
            _product(first / 2, np.tile(of_Q, (clips, 1, 1)), first),
            _product(last, self._of_Z[:, None], first),
        )
        first, last = np.hsplit(np.eye(2 * n), [n])
        inverse = _stack(
            (first @ last.T + last @ first.T)[None],
            _product(first / 2, of_X[None], first),
            _product(last / 2, of_Q[None], last),
        )
        bounded = _stack(_LARGEST**2 * np.eye(n)[None], _product(-np.eye(n) / 2, of_Q[None], np.eye(n)))
        self.stacks = [decrease, within_room, inverse, bounded]

    def parts(self, y: Array) -> tuple[Array, Array, Array]:
        return y[self._of_Q], y[self._of_U], y[self._of_Z]


def _product(left: Array, variables: Indices, right: Array) -> tuple[Array, Array, Indices]:
    """The terms of left @ Y @ right' and its transpose, where Y has these variables in each matrix of a stack."""
    rows, columns = np.indices(variables.shape[1:]).reshape(2, -1)
    return left[:, rows], right[:, columns], variables.reshape(len(variables), -1)


def _stack(constant: Array, *terms: tuple[Array, Array, Indices]) -> RankTwoStack:
    left, right, variables = zip(*terms)
    return RankTwoStack(constant, np.hstack(left), np.hstack(right), np.hstack(variables))
