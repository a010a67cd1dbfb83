"""What the user gave, checked and brought to full size. Nothing here is solved for."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from htmpc.common.arrays import Mask, frozen, magnitude, positive_or_one
from htmpc.common.limits import MAX_HORIZON, MAX_QP_ROWS, positive_number, whole_number
from htmpc.errors import InputError, suggestion
from htmpc.problems import fields, plant

RULES = 2


class Specification:
    """Takes every argument of `Problem` by name, and keeps each as an attribute. P and y_penalty need the model."""

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        given = SimpleNamespace(**arguments)
        self.name = fields.text("name", given.name)
        self.A, self.B, self.C = plant.plant_matrices(given.A, given.B, given.C)
        n, m = self.B.shape
        self.n_states: int = n
        self.n_inputs: int = m
        self.states = fields.names("states", given.states, n, "x")
        self.inputs = fields.names("inputs", given.inputs, m, "u")
        outputs = self.states if given.outputs is None and given.C is None else given.outputs
        self.outputs = fields.names("outputs", outputs, len(self.C), "y")
        self.horizon = whole_number("horizon", given.horizon, 1, MAX_HORIZON)
        self.Q = fields.weight("Q", given.Q, n, "state")
        self.R = fields.weight("R", given.R, m, "input")
        self.R_rate = fields.weight("R_rate", 0 if given.R_rate is None else given.R_rate, m, "input")
        self.x_min, self.x_max = fields.interval("x", given.x_min, given.x_max, self.states, "state", finite=True)
        self.u_min, self.u_max = fields.interval("u", given.u_min, given.u_max, self.inputs, "input")
        self.du_min, self.du_max = fields.interval("du", given.du_min, given.du_max, self.inputs, "input")
        self.y_min, self.y_max = fields.interval("y", given.y_min, given.y_max, self.outputs, "output")
        self.state_scale = frozen(positive_or_one(magnitude(self.x_min, self.x_max)))
        self.state_width = frozen(np.where(self.x_min < self.x_max, self.x_max - self.x_min, 2 * self.state_scale))
        self.rules = RULES if given.rules is None else whole_number("rules", given.rules, 1, RULES)
        self._check_limits()
        self._set_sampling(given.sample_time, given.continuous)
        self._set_tracking(given.tracked, given.r_min, given.r_max)

    def _check_limits(self) -> None:
        for field, wrong in (("du_min", self.du_min > 0), ("du_max", self.du_max < 0)):
            if wrong.any():
                raise InputError(f"{field} must allow a change of zero, or the input can never rest.", field)
        if (self.x_min == self.x_max).all():
            raise InputError("x_min equals x_max, so the domain is a single point: widen it.", "x_max")
        has_rate_limit = np.isfinite(self.du_min) | np.isfinite(self.du_max)
        self.rate_limited: Mask = has_rate_limit & (self.u_min < self.u_max)
        self.output_limited: Mask = np.isfinite(self.y_min) | np.isfinite(self.y_max)
        self.has_input_bounds_only = not (self.rate_limited.any() or self.output_limited.any())
        self.uses_previous_input = bool(self.R_rate.any() or has_rate_limit.any())
        rows = self.horizon * int(self.n_inputs + self.rate_limited.sum() + self.output_limited.sum())
        if rows > MAX_QP_ROWS:
            excess = f"{rows:,} moves and limits, above the limit of {MAX_QP_ROWS:,}"
            raise InputError(f"A horizon of {self.horizon} gives {excess}: shorten it.", "horizon")

    def _set_sampling(self, sample_time: float | None, continuous: bool) -> None:
        if not isinstance(continuous, bool | np.bool_):
            raise InputError(f"continuous must be true or false, not {continuous!r}.", "continuous")
        if continuous and sample_time is None:
            raise InputError("A continuous plant needs a sample_time.", "sample_time")
        self.continuous = bool(continuous)
        self.sample_time = 1.0 if sample_time is None else positive_number("sample_time", sample_time)

    def _set_tracking(self, tracked: Sequence[str] | None, r_min: Any, r_max: Any) -> None:
        self.tracked = () if tracked is None else fields.name_list("tracked", tracked)
        for output in self.tracked:
            if output not in self.outputs:
                hint = suggestion(output, self.outputs)
                raise InputError(f"The tracked output {output!r} is not an output: {hint}", "tracked")
        self.n_references = len(self.tracked)
        self.tracked_rows = tuple(self.outputs.index(output) for output in self.tracked)
        self.r_min = self.r_max = frozen([])
        if self.tracked:
            self.r_min, self.r_max = fields.interval("r", r_min, r_max, self.tracked, "tracked output", finite=True)
        elif r_min is not None or r_max is not None:
            raise InputError("r_min and r_max need tracked outputs: name them.", "tracked")
