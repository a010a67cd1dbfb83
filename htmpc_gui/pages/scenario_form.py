"""Chooses a named scenario, and edits it."""

from __future__ import annotations

import itertools
from dataclasses import replace

from PyQt6.QtWidgets import QLayout, QScrollArea, QWidget

import htmpc
from htmpc_gui.model.scenario_text import MATRICES, Key, signal_names, texts_of, with_text
from htmpc_gui.model.session import Session
from htmpc_gui.widgets.basics import Section, boxed, button, column, combo, refill, row, silently
from htmpc_gui.widgets.fields import Field

_CHANGES = "A row for each change: its time and the new value, and for a ramp the time that it takes."
_TABLES = {
    "reference": ("Reference of {}", _CHANGES, "time  value  (ramp)"),
    "disturbances": ("Disturbance {}", _CHANGES, "time  value  (ramp)"),
    "loads": ("Load at {}", f"It is added to the input on its way to the plant. {_CHANGES}", "time  value  (ramp)"),
    "noise": ("Noise on {}", "The standard deviation of that sensor's noise.", "0"),
}
_PLAIN = {
    "name": ("Name", "The scenario is saved with the design under this name.", ""),
    "duration": ("Duration", "In the unit of the sample time.", "auto"),
    "gain": ("Plant's gain", "Over the model's, for all inputs or for each.", "1"),
    "input_delay": ("Its dead time", "In place of the model's, for all inputs or for each.", "as modelled"),
    "start": ("Its first state", "The controller does not know it, and starts from the measurements.", "at rest"),
}


class ScenarioForm(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.chooser = combo("Your own scenarios, and then the default ones.", characters=10)
        self.copy = button("Copy", "Make a new scenario like this one.", self._copy)
        self.delete = button("Delete", "A default scenario goes back to how it was.", self._delete)
        self.chooser.textActivated.connect(lambda name: session.choose_scenario(name))
        self.fields: dict[Key, Field] = {}
        self._area = QScrollArea()
        self._area.setWidgetResizable(True)
        self._names: object = None
        self._shown: htmpc.Scenario | None = None
        self.setLayout(column(row((self.chooser, 1), self.copy, self.delete), (self._area, 1)))

    def _copy(self) -> None:
        scenario, taken = self._session.chosen_scenario, self._session.all_scenarios
        names = (f"{scenario.name[:180]} ({number})" for number in itertools.count(2))
        self._session.put_scenario(replace(scenario, name=next(name for name in names if name not in taken)))

    def _delete(self) -> None:
        self._session.put_scenario(None, self._session.chosen_scenario.name)

    def _typed(self, key: Key) -> None:
        earlier, field = self._session.chosen_scenario, self.fields[key]
        try:
            scenario = with_text(earlier, key, field.text())
            if scenario.name != earlier.name and scenario.name in self._session.all_scenarios:
                raise htmpc.InputError("Another scenario has that name.")
        except htmpc.InputError as error:
            field.set_error(str(error))
            return
        field.set_error("")
        self._shown = scenario
        self._session.put_scenario(scenario, earlier.name)

    def _field(self, key: Key, caption: str, tip: str, placeholder: str) -> Field:
        self.fields[key] = field = Field(caption[:34], tip, placeholder, numeric=key[0] != "name")
        field.edited.connect(lambda: self._typed(key))
        return field

    def _lay_out(self, names: dict[str, tuple[str, ...]]) -> None:
        self.fields = {}

        def plain(*keys: str) -> QLayout:
            return row(*((self._field((key, ""), *_PLAIN[key]), 2 if key == "name" else 1) for key in keys))

        def table(key: str) -> list[Field]:
            caption, tip, placeholder = _TABLES[key]
            return [self._field((key, name), caption.format(name), tip, placeholder) for name in names[key]]

        tip = "The plant's own matrix, in place of the model's."
        matrices = (self._field(("plant", name), f"Its {name}", tip, "as modelled") for name in MATRICES)
        layout = column(
            plain("name", "duration"),
            *table("reference"),
            *table("disturbances"),
            *table("loads"),
            plain("gain", "input_delay"),
            Section("Sensor noise", "Random errors in the measurements.", column(*table("noise"))),
            Section("Another plant or start", "A plant with matrices of its own.", column(plain("start"), *matrices)),
            None,
        )
        layout.setContentsMargins(0, 0, 6, 0)
        self._area.setWidget(boxed(layout))

    def show_scenario(self) -> None:
        """The fields are rewritten only when the scenario changed elsewhere, so typing is left alone."""
        session, scenario = self._session, self._session.chosen_scenario
        refill(self.chooser, list(session.all_scenarios))
        with silently(self.chooser):
            self.chooser.setCurrentText(scenario.name)
        self.delete.setEnabled(scenario in session.scenarios)
        # A signal that the problem has lost keeps its field, so that the user can clear it.
        names = {
            key: tuple(dict.fromkeys([*own, *getattr(scenario, key)]))
            for key, own in signal_names(session.problem).items()
        }
        if names != self._names:
            self._names, self._shown = names, None
            self._lay_out(names)
        if scenario != self._shown:
            self._shown, texts = scenario, texts_of(scenario)
            for key, field in self.fields.items():
                field.set_text(texts.get(key, ""))
                field.set_error("")
