"""The MPC problem, validated once."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from htmpc.arrays import Array, Mask, frozen, magnitude, positive_or_one
from htmpc.errors import InputError, require_choice, suggestion
from htmpc.limits import MAX_HORIZON, MAX_QP_ROWS, positive_number, whole_number
from htmpc.problems import fields, plant
from htmpc.problems.regulator import Regulator
from htmpc.problems.response import previous_input_range, signal_ranges
from htmpc.problems.scales import Interval, NearLimits, output_size, without_far_ends
from htmpc.problems.steady_state import NoSteadyState, SteadyMap, steady_state_gain, why_not_tracked

TERMINAL_RULES = ("riccati", "stage", "lyapunov")
RULES = 2
_NAME_FIELDS = ("name", "states", "inputs", "outputs", "tracked")


class Problem:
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
        given = {key: value for key, value in locals().items() if key != "self" and value is not None}
        self.name = fields.text("name", name)
        self.A, self.B, self.C = plant.plant_matrices(A, B, C)
        self.n_states: int = self.B.shape[0]
        self.n_inputs: int = self.B.shape[1]
        n, m = self.n_states, self.n_inputs
        self.states = fields.names("states", states, n, "x")
        self.inputs = fields.names("inputs", inputs, m, "u")
        outputs = self.states if outputs is None and C is None else outputs
        self.outputs = fields.names("outputs", outputs, len(self.C), "y")
        self.horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
        self.Q = fields.weight("Q", Q, n, "state")
        self.R = fields.weight("R", R, m, "input")
        self.R_rate = fields.weight("R_rate", 0 if R_rate is None else R_rate, m, "input")
        self.x_min, self.x_max = fields.interval("x", x_min, x_max, self.states, "state", finite=True)
        self.u_min, self.u_max = fields.interval("u", u_min, u_max, self.inputs, "input")
        self.du_min, self.du_max = fields.interval("du", du_min, du_max, self.inputs, "input")
        self.y_min, self.y_max = fields.interval("y", y_min, y_max, self.outputs, "output")
        self.state_scale = frozen(positive_or_one(magnitude(self.x_min, self.x_max)))
        self.state_width = frozen(np.where(self.x_min < self.x_max, self.x_max - self.x_min, 2 * self.state_scale))
        """The domain's width in each state. Where that is zero, the state's size stands in."""
        self.rules = RULES if rules is None else whole_number("rules", rules, 1, RULES)
        self._check_limits()
        self._set_sampling(sample_time, continuous)
        self._set_tracking(tracked, r_min, r_max)
        self._set_costs(P)
        self._set_steady_map()
        self._set_input_domain()
        self._set_penalty(y_penalty)
        self._given = {key: _plain(value) for key, value in given.items()}

    def _check_limits(self) -> None:
        for field, wrong in (("du_min", self.du_min > 0), ("du_max", self.du_max < 0)):
            if wrong.any():
                raise InputError(f"{field} must allow a change of zero, or the input can never rest.", field)
        if (self.x_min == self.x_max).all():
            raise InputError("x_min equals x_max, so the domain is a single point: widen it.", "x_max")
        self.rate_limited: Mask = (np.isfinite(self.du_min) | np.isfinite(self.du_max)) & (self.u_min < self.u_max)
        self._pinned: Mask = self.u_min == self.u_max
        self._frozen: Mask = (self.du_min == self.du_max) & ~self._pinned
        self.fixed_inputs: Mask = self._pinned | self._frozen
        """The inputs that cannot move: their bounds are equal, or both of their rate limits are zero."""
        self.output_limited: Mask = np.isfinite(self.y_min) | np.isfinite(self.y_max)
        has_rate_limit = np.isfinite(self.du_min).any() or np.isfinite(self.du_max).any()
        self.uses_previous_input = bool(self.R_rate.any() or has_rate_limit)
        rows = self.horizon * int(self.n_inputs + self.rate_limited.sum() + self.output_limited.sum())
        if rows > MAX_QP_ROWS:
            raise InputError(
                f"A horizon of {self.horizon} gives {rows:,} moves and limits, above the limit of "
                f"{MAX_QP_ROWS:,}: shorten it.",
                "horizon",
            )

    def _set_sampling(self, sample_time: float | None, continuous: bool) -> None:
        if not isinstance(continuous, bool | np.bool_):
            raise InputError(f"continuous must be true or false, not {continuous!r}.", "continuous")
        if continuous and sample_time is None:
            raise InputError("A continuous plant needs a sample_time.", "sample_time")
        self.continuous = bool(continuous)
        self.sample_time = 1.0 if sample_time is None else positive_number("sample_time", sample_time)
        self.Ad, self.Bd = self.A, self.B
        if continuous:
            self.Ad, self.Bd = plant.zero_order_hold(self.A, self.B, self.sample_time, self.state_scale)

    def _set_costs(self, P: ArrayLike | str) -> None:
        n, scale = self.n_states, self.state_scale
        input_scale = plant.balancing_input_scale(self.Bd, scale)
        self._constants: Array = np.zeros((0, n))
        if self.tracked:
            scaled = self.Ad * scale / scale[:, None], self.Bd * input_scale / scale[:, None]
            self._constants = plant.constant_states(*scaled)
        # The steady state takes up the constant states, so the departure from it has none.
        constant_part = self._constants.T @ self._constants * scale[:, None] / scale
        self.regulator = regulator = Regulator.build(
            self.Ad - self.Ad @ constant_part,
            self.Bd,
            self.Q,
            self.R,
            self.R_rate if self.uses_previous_input else None,
            scale,
            input_scale,
        )
        plant.require_stabilisable(regulator.A[:n, :n], regulator.B[:n], tracking=bool(self.tracked))
        if not isinstance(P, str):
            over_both = fields.numbers("P", P).shape == regulator.A.shape
            terminal = regulator.scaled_weight(fields.weight("P", P, len(regulator.A) if over_both else n, "state"))
        else:
            require_choice("P", P, TERMINAL_RULES)
            if P == "riccati":
                terminal = regulator.infinite_horizon_weight()
            else:
                terminal = regulator.scaled_weight(self.Q) if P == "stage" else regulator.open_loop_weight(n)
        self.P = frozen(regulator.unscaled_weight(terminal))
        """The terminal weight, over [x; u_prev] where the law takes u_prev."""
        steps = []
        for _ in range(self.horizon):
            gain, root, terminal = regulator.backward_step(terminal)
            steps.append((gain, root))
        self.riccati_steps = tuple(reversed(steps))
        self._cost_to_go = regulator.unscaled_weight(terminal)[:n, :n]

    def _set_tracking(self, tracked: Sequence[str] | None, r_min: Any, r_max: Any) -> None:
        self.tracked = () if tracked is None else fields.name_list("tracked", tracked)
        for output in self.tracked:
            if output not in self.outputs:
                raise InputError(
                    f"The tracked output {output!r} is not an output: {suggestion(output, self.outputs)}",
                    "tracked",
                )
        self.n_references = len(self.tracked)
        self.tracked_rows = tuple(self.outputs.index(output) for output in self.tracked)
        self.vector_size: int = self.n_states + self.n_references + self.n_inputs * self.uses_previous_input
        self.r_min = self.r_max = frozen([])
        if not self.tracked:
            if r_min is not None or r_max is not None:
                raise InputError("r_min and r_max need tracked outputs: name them.", "tracked")
            return
        self.r_min, self.r_max = fields.interval("r", r_min, r_max, self.tracked, "tracked output", finite=True)

    def _set_steady_map(self) -> None:
        fixed, none_fixed = self.fixed_inputs, np.zeros(self.n_inputs, dtype=bool)
        size = self.n_states + self.n_inputs
        self.steady_map = SteadyMap(np.zeros((size, self.vector_size)), np.zeros(size))
        self.counts_on_fixed_inputs = bool(self.tracked and fixed.any())
        """Whether the steady state asks something of an input that cannot move."""
        self.depends_on_rules = False
        if self.tracked:
            try:
                self.steady_map = self._steady_map(none_fixed)
            except NoSteadyState as error:
                raise InputError(why_not_tracked(error.tied, self.tracked, self.n_inputs), "tracked") from None
        if self.counts_on_fixed_inputs:
            # If the other inputs cannot hold the outputs alone, the problem stands, with a warning.
            with contextlib.suppress(NoSteadyState):
                around_fixed = self._steady_map(fixed)
                self.depends_on_rules = True
                if self.rules > 1:
                    self.steady_map, self.counts_on_fixed_inputs = around_fixed, False
        self.steady_state_gain = frozen(self.split(self.steady_map.gain)[1])
        """Takes r to [x_s; u_s]."""

    def _steady_map(self, fixed: Mask) -> SteadyMap:
        """Holds the tracked outputs at r, the constant states where they are, and the `fixed` inputs."""
        n, m, scaled = self.n_states, self.n_inputs, self.regulator
        unit = np.concatenate([self.state_scale, scaled.input_scale])
        constants = self._constants / self.state_scale
        held = scipy.linalg.block_diag(np.vstack([self.C[list(self.tracked_rows)], constants]), np.eye(m)[fixed])
        # The held values, as a matrix that acts on [p; 1].
        x, r, _ = (part.T for part in self.split(np.eye(self.vector_size + 1, self.vector_size)))
        values = np.vstack([r, constants @ x, self.fixed_moves[fixed[self.fixed_inputs]]])
        effort = self.R if self.R.any() else self.R_rate
        gain = steady_state_gain(
            self.Ad * self.state_scale / self.state_scale[:, None],
            scaled.B[:n],
            self._constants,
            held * unit,
            scaled.Q[:n, :n],
            effort * np.outer(scaled.input_scale, scaled.input_scale),
        )
        affine = gain * unit[:, None] @ values
        return SteadyMap(frozen(affine[:, :-1]), frozen(affine[:, -1]))

    def _set_input_domain(self) -> None:
        ranges = signal_ranges(self)
        self.state_reach = frozen(ranges.state_reach)
        """How far each state goes from its steady state: half the domain's width, or more in a transient."""
        near_u = without_far_ends(Interval(self.u_min, self.u_max), ranges.inputs)
        self.input_scale = frozen(np.where(near_u.bounded & ~self._pinned, near_u.width, ranges.inputs.width) / 2)
        previous = previous_input_range(self, near_u, ranges.inputs)
        near_du = without_far_ends(Interval(self.du_min, self.du_max), Interval(-previous.width, previous.width))
        self.near_limits = NearLimits(
            near_u, near_du, without_far_ends(Interval(self.y_min, self.y_max), ranges.outputs)
        )
        lower, upper = [self.x_min, self.r_min], [self.x_max, self.r_max]
        labels = [*self.states, *(f"{output} reference" for output in self.tracked)]
        if self.uses_previous_input:
            lower.append(previous.lower)
            upper.append(previous.upper)
            labels += [f"previous {name}" for name in self.inputs]
        self.domain_min, self.domain_max = frozen(np.concatenate(lower)), frozen(np.concatenate(upper))
        self.domain_scale = frozen(positive_or_one(magnitude(self.domain_min, self.domain_max)))
        self.vector_names = tuple(labels)
        nominal = np.clip(0, self.domain_min, self.domain_max)
        self.split(nominal)[1][:] = 0
        self._steady_at_zero = self.steady_map(nominal)

    def _set_penalty(self, y_penalty: ArrayLike | None) -> None:
        reach = np.abs(self.C) @ self.state_scale
        self.output_scale = frozen(output_size(self.near_limits.y, reach))
        if y_penalty is None:
            as_given = output_size(Interval(self.y_min, self.y_max), reach)
            self.depends_on_rules |= bool((as_given != self.output_scale).any())
            # Missing a limit by a tenth of its size costs as much in one step as a typical start does.
            typical = float(np.diag(self._cost_to_go) @ self.state_scale**2) / 3 or self.regulator.cost_scale
            y_penalty = typical / (0.1 * (self.output_scale if self.rules > 1 else as_given)) ** 2
        self.y_penalty = fields.vector("y_penalty", y_penalty, len(self.C), "output")
        if (self.y_penalty <= 0).any():
            raise InputError("y_penalty must be positive.", "y_penalty")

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
        if self.rules > 1 and self.depends_on_rules:
            digest.update(f"rules {self.rules}".encode())
        for array in arrays:
            digest.update(repr(array.shape).encode() + (array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()

    @property
    def has_input_bounds_only(self) -> bool:
        """True without rate or output limits."""
        return not (self.rate_limited.any() or self.output_limited.any())

    def split(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The x, r and u_prev parts of input vectors. A part that the law lacks is empty."""
        n, end = self.n_states, self.n_states + self.n_references
        return vectors[..., :n], vectors[..., n:end], vectors[..., end:]

    def contains(self, vectors: Array) -> Mask:
        """Whether each input vector is in the domain, to rounding."""
        slack = 1e-9 * self.domain_scale
        inside = (vectors >= self.domain_min - slack) & (vectors <= self.domain_max + slack)
        return np.asarray(inside.all(axis=-1))

    def steady_state(self, reference: ArrayLike) -> tuple[Array, Array]:
        """(x_s, u_s) for one reference, or for one in each row."""
        both = np.asarray(reference, dtype=float) @ self.steady_state_gain.T + self._steady_at_zero
        return both[..., : self.n_states], both[..., self.n_states :]

    def set_point(self, reference: ArrayLike | None = None) -> Array:
        """The input vector at rest at `reference`, by default the one in its range nearest zero."""
        r = np.clip(0, self.r_min, self.r_max) if reference is None else np.asarray(reference, dtype=float)
        x, u = self.steady_state(r)
        return np.concatenate([x, r, u] if self.uses_previous_input else [x, r], axis=-1)

    def rest_at(self, vectors: Array) -> Array:
        """The input vectors at rest that have the references, constant states and frozen inputs of `vectors`."""
        steady, n = self.steady_map(vectors), self.n_states
        parts = [steady[..., :n], self.split(vectors)[1], steady[..., n:]]
        return np.concatenate(parts if self.uses_previous_input else parts[:2], axis=-1)

    @property
    def fixed_moves(self) -> Array:
        """The moves of the `fixed_inputs`, as a matrix that acts on [p; 1]."""
        moves = np.zeros((self.n_inputs, self.vector_size + 1))
        if self.uses_previous_input:
            moves[self._frozen] = self.split(np.eye(self.vector_size + 1, self.vector_size))[2].T[self._frozen]
        moves[self._pinned, -1] = self.u_min[self._pinned]
        return moves[self.fixed_inputs]

    @cached_property
    def invariants(self) -> Array:
        """Rows c for which c @ p stays as it is in any closed loop: constant states and frozen inputs."""
        x, _, previous = (part.T for part in self.split(np.eye(self.vector_size)))
        held = previous[self._frozen] if self.uses_previous_input else previous
        return frozen(np.vstack([self._constants / self.state_scale @ x, held]))

    def move_limits(self, vectors: Array) -> tuple[Array, Array]:
        """The interval of first moves that the input and rate limits allow at each input vector."""
        previous = self.split(vectors)[2]
        if not self.uses_previous_input:
            zero = np.zeros((*vectors.shape[:-1], self.n_inputs))
            return zero + self.u_min, zero + self.u_max
        lower, upper = previous + self.du_min, previous + self.du_max
        return np.clip(lower, self.u_min, self.u_max), np.clip(upper, self.u_min, self.u_max)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Problem)
            and self.fingerprint == other.fingerprint
            and all(getattr(self, field) == getattr(other, field) for field in _NAME_FIELDS)
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.n_states} states, {self.n_inputs} inputs, N = {self.horizon}>"


def under_first_rules(problem: Problem) -> Problem:
    """The problem that these arguments meant in a file of format version 1."""
    return problem.replace(rules=1) if problem.depends_on_rules else problem


def _plain(value: Any) -> Any:
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str) else np.asarray(value).tolist()
