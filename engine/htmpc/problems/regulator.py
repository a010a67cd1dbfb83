"""The unconstrained problem in scaled deviations from the steady state, and its Riccati equations."""

import contextlib
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, positive_or_one, spectral_radius, symmetric
from htmpc.errors import InputError
from htmpc.problems.plant import RANK_TOLERANCE

_SINGULAR = 1e-13
"""With a unit diagonal, an eigenvalue this small leaves the gain under three digits."""
_CONVERGED, _SLOWLY_CONVERGED = 1e-11, 1e-9
"""The relative change of P in one step that ends the iteration: at first, and once it has proved slow."""
_QUICK_STEPS, _MOST_STEPS = 100, 20_000


@dataclass(frozen=True)
class Regulator:
    """s+ = A s + B v with the stage cost s'Qs + 2 s'Sv + v'Rv.

    s is x - x_s, followed by u_prev - u_s where the law needs it, divided by `state_scale`.
    v is u - u_s divided by `input_scale`. The user's cost is `cost_scale` times this one.
    """

    A: Array
    B: Array
    Q: Array
    S: Array
    R: Array
    state_scale: Array
    input_scale: Array
    cost_scale: float

    @classmethod
    def build(cls, A: Array, B: Array, Q: Array, R: Array, R_rate: Array | None, x: Array, u: Array) -> Self:
        """From the plant and weights in the user's units, with the scales `x` and `u` of states and inputs."""
        n, m = B.shape
        S = np.zeros((n, m))
        if R_rate is not None:
            A, B = scipy.linalg.block_diag(A, np.zeros((m, m))), np.vstack([B, np.eye(m)])
            Q, S, R = scipy.linalg.block_diag(Q, R_rate), np.vstack([S, -R_rate]), R + R_rate
            x = np.concatenate([x, u])
        Q, S, R = Q * np.outer(x, x), S * np.outer(x, u), R * np.outer(u, u)
        cost = float(max(np.abs(Q).max(), np.abs(R).max())) or 1.0
        return cls(A * x / x[:, None], B * u / x[:, None], Q / cost, S / cost, R / cost, x, u, cost)

    def plant(self, n_states: int) -> tuple[Array, Array]:
        """A and B without the states that hold u_prev."""
        return self.A[:n_states, :n_states], self.B[:n_states]

    def scaled_weight(self, P: Array) -> Array:
        padded = np.zeros_like(self.A)
        padded[: len(P), : len(P)] = P
        return padded * np.outer(self.state_scale, self.state_scale) / self.cost_scale

    def unscaled_weight(self, P: Array) -> Array:
        return P * self.cost_scale / np.outer(self.state_scale, self.state_scale)

    def backward_step(self, P: Array) -> tuple[Array, Array, Array]:
        """One Riccati step. Gives K, the Cholesky factor of H, and the earlier P.

        H = R + B'PB,   K = -H^-1 (B'PA + S'),   P- = Q + SK + K'S' + K'RK + (A + BK)'P(A + BK)
        """
        hessian = symmetric(self.R + self.B.T @ P @ self.B)
        root = np.sqrt(positive_or_one(np.diag(hessian)))
        if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian / np.outer(root, root))[0] < _SINGULAR:
            advice = "give every input a positive weight in R"
            raise InputError(f"The QP's Hessian H is singular, so the best move is not unique: {advice}.", "R")
        K = -np.linalg.solve(hessian, self.B.T @ P @ self.A + self.S.T)
        closed = self.A + self.B @ K
        cross = self.S @ K
        earlier = self.Q + cross + cross.T + K.T @ self.R @ K + closed.T @ P @ closed
        return K, np.linalg.cholesky(hessian), symmetric(earlier)

    def infinite_horizon_weight(self) -> Array:
        """The P with P- = P in `backward_step`, which is the discrete algebraic Riccati equation."""
        P = self.Q
        with warnings.catch_warnings(), contextlib.suppress(np.linalg.LinAlgError, ValueError):
            warnings.simplefilter("ignore")
            P = symmetric(scipy.linalg.solve_discrete_are(self.A, self.B, self.Q, self.R, s=self.S))
        # Iterating checks SciPy's answer, and finds the cost where Q ignores a mode on the unit circle.
        for step in range(_MOST_STEPS):
            earlier = self.backward_step(P)[2]
            tolerance = _CONVERGED if step < _QUICK_STEPS else _SLOWLY_CONVERGED
            if np.abs(earlier - P).max() <= tolerance * np.abs(P).max():
                return earlier
            P = earlier
        advice = "weight every state, or give P"
        raise InputError(f'P = "riccati" has no accurate solution for this plant and Q: {advice}.', "P")

    def open_loop_weight(self, n_states: int) -> Array:
        """The P with P = A'PA + Q, which is the cost of coasting for ever."""
        A = self.A[:n_states, :n_states]
        if spectral_radius(A) >= 1 - RANK_TOLERANCE:
            raise InputError('P = "lyapunov" needs a stable plant: use "riccati" for this one.', "P")
        P = np.zeros_like(self.A)
        P[:n_states, :n_states] = scipy.linalg.solve_discrete_lyapunov(A.T, self.Q[:n_states, :n_states])
        return symmetric(P)
