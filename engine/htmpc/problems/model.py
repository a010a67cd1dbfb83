"""What follows from the plant and the cost: the discrete model, its Riccati recursion and its steady states."""

import contextlib

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array, Mask, frozen, spectral_radius
from htmpc.errors import InputError, require_choice
from htmpc.problems import fields, plant
from htmpc.problems.layout import Layout
from htmpc.problems.regulator import Regulator
from htmpc.problems.specification import Specification
from htmpc.problems.steady_state import NoSteadyState, SteadyMap, steady_state_gain, why_not_tracked

TERMINAL_RULES = ("riccati", "stage", "lyapunov")
_UNSTABLE = 1 + 1e-6
"""A pole below this magnitude takes a million steps to show, and may be a rounded integrator."""


class DiscreteModel:
    """x+ = A x + B u, with the unconstrained optimum over the horizon."""

    def __init__(self, given: Specification, layout: Layout, P: ArrayLike | str) -> None:
        self._layout, scale = layout, given.state_scale
        self.A, self.B = given.A, given.B
        if given.continuous:
            self.A, self.B = plant.zero_order_hold(given.A, given.B, given.sample_time, scale)
        self.is_unstable = spectral_radius(self.A) > _UNSTABLE
        input_scale = plant.balancing_input_scale(self.B, scale)
        self._scaled_A = self.A * scale / scale[:, None]
        self._constants: Array = np.zeros((0, given.n_states))
        if given.tracked:
            self._constants = plant.constant_states(self._scaled_A, self.B * input_scale / scale[:, None])
        # The steady state takes up the constant states, so the departure from it has none.
        departure_A = self.A - self.A @ (self._constants.T @ self._constants * scale[:, None] / scale)
        R_rate = given.R_rate if given.uses_previous_input else None
        self.regulator = Regulator.build(departure_A, self.B, given.Q, given.R, R_rate, scale, input_scale)
        plant.require_stabilisable(*self.regulator.plant(given.n_states), tracking=bool(given.tracked))
        self._solve_backwards(given, self._terminal_weight(given, P))
        self._set_fixed_inputs(given)
        self._set_steady_map(given)

    def _terminal_weight(self, given: Specification, P: ArrayLike | str) -> Array:
        regulator, n = self.regulator, given.n_states
        if not isinstance(P, str):
            size = len(regulator.A) if fields.numbers("P", P).shape == regulator.A.shape else n
            return regulator.scaled_weight(fields.weight("P", P, size, "state"))
        require_choice("P", P, TERMINAL_RULES)
        if P == "riccati":
            return regulator.infinite_horizon_weight()
        return regulator.scaled_weight(given.Q) if P == "stage" else regulator.open_loop_weight(n)

    def _solve_backwards(self, given: Specification, terminal: Array) -> None:
        self.P = frozen(self.regulator.unscaled_weight(terminal))
        steps, weight = [], terminal
        for _ in range(given.horizon):
            gain, root, weight = self.regulator.backward_step(weight)
            steps.append((gain, root))
        self.riccati_steps = tuple(reversed(steps))
        self.first_gain = self.riccati_steps[0][0]
        """K in v = K s, the first move where no limit is active, in the regulator's scaled terms."""
        self.closed_loop = self.regulator.A + self.regulator.B @ self.first_gain
        self.cost_to_go = self.regulator.unscaled_weight(weight)[: given.n_states, : given.n_states]

    def _set_fixed_inputs(self, given: Specification) -> None:
        """An input is pinned by equal bounds, or frozen at u_prev by rate limits of zero."""
        pinned = given.u_min == given.u_max
        is_frozen = (given.du_min == given.du_max) & ~pinned
        self.fixed_inputs: Mask = pinned | is_frozen
        moves = np.zeros((given.n_inputs, self._layout.size + 1))
        moves[is_frozen] = self._layout.selector("u_prev")[np.flatnonzero(is_frozen)]
        moves[pinned, -1] = given.u_min[pinned]
        self.fixed_moves = moves[self.fixed_inputs]
        """Takes [p; 1] to the moves of the `fixed_inputs`."""
        self._constant_values = self._constants / given.state_scale @ self._layout.selector("x")
        self.invariants = frozen(np.vstack([self._constant_values, moves[is_frozen]])[:, :-1])
        """Rows c for which c @ p stays as it is in any closed loop: constant states and frozen inputs."""

    def _set_steady_map(self, given: Specification) -> None:
        size = given.n_states + given.n_inputs
        self.steady_map = SteadyMap(np.zeros((size, self._layout.size)), np.zeros(size))
        self.counts_on_fixed_inputs = bool(given.tracked and self.fixed_inputs.any())
        """Whether the steady state asks something of an input that cannot move."""
        self.depends_on_rules = False
        if given.tracked:
            try:
                self.steady_map = self._steady_map(given, np.zeros(given.n_inputs, dtype=bool))
            except NoSteadyState as error:
                raise InputError(why_not_tracked(error.tied, given.tracked, given.n_inputs), "tracked") from None
        if self.counts_on_fixed_inputs:
            # If the other inputs cannot hold the outputs alone, the problem stands, with a warning.
            with contextlib.suppress(NoSteadyState):
                around_fixed = self._steady_map(given, self.fixed_inputs)
                self.depends_on_rules = True
                if given.rules > 1:
                    self.steady_map, self.counts_on_fixed_inputs = around_fixed, False

    def _steady_map(self, given: Specification, fixed: Mask) -> SteadyMap:
        """Holds the tracked outputs at r, the constant states where they are, and the `fixed` inputs."""
        n, scaled = given.n_states, self.regulator
        unit = np.concatenate([given.state_scale, scaled.input_scale])
        held_states = np.vstack([given.C[list(given.tracked_rows)], self._constants / given.state_scale])
        held = scipy.linalg.block_diag(held_states, np.eye(given.n_inputs)[fixed]) * unit
        values = [self._layout.selector("r"), self._constant_values, self.fixed_moves[fixed[self.fixed_inputs]]]
        effort = (given.R if given.R.any() else given.R_rate) * np.outer(scaled.input_scale, scaled.input_scale)
        gain = steady_state_gain(self._scaled_A, scaled.B[:n], self._constants, held, scaled.Q[:n, :n], effort)
        affine = gain * unit[:, None] @ np.vstack(values)
        return SteadyMap(frozen(affine[:, :-1]), frozen(affine[:, -1]))

    def steady_state(self, vectors: Array) -> tuple[Array, Array]:
        """x_s and u_s for each input vector."""
        both, n = self.steady_map(vectors), len(self.A)
        return both[..., :n], both[..., n:]

    def rest_at(self, vectors: Array) -> Array:
        """The input vectors at rest that have the references, constant states and frozen inputs of `vectors`."""
        return self._layout.feed(vectors.copy(), *self.steady_state(vectors))
