"""The whole loop around the set point, where it is linear: its poles, its margins and its answer to sensor noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
import scipy.linalg
from numpy.typing import NDArray

from htmpc.closed_loop.equilibria import find_equilibrium
from htmpc.common.arrays import Array, quadratic, spectral_radius, symmetric
from htmpc.common.tolerances import ON_THE_UNIT_CIRCLE
from htmpc.networks.linearise import piece_at
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem
from htmpc.problems.kalman import LinearLoop
from htmpc.problems.plant import reachable_basis
from htmpc.qp.parametric import RATE_ROW, parametric_qp

_FREQUENCIES = np.geomspace(1e-6, np.pi, 500)
"""In radians a step. The angles of the poles are added, so that no resonance falls between two."""
_SET_POINTS = 500
_CLEARANCE = 1e-3
"""Of half the range that a limit allows."""
_NO_GAIN, _ANY_GAIN = 1e-4, 1e4
_UNREACHED = 1e-9
"""Of the noise's own size. It is the rounding of a constant state, which no noise moves."""
_TAIL = 1e-6
_MOST_TERMS = 50_000


@dataclass(frozen=True)
class WholeLoop:
    """The model, the estimator and the network in closed loop, at a set point that is clear of the limits.

    All but the estimate's errors is of the linear loop there, and holds while no limit becomes active. Margins are for
    one input at a time. For an unstable loop, all that follows `poles` but those errors is empty.

    Attributes
    ----------
    fingerprint : str
        That of the estimator, for which alone this holds.
    poles : tuple of (float, float)
        The real and imaginary part of each pole: the law's, and then the filter's.
    least_gain, most_gain : tuple of float, length n_inputs
        The loop is stable while the plant's gain is between these multiples of the model's.
    delay : tuple of float, length n_inputs
        The extra dead time that makes it unstable, in the unit of the sample time.
    noise_rms, noise_peak : tuple of float, length n_inputs
        The move's standard deviation under the problem's `measurement_noise`, and its largest change under any errors
        within plus or minus that.
    estimate_error : float
        A proved bound on the 2-norm of the change that such errors make to the estimate, at any state, while no
        measurement is dropped.
    entry_errors : tuple of float, length vector_size
        The same bound for each entry of the input vector.
    """

    fingerprint: str
    poles: tuple[tuple[float, ...], ...]
    least_gain: tuple[float, ...]
    most_gain: tuple[float, ...]
    delay: tuple[float, ...]
    noise_rms: tuple[float, ...]
    noise_peak: tuple[float, ...]
    estimate_error: float
    entry_errors: tuple[float, ...] = ()

    @property
    def radius(self) -> float:
        """The magnitude of the largest pole."""
        return float(np.linalg.norm(self.poles, axis=1).max())


def whole_loop(network: Network, problem: Problem) -> WholeLoop | None:
    """None if there is no estimator, no set point that is clear of the limits, or no equilibrium near that."""
    set_point = _clear_set_point(problem) if problem.has_estimator else None
    local = None if set_point is None else find_equilibrium(network, problem, set_point)
    if local is None:
        return None
    estimator, levels = problem.estimator, problem.measurement_noise
    # The error of the estimate does not depend on the moves, so the two sets of poles stay apart.
    poles = np.concatenate([local.poles, np.linalg.eigvals(estimator.error_step)])
    to_units = np.diag(problem.domain_scale[estimator.places])
    errors = peak_response(estimator.error_step, estimator.noise_to_error * levels, to_units)
    figures: list[tuple[float, ...]] = [()] * 5
    if np.abs(poles).max() <= 1 + ON_THE_UNIT_CIRCLE:
        loop = estimator.linear_loop(piece_at(network, local.vector).gain)
        least, most, steps = _margins(loop)
        figures = [tuple(one.tolist()) for one in (least, most, steps * problem.sample_time, *_noise(loop, levels))]
    pairs = tuple((float(pole.real), float(pole.imag)) for pole in poles)
    least_gain, most_gain, delay, rms, peak = figures
    by_entry = np.bincount(estimator.places, errors, problem.vector_size)
    bounds = float(np.linalg.norm(errors)), tuple(by_entry.tolist())
    return WholeLoop(estimator.fingerprint, pairs, least_gain, most_gain, delay, rms, peak, *bounds)


def _clear_set_point(problem: Problem) -> Array | None:
    """The nominal one if it will do. On a limit the law is flat, and the loop would seem to bear anything."""
    layout = problem.layout
    others = np.random.default_rng(0).uniform(*layout.domain, (_SET_POINTS, layout.size))
    points = problem.model.rest_at(np.vstack([layout.nominal, layout.domain.middle, others]))
    qp = parametric_qp(problem)
    # An input that may change one way only rests on its rate limit.
    rows, levels = qp.unconstrained(points), qp.kind != RATE_ROW
    clear = ((rows > qp.lower + _CLEARANCE) & (rows < qp.upper - _CLEARANCE))[:, levels].all(axis=1)
    return points[clear.argmax()] if clear.any() else None


def _margins(loop: LinearLoop) -> Array:
    """With u = T w for a load w, a plant whose input is k times the move has a pole where k = 1 + 1 / T.

    That k is a gain where T is real, and a delay exp(-j angle steps) where the real part of T is -1/2.
    """
    triangle, basis = scipy.linalg.schur(loop.A, output="complex")
    into, out_of, poles = basis.conj().T @ loop.from_load, loop.to_move @ basis, np.diag(triangle)

    def transfer(angle: float, inputs: slice = slice(None)) -> NDArray[np.complex128]:
        shifted = np.exp(1j * angle) * np.eye(len(poles)) - triangle
        return np.asarray(
            (out_of[inputs].T * scipy.linalg.solve_triangular(shifted, into[:, inputs], check_finite=False)).sum(axis=0)
        )

    near_poles = np.abs(np.angle(poles)) + np.outer([-1, 0, 1], np.abs(1 - np.abs(poles)))
    angles = np.unique(np.concatenate([_FREQUENCIES, near_poles.ravel().clip(_FREQUENCIES[0], np.pi)]))
    responses, margins = np.array([transfer(angle) for angle in angles]), []
    for index, sampled in enumerate(responses.T):

        def own(angle: float, inputs: slice = slice(index, index + 1)) -> complex:
            return complex(transfer(angle, inputs)[0])

        real = [sampled[0], sampled[-1], *map(own, _roots(lambda angle: own(angle).imag, angles, sampled.imag))]
        gains = [1 + 1 / value.real for value in real if abs(value.real) > 1 / _ANY_GAIN]
        crossovers = _roots(lambda angle: own(angle).real + 0.5, angles, sampled.real + 0.5)
        delays = [-np.angle(1 + 1 / own(angle)) % (2 * np.pi) / angle for angle in crossovers]
        least = max((gain for gain in gains if _NO_GAIN < gain < 1), default=0.0)
        margins.append((least, min((gain for gain in gains if gain > 1), default=np.inf), min(delays, default=np.inf)))
    return np.array(margins).T


def _roots(function: Callable[[float], float], points: Array, values: Array) -> Iterator[float]:
    for index in np.flatnonzero(values[:-1] * values[1:] < 0):
        low, high = points[index : index + 2]
        if function(low) * function(high) < 0:
            yield float(scipy.optimize.brentq(function, low, high))


def _noise(loop: LinearLoop, levels: Array) -> tuple[Array, Array]:
    A, B, C, D = loop.A, loop.from_noise * levels, loop.to_move, loop.noise_to_move * levels
    if spectral_radius(A) >= 1 - ON_THE_UNIT_CIRCLE:
        reached = reachable_basis(A, B, _UNREACHED * np.abs(B).max())
        A, B, C = reached.T @ A @ reached, reached.T @ B, C @ reached
    if spectral_radius(A) >= 1 - ON_THE_UNIT_CIRCLE:
        return np.full(len(C), np.inf), np.full(len(C), np.inf)
    variance = quadratic(C, scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)) + (D**2).sum(axis=1)
    return np.sqrt(np.maximum(variance, 0)), peak_response(A, B, C) + np.abs(D).sum(axis=1)


def peak_response(A: Array, B: Array, C: Array) -> Array:
    """An upper bound on the sum of |C A^k B| over k and over the columns, which is the largest output for unit inputs.

    If P - A'PA >= I / 2, the P-norm shrinks by g = sqrt(1 - 1 / (2 |P|)) a step. So the terms that are left once B has
    become X add up to at most |c|_(P^-1) |X|_P / (1 - g) for a row c of C.
    """
    P = symmetric(scipy.linalg.solve_discrete_lyapunov(A.T, np.eye(len(A))))
    sizes = np.linalg.eigvalsh(P)
    if sizes[0] <= 0 or np.linalg.eigvalsh(symmetric(P - A.T @ P @ A))[0] < 0.5:
        return np.full(len(C), np.inf)
    # 1 / (1 - g) is at most 4 |P|.
    reach, total = 4 * sizes[-1] * np.sqrt(quadratic(C, np.linalg.inv(P))), np.zeros(len(C))
    for term in range(_MOST_TERMS):
        if term % 50 == 0 and (reach * np.sqrt(quadratic(B.T, P)).sum() <= _TAIL * total).all():
            break
        total, B = total + np.abs(C @ B).sum(axis=1), A @ B
    return np.asarray(total * (1 + _TAIL) + reach * np.sqrt(quadratic(B.T, P)).sum())
