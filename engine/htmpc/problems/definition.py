"""`Problem`: the public face of a specification, its layout, its model and its scales."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array, Mask, frozen, magnitude, positive_or_one
from htmpc.common.limits import positive_number
from htmpc.common.tolerances import ROUNDING
from htmpc.problems import fields
from htmpc.problems.layout import Layout, parts_of
from htmpc.problems.model import DiscreteModel
from htmpc.problems.scales import Scales
from htmpc.problems.specification import Specification

_NAME_FIELDS = ("name", "states", "inputs", "outputs", "tracked")


class Problem(Specification):
    """A linear MPC problem. Immutable: `replace` makes a changed copy.

    The plant is x+ = A x + B u with outputs y = C x, or dx/dt = A x + B u held over `sample_time`
    if `continuous`. `Ad` and `Bd` are the discrete matrices either way. The cost is half of

        sum over t < horizon of  |x_t - x_s|_Q^2 + |u_t - u_s|_R^2 + |u_t - u_(t-1)|_R_rate^2
        + |x_N - x_s|_P^2 + y_penalty * (violation of the output limits at t = 1..horizon)^2,

    where (x_s, u_s) holds the `tracked` outputs at the reference r, and is zero without tracking.
    A weight is a scalar, a diagonal or a matrix. P may also be "riccati", "stage" or "lyapunov".
    A bound is a scalar or a vector, and may be infinite. `x_min` and `x_max` are not limits:
    they are the box of states on which networks are trained and certified.

    The law's input vector is [x; r; u_prev]. r is there only with `tracked`, and u_prev only
    with a rate weight or a rate limit.

    `rules` = 1 keeps the law of a design that was stored in format version 1: a far output limit
    counts in the default `y_penalty`, and (x_s, u_s) may count on an input that cannot move.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        horizon: int,
        *,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        P: ArrayLike | str = "riccati",
        sample_time: float | None = None,
        continuous: bool = False,
        C: ArrayLike | None = None,
        R_rate: ArrayLike | None = None,
        du_min: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        y_penalty: ArrayLike | None = None,
        tracked: Sequence[str] | None = None,
        r_min: ArrayLike | None = None,
        r_max: ArrayLike | None = None,
        name: str = "Untitled",
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        rules: int | None = None,
    ) -> None:
        arguments = {key: value for key, value in locals().items() if key != "self"}
        Specification.__init__(self, arguments)
        layout = Layout(parts_of(self))
        self.model = model = DiscreteModel(self, layout, P)
        self.scales = scales = Scales(self, layout, model, y_penalty)
        self.layout = layout = layout.with_range("u_prev", scales.previous_input)

        self.Ad, self.Bd, self.P = model.A, model.B, model.P
        self.regulator, self.riccati_steps = model.regulator, model.riccati_steps
        self.steady_state_gain = frozen(layout.part(model.steady_map.gain, "r"))
        self.input_scale, self.output_scale = scales.input, scales.output
        self.near_limits, self.y_penalty = scales.near_limits, scales.y_penalty
        self.vector_size, self.vector_names = layout.size, layout.labels
        self.domain_min, self.domain_max = layout.domain
        self.domain_scale = frozen(positive_or_one(magnitude(*layout.domain)))
        self._given = {key: _plain(value) for key, value in arguments.items() if value is not None}

    def __setattr__(self, key: str, value: object) -> None:
        if "_given" in self.__dict__:
            raise AttributeError(f"A Problem cannot be changed: use problem.replace({key}=...).")
        super().__setattr__(key, value)

    def to_dict(self) -> dict[str, Any]:
        """The arguments as they were given, in plain lists and numbers: `Problem(**it)` is this problem."""
        return {key: _plain(value) for key, value in self._given.items()}

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed. `None` restores an argument's default."""
        merged = self.to_dict() | changes
        return Problem(**{key: value for key, value in merged.items() if value is not None})

    def widened(self, factor: float) -> Problem:
        """A copy whose state domain is stretched about its middle."""
        middle, half = (self.x_min + self.x_max) / 2, (self.x_max - self.x_min) / 2
        half = half * positive_number("The widening factor", factor)
        return self.replace(x_min=middle - half, x_max=middle + half)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for problems that differ only in names or in how the same numbers were written."""
        digest = hashlib.sha256(repr((self.horizon, self.sample_time, self.continuous, self.tracked_rows)).encode())
        # Only what was given goes in, because computed matrices differ in the last bit between machines.
        terminal = self._given["P"]
        arrays = [self.A, self.B, self.C, self.Q, self.R, self.R_rate, self.x_min, self.x_max, self.u_min]
        arrays += [self.u_max, self.du_min, self.du_max, self.y_min, self.y_max, self.r_min, self.r_max]
        arrays.append(self.y_penalty if "y_penalty" in self._given else np.zeros(0))
        if isinstance(terminal, str):
            digest.update(terminal.encode())
        else:
            size = len(self.P) if np.shape(terminal) == self.P.shape else self.n_states
            arrays.append(fields.weight("P", terminal, size, "state"))
        if self.rules > 1 and self.scales.depends_on_rules:
            digest.update(f"rules {self.rules}".encode())
        for array in arrays:
            digest.update(repr(array.shape).encode() + (array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    def split(self, vectors: Array) -> tuple[Array, Array, Array]:
        return self.layout.part(vectors, "x"), self.layout.part(vectors, "r"), self.layout.part(vectors, "u_prev")

    def contains(self, vectors: Array) -> Mask:
        slack = ROUNDING * self.domain_scale
        inside = (vectors >= self.domain_min - slack) & (vectors <= self.domain_max + slack)
        return np.asarray(inside.all(axis=-1))

    def steady_state(self, reference: ArrayLike) -> tuple[Array, Array]:
        at_zero = self.layout.nominal.copy()
        self.layout.part(at_zero, "r")[:] = 0
        both = np.asarray(reference, dtype=float) @ self.steady_state_gain.T + self.model.steady_map(at_zero)
        return both[..., : self.n_states], both[..., self.n_states :]

    def set_point(self, reference: ArrayLike | None = None) -> Array:
        r = self.layout.part(self.layout.nominal, "r") if reference is None else np.asarray(reference, dtype=float)
        vectors = np.tile(self.layout.nominal, (*r.shape[:-1], 1))
        self.layout.part(vectors, "r")[:] = r
        return self.layout.feed(vectors, *self.steady_state(r))

    def move_limits(self, vectors: Array) -> tuple[Array, Array]:
        if not self.uses_previous_input:
            zero = np.zeros((*vectors.shape[:-1], self.n_inputs))
            return zero + self.u_min, zero + self.u_max
        previous = self.layout.part(vectors, "u_prev")
        lower, upper = previous + self.du_min, previous + self.du_max
        return np.clip(lower, self.u_min, self.u_max), np.clip(upper, self.u_min, self.u_max)

    def error_scale(self, moves: Array) -> Array:
        near, seen = self.near_limits.u, np.fmax.reduce(moves) - np.fmin.reduce(moves)
        # An input that hardly moves has only rounding to show for a range.
        seen = np.where(seen > ROUNDING * self.input_scale, seen, self.input_scale)
        return np.where(near.bounded & (near.width > 0), near.width, seen)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Problem) or self.fingerprint != other.fingerprint:
            return False
        return all(getattr(self, field) == getattr(other, field) for field in _NAME_FIELDS)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.n_states} states, {self.n_inputs} inputs, N = {self.horizon}>"


def under_first_rules(problem: Problem) -> Problem:
    """The problem that these arguments meant in a file of format version 1."""
    return problem.replace(rules=1) if problem.scales.depends_on_rules else problem


def _plain(value: Any) -> Any:
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str) else np.asarray(value).tolist()
