"""The tight Lipschitz bound: a semidefinite program with one multiplier for each neuron.

Write each neuron's change as (s + v) / 2 with |v| <= |s|, where s is the change of its argument. Then
s = S e and the output's change is Y e, for e = [input change; v]. If, for some t >= 0,

    F = diag(rho I, t) - S' diag(t) S - Y'Y   is positive definite,

the Lipschitz constant is at most sqrt(rho). Linear layers are folded into S and Y, so what cancels between layers
cancels there. A step of ADMM is non-expansive in a norm with diagonal weights, and those weights are one choice of t.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from htmpc.certificates.lmi import iterates
from htmpc.certificates.slope_bounds import ROUNDING_MARGIN, Slopes, global_slopes
from htmpc.common.arrays import Array, Indices, Mask
from htmpc.common.progress import Progress
from htmpc.common.tolerances import EPSILON, TINY
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products

MAX_NEURONS = 2000
_RELATIVE_GAP = 1e-5
"""The search ends this near the optimum, beyond the four digits that are shown."""


class StandardForm(NamedTuple):
    """`bending` has, for each layer, its neurons that have a row of S."""

    S: Array
    Y: Array
    bending: Sequence[Indices]

    @property
    def n(self) -> int:
        return self.S.shape[1] - len(self.S)

    def entry(self, output: int, column: int) -> "StandardForm":
        """For one output, and changes of one entry of the input."""
        kept = [column, *range(self.n, self.S.shape[1])]
        return self._replace(S=self.S[:, kept], Y=self.Y[output : output + 1, kept])


def standard_form(network: Network, slopes: Slopes | None = None) -> StandardForm:
    """The output's own clip cannot raise a 2-norm, so it is left out."""
    slopes, n = slopes or global_slopes(network), network.input_size
    size = n + sum(int((least < most).sum()) for least, most in slopes[:-1])
    values: list[Array] = [np.eye(n, size)]
    arguments, bending, used = [], [], 0
    for layer, (least, most) in zip(network.layers, slopes):
        total = add_products(np.zeros((layer.size, size)), layer.weights, values) * most[:, None]
        rows = np.flatnonzero((least < most) & total.any(axis=1) & (len(values) < len(network.layers)))
        # Scaling a neuron's s and v alike changes nothing but the conditioning.
        norms = np.linalg.norm(total[rows], axis=1)
        arguments.append(total[rows] / norms[:, None])
        total[rows] /= 2
        total[rows, n + used + np.arange(len(rows))] = norms / 2
        used += len(rows)
        bending.append(rows)
        values.append(total)
    return StandardForm(np.vstack(arguments)[:, : n + used], values[-1][:, : n + used], bending)


class _Program:
    """F as a stack of one matrix, in y = [rho; t]. Each coefficient is a difference of two squares."""

    def __init__(self, S: Array, Y: Array) -> None:
        self._S, self._n, self.constant = S, S.shape[1] - len(S), -(Y.T @ Y)[None]

    def _diagonal(self, y: Array) -> Array:
        return np.concatenate([np.full(self._n, y[0]), y[1:]])

    def linear_part(self, y: Array) -> Array:
        return (np.diag(self._diagonal(y)) - (self._S.T * y[1:]) @ self._S)[None]

    def adjoint(self, matrices: Array, _count: int) -> Array:
        own, S = np.diag(matrices[0]), self._S.astype(matrices.dtype, copy=False)
        return np.append(own[: self._n].sum(), own[self._n :] - ((S @ matrices[0]) * S).sum(axis=1))

    def newton_matrix(self, X: Array, W: Array, count: int) -> Array:
        n, S, newton = self._n, self._S.astype(X.dtype, copy=False), np.empty((count, count))
        SX, SW, own = S @ X[0], S @ W[0], X[0] * W[0]
        mixed = SX * SW
        newton[0, 0] = own[:n, :n].sum()
        newton[0, 1:] = newton[1:, 0] = (own[n:, :n] - mixed[:, :n]).sum(axis=1)
        newton[1:, 1:] = own[n:, n:] - mixed[:, n:] - mixed[:, n:].T + (SX @ S.T) * (SW @ S.T)
        return newton

    def is_verified(self, y: Array) -> bool:
        return bool((y > 0).all()) and _root((self.constant + self.linear_part(y))[0], self._diagonal(y)) is not None


def _root(matrix: Array, positive_part: Array) -> Array | None:
    """The Cholesky factor of the matrix, less more than the rounding errors of forming and factoring it, if any."""
    scale, margin = np.sqrt(positive_part), 8 * EPSILON * len(matrix) ** 2
    if not np.isfinite(matrix).all():
        return None
    try:
        return scale[:, None] * np.linalg.cholesky(matrix / np.outer(scale, scale) - margin * np.eye(len(scale)))
    except np.linalg.LinAlgError:
        return None


def solutions(form: StandardForm, progress: Progress, guess: float = 0.0) -> Iterator[tuple[float, Array | None]]:
    """After each step, the best proved bound and its t, which are infinity and None at first.

    A `guess` of the constant saves a few steps.
    """
    S, Y = form.S, form.Y
    if len(S) == 0 or not Y.any():
        yield float(np.linalg.norm(Y, 2)) * ROUNDING_MARGIN, None
        return
    unit = max(guess, float(np.linalg.norm(Y, 2)))
    program, best, multipliers = _Program(S, Y / unit), np.inf, None
    for y in iterates(np.eye(1, 1 + len(S))[0], [program], _RELATIVE_GAP):
        if y[0] < best and program.is_verified(y):
            best, multipliers = y[0], y[1:]
        yield unit * float(np.sqrt(best)) * ROUNDING_MARGIN, multipliers
        if progress.cancelled:
            return


def sdp_bounds(network: Network, progress: Progress, slopes: Slopes | None = None) -> Iterator[float]:
    """Ever smaller proved bounds, until the optimum or a cancel."""
    return (bound for bound, _ in solutions(standard_form(network, slopes), progress))


class Remainder:
    """Bounds the gain where the first neurons' slopes are known, with the multipliers of a solution.

    The known part of e is `changes` @ (input change). For the other neurons sum t (s^2 - v^2) >= 0, which keeps their v
    in an ellipsoid. So the output is `centre` @ known, give or take an ellipsoid whose size is |`radius` @ known|.
    """

    def __init__(self, form: StandardForm, multipliers: Array) -> None:
        self._form, self._t, self._parts = form, multipliers, dict[int, tuple[Array, Array, Array] | None]()

    def extended(self, changes: Array, number: int, held: Mask) -> Array:
        """With a further layer, counted from zero, in which those neurons hold a limit."""
        form, known = self._form, len(changes)
        signs = np.where(held[form.bending[number]], -1.0, 1.0)[:, None]
        return np.vstack([changes, signs * (form.S[known - form.n :][: len(signs), :known] @ changes)])

    def bounds(self, changes: Array) -> tuple[float, Array]:
        """On the gain's 2-norm, and on each of its entries."""
        if (known := len(changes)) not in self._parts:
            self._parts[known] = self._ellipsoid(known)
        if (parts := self._parts[known]) is None:
            return np.inf, np.full((len(self._form.Y), self._form.n), np.inf)
        centre, radius, reach = parts[0] @ changes, parts[1] @ changes, parts[2]
        entries = np.abs(centre) + np.outer(np.sqrt(np.diag(reach)), np.linalg.norm(radius, axis=0))
        # (a + b)^2 <= (p + q) (a^2 / p + b^2 / q), for any positive p and q.
        grams = centre.T @ centre, np.linalg.eigvalsh(reach)[-1] * radius.T @ radius
        weights = [np.sqrt(max(np.linalg.eigvalsh(gram)[-1], 0)) + TINY for gram in grams]
        whole = sum(weights) * np.linalg.eigvalsh(grams[0] / weights[0] + grams[1] / weights[1])[-1]
        return float(np.sqrt(max(whole, 0))) * ROUNDING_MARGIN, entries * ROUNDING_MARGIN

    def _ellipsoid(self, known: int) -> tuple[Array, Array, Array] | None:
        form = self._form
        t = self._t[known - form.n :]
        given, own = np.hsplit(np.sqrt(t)[:, None] * form.S[known - form.n :], [known])
        if (root := _root(np.diag(t) - own.T @ own, t)) is None:
            return None
        shift, out = np.hsplit(np.linalg.solve(root, np.hstack([own.T @ given, form.Y[:, known:].T])), [known])
        return form.Y[:, :known] + out.T @ shift, np.vstack([given, shift]), out.T @ out
