"""The steady state at which the tracked outputs equal the reference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from htmpc.arrays import Array, positive_or_one
from htmpc.errors import InputError


def steady_state_map(A: Array, B: Array, C: Array, Q: Array, R: Array, names: Sequence[str]) -> Array:
    """The matrix that takes r to [x_s; u_s], for a scaled plant.

    Where there is a choice it takes the least u'Ru, then the least x'Qx, then the least norm.
    """
    n, m = B.shape
    equations = np.block([[A - np.eye(n), B], [C, np.zeros((len(C), m))]])
    norms = positive_or_one(np.linalg.norm(equations, axis=1))[:, None]
    equations = equations / norms
    targets = np.vstack([np.zeros((n, len(C))), np.eye(len(C))]) / norms
    left, sizes, right = np.linalg.svd(equations)
    rank = int((sizes > 1e-11 * sizes[0]).sum())
    tied = np.abs(left[n:, rank:]).max(axis=1, initial=0.0) > 1e-7
    if tied.any():
        raise InputError(_why_not([name for name, bad in zip(names, tied) if bad], len(C), m), "tracked")
    solution = right[:rank].T @ (left[:, :rank].T @ targets / sizes[:rank, None])
    freedom = right[rank:].T
    no_x, no_u = np.zeros((n, n)), np.zeros((m, m))
    for blocks in ((no_x, R), (Q, no_u), (np.eye(n), np.eye(m))):
        weight = scipy.linalg.block_diag(*blocks)
        values, vectors = np.linalg.eigh(freedom.T @ weight @ freedom)
        decided = values > 1e-12 * np.abs(weight).max()
        directions = freedom @ vectors[:, decided]
        solution = solution - directions @ (directions.T @ weight @ solution / values[decided, None])
        freedom = freedom @ vectors[:, ~decided]
    return solution


def _why_not(tied: list[str], n_tracked: int, n_inputs: int) -> str:
    listed = ", ".join(map(repr, tied))
    if len(tied) == 1:
        return f"The output {listed} cannot be tracked: it is zero in every steady state of the plant."
    reason = "in every steady state of the plant some combination of them is zero"
    if n_tracked > n_inputs:
        reason += f", as {n_inputs} input(s) cannot set {n_tracked} outputs"
    return f"The tracked outputs {listed} cannot be held independently: {reason}."
