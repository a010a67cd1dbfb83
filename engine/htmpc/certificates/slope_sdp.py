"""The tight Lipschitz bound: a semidefinite program with one multiplier for each neuron.

Write each neuron's change as (s + v) / 2 with |v| <= |s|, where s is the change of its argument. Then
s = S e and the output's change is Y e, for e = [input change; v]. If, for some t >= 0,

    F = diag(rho I, t) - S' diag(t) S - Y'Y   is positive definite,

the Lipschitz constant is at most sqrt(rho). Every coefficient of F has rank one or two, so a Newton
step of a barrier method costs a few n x n products, where a general solver factors a matrix of side
n^2 / 2. Every iterate is feasible, so each one is a bound, however early the time runs out.
"""

import contextlib
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from htmpc.certificates.slope_bounds import ROUNDING_MARGIN
from htmpc.common.arrays import Array, positive_or_one, symmetric
from htmpc.common.progress import Progress
from htmpc.common.tolerances import EPSILON
from htmpc.networks.network import Network
from htmpc.networks.weights import add_products

MAX_NEURONS = 1500
_RELATIVE_GAP = 1e-5
"""The search ends this near the optimum, beyond the four digits that are shown."""
_RIDGE = 1e-14
"""Added to the Newton system's unit diagonal, which twin neurons make singular."""
_SHORTEST_STEP = 1e-6
"""A line search that gets no further has met rounding."""
_LEAST_SHARE, _LEAST_SIZE, _LEAST_DEMAND = 1e-12, 1e-100, 1e-6
"""Floors that give a positive first multiplier even to a neuron, or a layer, that the output ignores."""


def neuron_count(network: Network) -> int:
    return sum(int((np.isfinite(layer.lower) | np.isfinite(layer.upper)).sum()) for layer in network.layers[:-1])


def standard_form(network: Network) -> tuple[Array, Array, list[slice]]:
    """S, Y and each layer's rows of S. The output's own clip cannot raise a 2-norm, so it is left out."""
    n = network.input_size
    size = n + neuron_count(network)
    values: list[Array] = [np.eye(n, size)]
    arguments, spans, used = [], [], 0
    for layer in network.layers:
        total = add_products(np.zeros((layer.size, size)), layer.weights, values)
        total[layer.lower == layer.upper] = 0
        clipped = np.flatnonzero((np.isfinite(layer.lower) | np.isfinite(layer.upper)) & total.any(axis=1))
        if len(values) < len(network.layers) and len(clipped):
            # Scaling a neuron's s and v alike changes nothing but the conditioning.
            norms = np.linalg.norm(total[clipped], axis=1)
            arguments.append(total[clipped] / norms[:, None])
            spans.append(slice(used, used + len(clipped)))
            total[clipped] /= 2
            total[clipped, n + used + np.arange(len(clipped))] = norms / 2
            used += len(clipped)
        values.append(total)
    return np.vstack([np.zeros((0, size)), *arguments])[:, : n + used], values[-1][:, : n + used], spans


class _Program:
    def __init__(self, S: Array, Y: Array) -> None:
        self.S, self.output_gram = S, Y.T @ Y
        self.n = S.shape[1] - len(S)

    def matrix(self, point: Array) -> Array:
        """F at point = [rho; t]."""
        F = -(self.S.T * point[1:]) @ self.S - self.output_gram
        F[np.diag_indices_from(F)] += self.diagonal(point)
        return F

    def diagonal(self, point: Array) -> Array:
        return np.concatenate([np.full(self.n, point[0]), point[1:]])

    def root(self, point: Array, margin: float = 0.0) -> Array | None:
        """The Cholesky factor of F, scaled by its positive part and less `margin`, if there is one."""
        if not (np.isfinite(point).all() and (point > 0).all()):
            return None
        scale = np.sqrt(self.diagonal(point))
        try:
            return np.linalg.cholesky(self.matrix(point) / np.outer(scale, scale) - margin * np.eye(len(scale)))
        except np.linalg.LinAlgError:
            return None

    def verified(self, point: Array) -> bool:
        """Positive definite by more than the rounding errors of forming and factoring F can explain."""
        return self.root(point, 8 * EPSILON * self.S.shape[1] ** 2) is not None

    def barrier(self, point: Array, weight: float) -> float:
        """The function to minimise: weight * rho - log det F."""
        root = self.root(point)
        if root is None:
            return np.inf
        return float(weight * point[0] - 2 * np.log(np.diag(root)).sum() - np.log(self.diagonal(point)).sum())

    def newton_step(self, point: Array, weight: float) -> tuple[Array, float]:
        """The step relative to the point, and the squared Newton decrement."""
        n, scale = self.n, np.sqrt(self.diagonal(point))
        inverse = scipy.linalg.cho_solve((self.root(point), True), np.eye(len(scale)), check_finite=False)
        S = self.S * scale[n:, None] / scale
        mixed = S @ inverse
        inner = mixed @ S.T
        cross = mixed[:, n:] ** 2
        hessian = np.empty((len(point),) * 2)
        hessian[0, 0] = (inverse[:n, :n] ** 2).sum()
        hessian[0, 1:] = hessian[1:, 0] = (inverse[n:, :n] ** 2).sum(axis=1) - (mixed[:, :n] ** 2).sum(axis=1)
        hessian[1:, 1:] = inverse[n:, n:] ** 2 - cross - cross.T + inner**2
        gradient = np.append(weight * point[0] - np.trace(inverse[:n, :n]), np.diag(inner) - np.diag(inverse)[n:])
        size = np.sqrt(positive_or_one(np.diag(hessian)))
        balanced = symmetric(hessian) / np.outer(size, size) + _RIDGE * np.eye(len(size))
        step = -np.linalg.solve(balanced, gradient / size) / size
        return step, float(-gradient @ step)

    def step_length(self, point: Array, weight: float, step: Array, decrement: float) -> float:
        """Halved until the barrier falls by a hundredth of what the slope promises. Zero if it never does."""
        value, length = self.barrier(point, weight), 1.0
        while length > _SHORTEST_STEP:
            if self.barrier(point * (1 + length * step), weight) < value - 0.01 * length * decrement:
                return length
            length /= 2
        return 0.0

    def feasible_start(self, spans: list[slice]) -> Array:
        """Going backwards, give each layer the multipliers that outweigh what the later ones ask of it."""
        n, point = self.n, np.zeros(1 + len(self.S))
        demand = self.output_gram.copy()
        for span in [*reversed(spans), None]:
            own = slice(0, n) if span is None else slice(n + span.start, n + span.stop)
            block = demand[own, own]
            sizes = np.maximum(np.diag(block), _LEAST_SHARE * np.diag(block).max() + _LEAST_SIZE)
            sizes = np.ones(n) if span is None else sizes
            chosen = 2 * sizes * max(np.linalg.eigvalsh(block / np.sqrt(np.outer(sizes, sizes)))[-1], _LEAST_DEMAND)
            if span is None:
                point[0] = chosen[0]
                break
            point[1:][span] = chosen
            earlier, rows = slice(0, own.start), self.S[span, : own.start]
            coupling = demand[own, earlier] / np.sqrt(chosen)[:, None]
            room = np.eye(len(chosen)) - block / np.sqrt(np.outer(chosen, chosen))
            demand = demand[earlier, earlier] + coupling.T @ np.linalg.solve(room, coupling) + (rows.T * chosen) @ rows
        return point


def sdp_bounds(network: Network, progress: Progress) -> Iterator[float]:
    """Ever smaller proved bounds, one for each Newton step, until the optimum or a cancel."""
    # A numerical failure ends the search, and leaves the bounds so far as they are.
    with contextlib.suppress(np.linalg.LinAlgError):
        yield from _barrier_method(*standard_form(network), progress)


def _barrier_method(S: Array, Y: Array, spans: list[slice], progress: Progress) -> Iterator[float]:
    if len(S) == 0 or not Y.any():
        yield float(np.linalg.norm(Y, 2)) * ROUNDING_MARGIN
        return
    program = _Program(S, Y)
    point = program.feasible_start(spans)
    if program.root(point) is None:
        return
    order, best = S.shape[1], np.inf
    weight = order / point[0]
    while not progress.cancelled:
        step, decrement = program.newton_step(point, weight)
        length = program.step_length(point, weight, step, decrement)
        point = point * (1 + length * step) if length else point
        if point[0] < best and program.verified(point):
            best = point[0]
        yield float(np.sqrt(best)) * ROUNDING_MARGIN
        if decrement < 1 or length == 0:
            # On the central path, rho is within order / weight of the optimum.
            if order / weight < _RELATIVE_GAP * point[0]:
                return
            weight *= 4
