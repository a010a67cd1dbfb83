"""The choice of networks to train."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from PyQt6.QtWidgets import QCheckBox, QLineEdit, QSpinBox, QWidget

import htmpc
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
        self.tolerance = QLineEdit("0.01")
        self.tolerance.setToolTip("Tolerance: the largest acceptable error, as a fraction of each input's range.")
        self.tolerance.setMaximumWidth(5 * self.fontMetrics().height())
        self.time_limit = spin(1, 36_000, 200, "How long Auto may search, and how long Exact may take.", " s")
        self.method = combo(
            "The paper's is Adam at 1e-3 on the whole sequence, without preconditioning.", ["Default", "The paper's"]
        )
        self.max_steps = spin(-1, 10_000_000, -1, "0 gives the untrained network. Auto chooses for itself.")
        self.max_steps.setSpecialValueText("automatic")
        self.seed = spin(0, 2**31 - 1, 0, "The same seed gives the same network.")
        self.momentum, self.precondition = QCheckBox("Momentum"), QCheckBox("Precondition")
        self.momentum.setToolTip("Unfold APGD, and not plain PGD.")
        self.precondition.setToolTip("Scale H to a unit diagonal before unfolding.")
        self.momentum.setChecked(True)
        self.precondition.setChecked(True)
        layout = column()
        layout.setSpacing(1)
        for key, entry in htmpc.ARCHITECTURES.items():
            tick = self.ticks[key] = QCheckBox(entry.title)
            tick.setChecked(key == "auto")
            tick.toggled.connect(self.changed)
            controls: list[QWidget] = [label("tolerance", "muted", wrap=False), self.tolerance] if key == "auto" else []
            if entry.layers is not None:
                self.layers[key] = spin(entry.least_layers, 300, entry.layers, "Layers: the paper's zeta.", " layers")
                controls.append(self.layers[key])
            if entry.has_width:
                self.widths[key] = spin(0, 2000, 0, "Neurons in each layer.", " wide")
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
            usable = problem.has_input_bounds_only or not key.endswith("u-htnn")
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

    def requests(self, only_auto: bool = False) -> list[dict[str, Any]]:
        """The arguments of `htmpc.train` for each ticked architecture."""
        ticked = (
            ["auto"]
            if only_auto
            else [key for key, tick in self.ticks.items() if tick.isChecked() and tick.isEnabled()]
        )
        requests = []
        for key in ticked:
            paper = self.method.currentIndex() == 1 and key.endswith("htnn")
            settings = replace(
                htmpc.TrainingSettings.named("paper" if paper else "default"),
                max_steps=None if self.max_steps.value() < 0 else self.max_steps.value(),
                momentum=self.momentum.isChecked(),
                precondition=self.precondition.isChecked() and not paper,
            )
            request = {"architecture": key, "settings": settings, "seed": self.seed.value()}
            request |= {"tolerance": self.tolerance_value()} if key == "auto" else {}
            request |= {"time_limit": self.time_limit.value()} if key in ("auto", "exact") else {}
            request |= {"layers": self.layers[key].value()} if key in self.layers else {}
            request |= {"width": self.widths[key].value() or None} if key in self.widths else {}
            requests.append(request)
        return requests
