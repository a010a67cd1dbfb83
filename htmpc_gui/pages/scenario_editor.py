"""The initial state, the steps of references and disturbances, and the noise of a simulation."""

from __future__ import annotations

import numpy as np
from PyQt6.QtWidgets import QWidget

import htmpc
from htmpc_gui.widgets.basics import column, label, percent_spin, row, silently, spin
from htmpc_gui.widgets.fields import Field
from htmpc_gui.workbench import Workbench


class ScenarioEditor(QWidget):
    def __init__(self, bench: Workbench) -> None:
        super().__init__()
        self._session = session = bench.session
        self.start = Field("Initial state", "Type it here, or drag it in the phase plane.")
        self.reference = Field(
            "Reference steps", "One row for each change: the step at which it happens, then the new reference."
        )
        self.loads = Field(
            "Disturbance steps", "One row for each change: the step at which it happens, then the new disturbances."
        )
        self.steps = spin(2, 20_000, session.scenario.steps, "How many steps to simulate.")
        self.noise = percent_spin("Uniform noise on the measured state, spanning this share of the domain's width.")
        self.disturbance = percent_spin("Uniform noise on the next state, spanning this share of the domain's width.")
        self.start.edited.connect(self._start_typed)
        self.reference.edited.connect(lambda: self._steps_typed(self.reference, "reference", session.problem.tracked))
        self.loads.edited.connect(lambda: self._steps_typed(self.loads, "d", session.problem.disturbances))
        self.steps.valueChanged.connect(lambda value: session.set_scenario(steps=value))
        self.noise.valueChanged.connect(lambda value: session.set_scenario(noise=value))
        self.disturbance.valueChanged.connect(lambda value: session.set_scenario(disturbance=value))
        boxes = (("Steps", self.steps), ("Noise", self.noise), ("Process noise", self.disturbance))
        numbers = row(*(column(label(name, wrap=False), box) for name, box in boxes))
        self.setLayout(column(self.start, self.reference, self.loads, numbers))
        self._shown: dict[Field, object] = {}

    def _read(self, field: Field, columns: int, wanted: str, one_row: bool) -> np.ndarray | None:
        try:
            values = htmpc.parse_matrix(field.text(), fits=lambda shape: columns in shape)
            values = values.reshape(1, -1) if one_row else values
            if values.shape[1] != columns or not (np.abs(values) < 1e100).all():
                raise htmpc.InputError(f"This needs {wanted}.")
        except htmpc.InputError as error:
            field.set_error(str(error))
            return None
        field.set_error("")
        return values

    def _start_typed(self) -> None:
        n = self._session.problem.n_states
        if (values := self._read(self.start, n, f"{n} finite numbers, one for each state", one_row=True)) is not None:
            self._shown[self.start] = values[0].tolist()
            self._session.set_scenario(x0=values[0].tolist(), u_prev=[], delayed=[])

    def _steps_typed(self, field: Field, key: str, names: tuple[str, ...]) -> None:
        values = self._read(field, 1 + len(names), f"rows of a step and {len(names)} value(s)", one_row=False)
        if values is not None and not all(step.is_integer() and 0 <= step <= 1e6 for step in values[:, 0]):
            field.set_error("A step must be a whole number from 0 to 1,000,000.")
        elif values is not None:
            self._shown[field] = values.tolist()
            self._session.set_scenario(**{key: values.tolist()})

    def show_scenario(self) -> None:
        """A field is rewritten only when its value changed elsewhere, so typing is left alone."""
        scenario, problem = self._session.scenario, self._session.problem
        for field, value in ((self.start, scenario.x0), (self.reference, scenario.reference), (self.loads, scenario.d)):
            if value and self._shown.get(field) != value:
                self._shown[field] = value
                field.set_text(htmpc.format_matrix(value))
                field.set_error("")
        previous = ", ".join(f"{move:.6g}" for move in scenario.u_prev)
        self.start.size_hint.setText(f"previous input {previous}"[:30] if previous else "")
        for field, names in ((self.reference, problem.tracked), (self.loads, problem.disturbances)):
            field.setVisible(bool(names))
            field.size_hint.setText(", ".join(["step", *names])[:26])
        with silently(self.steps, self.noise, self.disturbance):
            self.steps.setValue(scenario.steps)
            self.noise.setValue(scenario.noise)
            self.disturbance.setValue(scenario.disturbance)
