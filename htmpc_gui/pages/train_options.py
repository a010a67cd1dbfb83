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
        self.cost_tolerance = QLineEdit(f"{default.cost_tolerance:g}")
        self.cost_tolerance.setToolTip("How much more than the true MPC's a closed loop may cost, as a fraction.")
        self.cost_tolerance.setMaximumWidth(self.tolerance.maximumWidth())
        self.cost_tolerance.hide()
        tip = "The goal: a small error everywhere, or only a good closed loop, which takes a far smaller network."
        self.goal = combo(tip, ["error within", "loop cost within"])
        self.goal.currentIndexChanged.connect(self._show_goal)
        self.max_ops = spin(0, 2**31 - 1, 0, "Auto then gives the best network within this many operations per step.")
        self.max_flash = spin(0, 2**31 - 1, 0, "Auto then gives the best network whose C export fits.", " bytes")
        for limit in (self.max_ops, self.max_flash):
            limit.setSpecialValueText("no limit")
        self.from_last = QCheckBox("Start from the last design")
        self.from_last.setToolTip("After an edit of the problem, Auto begins with its last network, which is quicker.")
        self.from_last.setChecked(True)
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
                controls += [self.goal, self.tolerance, self.cost_tolerance]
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
            ("Most operations", self.max_ops),
            ("Most flash", self.max_flash),
            ("Method", self.method),
            ("Time limit", self.time_limit),
            ("Steps", self.max_steps),
            ("Seed", self.seed),
        )
        options = column(more, self.from_last, row(self.momentum, self.precondition))
        layout.addWidget(Section("More options", "The defaults suit most plants.", options))
        self.setLayout(layout)

    def fit(self, problem: htmpc.Problem) -> None:
        """Grey out what cannot express the problem, and say why."""
        for key, entry in htmpc.ARCHITECTURES.items():
            usable = problem.has_input_bounds_only or not entry.input_bounds_only
            self.ticks[key].setEnabled(usable)
            self._summaries[key].setText(
                entry.summary if usable else "Cannot express rate or output limits: use Anchored."
            )

    def ask_as_for(self, result: htmpc.Result) -> None:
        """Takes the goal and the limits that Auto had for that result."""
        asked, default = result.request, htmpc.ARCHITECTURES["auto"]
        self.goal.setCurrentIndex(int(result.cost_tolerance is not None))
        self.tolerance.setText(f"{result.tolerance or default.tolerance:g}")
        self.cost_tolerance.setText(f"{result.cost_tolerance or default.cost_tolerance:g}")
        for key, limit in (("max_ops", self.max_ops), ("max_flash", self.max_flash)):
            value = asked.get(key)
            limit.setValue(min(value, limit.maximum()) if isinstance(value, int) else 0)

    def _show_goal(self, for_loop: int) -> None:
        self.tolerance.setVisible(not for_loop)
        self.cost_tolerance.setVisible(bool(for_loop))

    def tolerance_value(self) -> float:
        """That of the goal which is chosen."""
        box = self.cost_tolerance if self.goal.currentIndex() else self.tolerance
        try:
            value = htmpc.parse_matrix(box.text(), fits=lambda shape: shape == (1, 1))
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
            value = self.tolerance_value()
            request |= {"goal": "loop", "cost_tolerance": value} if self.goal.currentIndex() else {"tolerance": value}
            request |= {"max_ops": self.max_ops.value() or None, "max_flash": self.max_flash.value() or None}
            request["start"] = self.from_last.isChecked()
        if entry.layers is None:
            request["time_limit"] = self.time_limit.value()
        else:
            request["layers"] = self.layers[key].value()
        if entry.has_width:
            request["width"] = self.widths[key].value() or None
        return request
