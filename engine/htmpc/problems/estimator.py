"""A controller's signals and memory, and the matrices from which its program is built.

The controller's memory is [last move; last input vector], in departures from the operating point. An update predicts
the vector from those, puts in the references and the measured disturbances, and corrects it with the measurements.
Without an estimator the whole state and all disturbances are put in, and nothing is corrected.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from htmpc.common.arrays import Array, frozen
from htmpc.common.tolerances import INPUT_HEADROOM
from htmpc.problems.kalman import KalmanFilter
from htmpc.problems.layout import Layout
from htmpc.problems.model import DiscreteModel
from htmpc.problems.scales import Scales
from htmpc.problems.specification import NOISE_LEVELS, Specification


class Estimator(KalmanFilter):
    """The signals are the measured outputs, and then the entries `given_places` of the input vector."""

    def __init__(
        self, given: Specification, layout: Layout, model: DiscreteModel, scales: Scales, tuning: Mapping[str, Any]
    ) -> None:
        super().__init__(given, layout, model, scales, tuning)
        rows = list(given.measured_rows)
        self._set_signals(rows)
        self.memory_size = given.n_inputs + layout.size
        self.limit = INPUT_HEADROOM * float(layout.magnitude.max())
        self.resting = self._resting()
        # Only what was given goes in, because computed matrices differ in the last bit between machines.
        numbers = [None if tuning[key] is None else getattr(self, key).tolist() for key in (*NOISE_LEVELS, "gain")]
        named = [] if tuning["estimated_disturbances"] is None else [given.integrators.declared]
        described = (rows, self.given_places, given.integral_action, numbers, *named)
        self.fingerprint = hashlib.sha256(repr(described).encode()).hexdigest()

    def _set_signals(self, rows: list[int]) -> None:
        given, layout = self._given, self._layout
        told = given.measured_disturbances if given.has_estimator else given.disturbances
        self.told = [given.disturbances.index(name) for name in told]
        """The declared disturbances that are among the signals."""
        state = [] if given.has_estimator else layout.loop_state[: given.n_states]
        now, *later = layout.references.tolist()
        self.given_places = places = [
            *state,
            *now,
            *(layout.disturbances[index] for index in self.told),
            *(place for step in later for place in step),
        ]
        self.signal_names = (*given.measured_outputs, *(layout.labels[place] for place in places))
        self.signal_units = (*(given.output_units[row] for row in rows), *(layout.units[place] for place in places))
        self.signal_origin = frozen(np.concatenate([given.y_op[rows], layout.origin[places]]))
        self.n_measured = len(rows)
        self.n_sensors = len(rows) + len(state)
        """How many of the first signals come from the plant's outputs or state."""

    def _resting(self) -> Array:
        """Takes the departures [signals; move] to the memory that an update with them leaves as it is."""
        layout, m, p = self._layout, self._given.n_inputs, self.n_measured
        basis = np.eye(len(self.signal_names) + m)
        move, vector = basis[-m:], np.zeros((layout.size, len(basis)))
        vector[self.given_places] = basis[p:-m]
        layout.hold(vector.T, move.T)
        if p:
            prior, scale = self.prediction @ np.vstack([move, vector]), layout.scale[self.places, None]
            drive = (prior + self.correction @ (basis[:p] - self.observation @ prior))[self.places] / scale
            vector[self.places] = scale * np.linalg.solve(np.eye(len(scale)) - self.error_step, drive)
        return frozen(np.vstack([move, vector]))
