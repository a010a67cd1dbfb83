"""A primal-dual interior-point method for linear matrix inequalities whose coefficients have low rank.

The Newton system is then made of a few entrywise products, where a general solver factors a matrix whose side is the
square of the inequality's. It takes the HKM direction with Mehrotra's corrector. Nothing here is trusted: whoever uses
an iterate checks it.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from htmpc.common.arrays import Array, Indices, positive_or_one

_MOST_STEPS = 80
_FIRST_SLACK = 100.0
_TO_THE_BOUNDARY = 0.9
_LEAST_CENTRING = 0.02
_RIDGE = 1e-13
"""Added to the Newton system's unit diagonal, which twin clips make singular."""
_FEASIBLE = 1e-8
"""The share of the first residual that counts as none."""
_STALLED = 1e-4
_ROUGH_GAP = 0.2
_LARGE = 200
"""From this side on, triangular routines and a few Lanczos steps are quicker than NumPy's stacked ones."""
_LANCZOS_TOLERANCE = 0.02


class Stack(Protocol):
    """Matrices of one size, `constant` plus the sum of y_i F_i, which must be positive semidefinite."""

    @property
    def constant(self) -> Array: ...

    def linear_part(self, y: Array) -> Array: ...

    def adjoint(self, matrices: Array, count: int) -> Array:
        """The trace of each F_i times them."""
        ...

    def newton_matrix(self, X: Array, W: Array, count: int) -> Array:
        """Entry i, j is the trace of F_i X F_j W."""
        ...


class RankTwoStack(NamedTuple):
    """Matrix k has a term y[`variables[k, t]`] (a b' + b a') for each column a of `left` and b of `right`."""

    constant: Array
    left: Array
    right: Array
    variables: Indices

    def linear_part(self, y: Array) -> Array:
        half = (self.left * y[self.variables][:, None]) @ self.right.T
        return half + half.mT

    def adjoint(self, matrices: Array, count: int) -> Array:
        terms = (self.left * ((matrices + matrices.mT) @ self.right)).sum(axis=1)
        return np.bincount(self.variables.ravel(), terms.ravel(), count).astype(float, copy=False)

    def newton_matrix(self, X: Array, W: Array, count: int) -> Array:
        a, b = self.left, self.right
        aX, aW = a.T @ X, a.T @ W
        mixed = (aX @ b) * (aW @ b).mT
        terms = (aX @ a) * (b.T @ W @ b) + (b.T @ X @ b) * (aW @ a) + mixed + mixed.mT
        places = self.variables[:, :, None] * count + self.variables[:, None]
        return np.bincount(places.ravel(), terms.ravel(), count**2).astype(float, copy=False).reshape(count, count)


def iterates(cost: Array, stacks: Sequence[Stack], relative_gap: float) -> Iterator[Array]:
    """Points y on the way to the least cost @ y, which should be of order one. The first are not feasible."""
    solver = _Solver(cost, stacks, relative_gap)
    # A numerical failure ends the search, and leaves the points so far as they are.
    with contextlib.suppress(np.linalg.LinAlgError, scipy.sparse.linalg.ArpackError):
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                goes_on = solver.step()
            if not np.isfinite(solver.y).all():
                return
            yield solver.y
            if not goes_on:
                return


class _Solver:
    """S are the slacks, which differ from the inequalities' matrices by a residual. X are their multipliers."""

    def __init__(self, cost: Array, stacks: Sequence[Stack], relative_gap: float) -> None:
        self._cost, self._stacks, self._relative_gap, self.y = cost, stacks, relative_gap, np.zeros(len(cost))
        self._S: list[Array] = [_FIRST_SLACK * np.eye(stack.constant.shape[1]) + 0 * stack.constant for stack in stacks]
        self._X = self._S
        self._first_residuals = [stack.constant - slack for stack, slack in zip(stacks, self._S)]
        self._order, self._residual = sum(slack.shape[0] * slack.shape[1] for slack in self._S), 1.0

    def step(self) -> bool:
        """Whether another step is worth taking."""
        stacks, S, X, count = self._stacks, self._S, self._X, len(self.y)
        roots_S, roots_X = list(map(_inverse_root, S)), list(map(_inverse_root, X))
        gap, cost = _inner(X, S), abs(self._cost @ self.y)
        # Far from the optimum a rough direction serves as well, and single precision is twice as quick.
        is_rough = self._order >= _LARGE and len(S) == 1 and (self._residual > 0 or gap > _ROUGH_GAP * cost)
        kind: type[np.floating[Any]] = np.float32 if is_rough else np.float64
        W, rough_X = (
            [root.mT.astype(kind, order="C") @ root.astype(kind) for root in roots_S],
            [x.astype(kind) for x in X],
        )
        newton = np.sum([stack.newton_matrix(x, w, count) for stack, x, w in zip(stacks, rough_X, W)], axis=0)
        scale = np.sqrt(positive_or_one(np.diag(newton)))
        factor = scipy.linalg.lu_factor(newton / np.outer(scale, scale) + _RIDGE * np.eye(count), check_finite=False)
        residuals = [self._residual * first for first in self._first_residuals]
        pulls = [x @ r.astype(kind) @ w if self._residual else 0 * x for x, r, w in zip(rough_X, residuals, W)]

        def direction(aims: list[Array]) -> tuple[Array, list[Array], list[Array]]:
            """To where X + X dS W equals `aims`."""
            wanted = sum(stack.adjoint(aim - pull, count) for stack, aim, pull in zip(stacks, aims, pulls)) - self._cost
            dy = scipy.linalg.lu_solve(factor, wanted / scale, check_finite=False) / scale
            dS: list[Array] = [r + stack.linear_part(dy) for stack, r in zip(stacks, residuals)]
            following = [aim - x @ ds.astype(kind) @ w for aim, x, ds, w in zip(aims, rough_X, dS, W)]
            return dy, dS, [(one + one.mT) / 2 - x for one, x in zip(following, X)]

        _, dS, dX = direction([0 * x for x in rough_X])
        reached = _inner(_moved(X, dX, _length(roots_X, dX)), _moved(S, dS, _length(roots_S, dS)))
        centre = max((reached / gap) ** 2, _LEAST_CENTRING) * gap / self._order
        dy, dS, dX = direction([centre * w - dx.astype(kind) @ ds.astype(kind) @ w for dx, ds, w in zip(dX, dS, W)])
        length_S, length_X = _length(roots_S, dS), _length(roots_X, dX)
        self.y, self._S, self._X = self.y + length_S * dy, _moved(S, dS, length_S), _moved(X, dX, length_X)
        self._residual *= 1 - length_S
        solved = self._residual < _FEASIBLE and gap < self._relative_gap * abs(self._cost @ self.y)
        return not solved and max(length_S, length_X) > _STALLED


def _inverse_root(matrices: Array) -> Array:
    roots = np.linalg.cholesky(matrices)
    if matrices.shape[1] < _LARGE:
        return np.linalg.inv(roots)
    return np.array([scipy.linalg.lapack.dtrtri(root.T)[0].T for root in roots])


def _inner(first: list[Array], second: list[Array]) -> float:
    return float(sum(np.vdot(a, b) for a, b in zip(first, second)))


def _moved(matrices: list[Array], changes: list[Array], length: float) -> list[Array]:
    return [matrix + length * change for matrix, change in zip(matrices, changes)]


def _length(inverse_roots: list[Array], changes: list[Array]) -> float:
    """A step, of at most one, that keeps the matrices positive definite."""
    least = min(map(_least_eigenvalue, inverse_roots, changes))
    return float(_TO_THE_BOUNDARY / max(-least, _TO_THE_BOUNDARY))


def _least_eigenvalue(roots: Array, changes: Array) -> float:
    if roots.shape[1] < _LARGE or len(roots) > 1:
        return float(np.linalg.eigvalsh(roots @ changes @ roots.mT).min())
    root, change = roots[0], changes[0]
    # The shift makes the tolerance one on the step's length.
    shifted = scipy.sparse.linalg.LinearOperator(root.shape, lambda v: root @ (change @ (v @ root)) - v, dtype=float)
    start = np.random.default_rng(0).normal(size=len(root))
    return 1 + float(scipy.sparse.linalg.eigsh(shifted, 1, which="SA", v0=start, tol=_LANCZOS_TOLERANCE)[0][0])
