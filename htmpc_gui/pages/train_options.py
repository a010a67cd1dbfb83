"""The choice of networks to train."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from PyQt6.QtWidgets import QCheckBox, QLineEdit, QSpinBox, QWidget

import htmpc
from htmpc_gui.model.defaults import default_of
from htmpc_gui.signals import signal
from htmpc_gui.widgets.basics import Section, column, combo, form, label, row, spin


class TrainOptions(QWidget):
    changed = signal()

    def __init__(self) -> None:
        super().__init__()
        self.ticks: dict[str, QCheckBox] = {}
        self.layers: dict[str, QSpinBox] = {}
        self.widths: dict[str, QSpinBox] = {}
        self._summaries = {key: label(entry.summary, "muted") for key, entry in htmpc.ARCHITECTURES.items()}
        self._default = default_of(htmpc.train, "architecture")
        default, settings = htmpc.ARCHITECTURES[self._default], htmpc.TrainingSettings()
        self.tolerance = QLineEdit(f"{default.tolerance:g}")
        self.tolerance.setToolTip("Tolerance: the largest acceptable error, as a fraction of each input's range.")
        self.tolerance.setMaximumWidth(5 * self.fontMetrics().height())
        tip = "How long Auto may search, and how long Exact may take."
        self.time_limit = spin(1, 36_000, round(default.time_limit or 0), tip, " s")
        self.method = combo(
            "The paper's is Adam at 1e-3 on the whole sequence, without preconditioning.", ["Default", "The paper's"]
        )
        self.max_steps = spin(-1, 10_000_000, -1, "0 gives the untrained network. Auto chooses for itself.")
        self.max_steps.setSpecialValueText("automatic")
        self.seed = spin(0, 2**31 - 1, 0, "The same seed gives the same network.")
        self.momentum, self.precondition = QCheckBox("Momentum"), QCheckBox("Precondition")
        self.momentum.setToolTip("Unfold APGD, and not plain PGD.")
        self.precondition.setToolTip("Scale H to a unit diagonal before unfolding.")
        self.momentum.setChecked(settings.momentum)
        self.precondition.setChecked(settings.precondition)
        layout = column()
        layout.setSpacing(1)
        for key, entry in htmpc.ARCHITECTURES.items():
            tick = self.ticks[key] = QCheckBox(entry.title)
            tick.setChecked(key == self._default)
            tick.toggled.connect(self.changed)
            controls: list[QWidget] = []
            if entry.tolerance is not None:
                controls += [label("tolerance", "muted", wrap=False), self.tolerance]
            if entry.layers is not None:
                self.layers[key] = spin(
                    entry.least_layers, entry.most_layers, entry.layers, "Layers: the paper's zeta.", " layers"
                )
                controls.append(self.layers[key])
            if entry.has_width:
                self.widths[key] = spin(0, entry.most_width, 0, "Neurons in each layer.", " wide")
                self.widths[key].setSpecialValueText("any width")
                controls.append(self.widths[key])
            layout.addLayout(row(tick, None, *controls))
            layout.addWidget(self._summaries[key])
            layout.addSpacing(6)
        more = form(
            ("Method", self.method), ("Time limit", self.time_limit), ("Steps", self.max_steps), ("Seed", self.seed)
        )
        layout.addWidget(
            Section(
                "More options", "The defaults suit most plants.", column(more, row(self.momentum, self.precondition))
            )
        )
        self.setLayout(layout)

    def fit(self, problem: htmpc.Problem) -> None:
        """Grey out what cannot express the problem, and say why."""
        for key, entry in htmpc.ARCHITECTURES.items():
            usable = problem.has_input_bounds_only or not entry.input_bounds_only
            self.ticks[key].setEnabled(usable)
            self._summaries[key].setText(
                entry.summary if usable else "Cannot express rate or output limits: use Anchored."
            )

    def tolerance_value(self) -> float:
        try:
            value = htmpc.parse_matrix(self.tolerance.text(), fits=lambda shape: shape == (1, 1))
        except htmpc.InputError:
            value = None
        if value is None or value.size != 1 or not 0 < value.item() < float("inf"):
            raise htmpc.InputError("The tolerance must be a positive number, such as 0.01.")
        return float(value.item())

    def requests(self, only_default: bool = False) -> list[dict[str, Any]]:
        """The arguments of `htmpc.train` for each ticked architecture."""
        if only_default:
            return [self._request(self._default)]
        return [self._request(key) for key, tick in self.ticks.items() if tick.isChecked() and tick.isEnabled()]

    def _request(self, key: str) -> dict[str, Any]:
        entry = htmpc.ARCHITECTURES[key]
        # The paper's method fits the whole sequence, so it is left to the architectures that can.
        preset = htmpc.TrainingSettings.named(
            "paper" if self.method.currentIndex() and entry.whole_sequence else "default"
        )
        settings = replace(
            preset,
            max_steps=None if self.max_steps.value() < 0 else self.max_steps.value(),
            momentum=self.momentum.isChecked(),
            precondition=preset.precondition and self.precondition.isChecked(),
        )
        request = {"architecture": key, "settings": settings, "seed": self.seed.value()}
        if entry.tolerance is not None:
            request["tolerance"] = self.tolerance_value()
        if entry.layers is None:
            request["time_limit"] = self.time_limit.value()
        else:
            request["layers"] = self.layers[key].value()
        if entry.has_width:
            request["width"] = self.widths[key].value() or None
        return request
