"""Closed loops of any set of controllers, beside the true MPC."""

from __future__ import annotations

import contextlib
from typing import Any

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtWidgets import QHeaderView, QTabWidget, QTreeWidget, QTreeWidgetItem

import htmpc
from htmpc.descriptions import cost_text, run_notes
from htmpc_gui.model import session as topics
from htmpc_gui.model import tasks
from htmpc_gui.model.quick_run import tidy
from htmpc_gui.pages.base import Page
from htmpc_gui.pages.law_map import LawMap
from htmpc_gui.pages.scenario_editor import ScenarioEditor
from htmpc_gui.pages.scenario_form import ScenarioForm
from htmpc_gui.pages.scenario_view import ScenarioView
from htmpc_gui.theme import TRUE_MPC, Theme
from htmpc_gui.widgets.basics import boxed, column, combo, dot, label, refill, row, show_text, silently, spin
from htmpc_gui.widgets.phase_plane import PhasePlane
from htmpc_gui.widgets.plots import legend
from htmpc_gui.widgets.time_plots import TimePlots, signal_groups
from htmpc_gui.workbench import Workbench

IN_TRAINING, LQR, APGD, EXPLICIT = "In training", "Clipped LQR", "APGD", "Explicit law"
_DRAG_PAUSE_MS = 300
_TIPS = {
    TRUE_MPC: "The QP, solved exactly at every step.",
    IN_TRAINING: "The best weights so far of the network that is training.",
    LQR: "The infinite-horizon LQR, clipped to the limits.",
    APGD: "A fixed number of accelerated gradient iterations at every step.",
    EXPLICIT: "The explicit MPC law with a search for the region. It is computed first, for small problems.",
}


class SimulatePage(Page):
    topics = (topics.PROBLEM, topics.RESULTS, topics.LIVE, topics.SCENARIO, topics.SCENARIOS)

    def __init__(self, bench: Workbench, theme: Theme) -> None:
        super().__init__(bench, theme)
        self.ticked = {LQR: False, APGD: False, EXPLICIT: False}
        self._baselines: tuple[object, dict[str, Any]] = (None, {})
        self._law: htmpc.ExplicitLaw | None = None
        self._law_requested: htmpc.Problem | None = None
        self._listed: object = None
        self.shown_runs: dict[str, htmpc.Run] = {}
        self.list = QTreeWidget()
        self.list.setHeaderLabels(["Controller", "Cost over MPC"])
        self.list.setRootIsDecorated(False)
        self.list.setSelectionMode(QTreeWidget.SelectionMode.NoSelection)
        if header := self.list.header():
            header.setStretchLastSection(False)
            header.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self.iterations = spin(0, 2000, 6, "Iterations of APGD at every step.", " APGD iterations")
        self.editor, self.phase, self.curves = ScenarioEditor(bench), PhasePlane(theme), TimePlots(theme)
        self.axes, self.signals = (
            (combo("Across", characters=6), combo("Up", characters=6)),
            combo("Which signals to show.", characters=13),
        )
        self.notice, self.key, self.remarks = label(role="notice"), label(), label(role="muted")
        self.key.setTextFormat(Qt.TextFormat.RichText)
        self.remarks.setFixedHeight(2 * self.fontMetrics().lineSpacing() + 2)
        self.remarks.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.map = LawMap(bench, theme, self._mappable, self._explicit_law)
        self.tabs = QTabWidget()
        self.tabs.addTab(
            boxed(column(row((self.key, 1), self.signals), (self.curves, 1), self.remarks, margin=6)), "Over time"
        )
        self.tabs.addTab(self.map, "Control law")
        self.form, self.scenarios = ScenarioForm(bench.session), ScenarioView(theme)
        self.tabs.addTab(self.scenarios, "Scenarios")
        self.tabs.setTabToolTip(0, "The law on its own model, given the true state.")
        self.tabs.setTabToolTip(2, "Saved runs with sensors, loads and a plant that differs from the model.")
        self.tabs.currentChanged.connect(lambda: self.schedule())
        bench.changed.connect(self._choose_tab)
        self.list.itemChanged.connect(self._tick_changed)
        self.iterations.valueChanged.connect(lambda: self.schedule())
        self.phase.moved.connect(self._start_dragged)
        self._drag_pause = QTimer(self)
        self._drag_pause.setSingleShot(True)
        self._drag_pause.timeout.connect(self.schedule)
        for box in (*self.axes, self.signals, self.scenarios.signals):
            box.activated.connect(lambda: self.schedule())
        plane = row((self.axes[1], 1), label("against", wrap=False), (self.axes[0], 1))
        self._quick_editors = boxed(column(self.editor, plane, (self.phase, 1)))
        left = boxed(column((self.list, 1), self.iterations, (self._quick_editors, 3), (self.form, 3)))
        left.setFixedWidth(21 * self.fontMetrics().height())
        self.setLayout(row(left, (column(self.notice, (self.tabs, 1)), 1)))

    def _choose_tab(self, topic: str) -> None:
        if topic == "opened" and self.session.problem.has_estimator:
            self.tabs.setCurrentWidget(self.scenarios)
        elif topic in ("opened", topics.SCENARIO) and self.tabs.currentWidget() is self.scenarios:
            self.tabs.setCurrentIndex(0)

    def _tick_changed(self, item: QTreeWidgetItem) -> None:
        self.ticked[item.text(0)] = item.checkState(0) == Qt.CheckState.Checked
        if self._law is None:
            self._law_requested = None
        self.schedule()

    def _plane(self) -> tuple[int, int]:
        return self.axes[0].currentIndex(), self.axes[1].currentIndex()

    def _start_dragged(self, across: float, up: float) -> None:
        x0, (first, second) = list(self.session.scenario.x0), self._plane()
        widths = self.session.problem.state_width
        x0[second], x0[first] = tidy(up, widths[second]), tidy(across, widths[first])
        self._drag_pause.start(_DRAG_PAUSE_MS)
        self.session.set_scenario(x0=x0, u_prev=[], delayed=[])
        # Drawing now lets the marker and the curves share one paint.
        self.refresh_if_needed()

    def _explicit_law(self) -> htmpc.ExplicitLaw | None:
        """The law of the present problem, which is requested if it is not there yet."""
        problem = self.session.problem
        if self._law is not None and self.session.matches(self._law.problem):
            return self._law
        if self._law_requested != problem and not self.session.errors:
            self._law_requested = problem
            self.in_background("Finding the regions", tasks.explicit_law, (problem,), self._keep_law)
        return None

    def _keep_law(self, law: htmpc.ExplicitLaw) -> None:
        self._law = law
        self.map.schedule()

    def _available(self) -> dict[str, Any]:
        """Every controller that belongs to the present problem."""
        session, problem = self.session, self.session.problem
        if session.errors:
            return {}
        if self._baselines[0] != (key := (problem, self.iterations.value())):
            self._baselines = key, {}
            with contextlib.suppress(htmpc.InputError):
                self._baselines[1][LQR] = htmpc.clipped_lqr(problem)
            with contextlib.suppress(htmpc.InputError):
                self._baselines[1][APGD] = htmpc.GradientMPC(problem, self.iterations.value())
        networks: dict[str, Any] = {result.name: result.network for result in session.current_results}
        if session.live_network:
            networks[IN_TRAINING] = session.live_network
        return networks | self._baselines[1] | {EXPLICIT: self._explicit_law() if self.ticked[EXPLICIT] else None}

    def _mappable(self) -> dict[str, Any]:
        return {name: c for name, c in self._available().items() if name not in (IN_TRAINING, EXPLICIT)}

    def refresh(self) -> None:
        session, available = self.session, self._available()
        active = {name: c for name, c in available.items() if c is not None and self.ticked.get(name, True)}
        is_named = self.tabs.currentWidget() is self.scenarios
        self._quick_editors.setVisible(not is_named)
        self.form.setVisible(is_named)
        self.iterations.setVisible(APGD in active)
        if is_named:
            self._show_scenario(active)
        else:
            self._show_quick_run(active)
        self._list_controllers([TRUE_MPC, *available], self.shown_runs)
        about_loops = ("closed_loop", "stability", "output_limits", "estimator_loop", "offset", "margins")
        warnings = [
            f"{r.name}: {check.text}"
            for r in session.current_results
            if r.name in active
            for check in r.review.checks
            if check.name in about_loops and check.status != "pass"
        ]
        show_text(self.notice, "\n".join(warnings) if session.chosen or session.live_network else self.why_no_network())

    def _show_scenario(self, active: dict[str, Any]) -> None:
        session, runs, failure = self.session, None, ""
        self.form.show_scenario()
        try:
            if not session.errors:
                runs = self.simulated(tasks.run_scenario, session.problem, active, session.chosen_scenario)
        except htmpc.InputError as error:
            failure = str(error)
        self.shown_runs = runs or {}
        self.scenarios.show_runs(session.problem, self.shown_runs)
        show_text(self.scenarios.remarks, failure or self._remarks())

    def _show_quick_run(self, active: dict[str, Any]) -> None:
        session, problem = self.session, self.session.problem
        self.shown_runs = runs = (None if session.errors else self.runs(active)) or {}
        self.editor.show_scenario()
        groups = signal_groups(problem, 8)
        refill(self.signals, list(groups))
        self.signals.setVisible(len(groups) > 1)
        for default, axis in enumerate(self.axes):
            refill(axis, problem.states, default)
        signals = groups[self.signals.currentText()]
        for plots in (self.curves, self.phase):
            plots.set_moving(self._drag_pause.isActive())
        self.curves.show_runs(problem, runs, signals, 1 if len(signals) <= 4 else 2)
        self.phase.show_runs(problem, runs, session.scenario.x0, self._plane())
        self.key.setText(legend([(name, self.theme.colour_of(name)) for name in runs]))
        known = "Here the law is given the true state: Scenarios has the estimator. " if problem.has_estimator else ""
        self.remarks.setText(known + self._remarks())

    def _remarks(self) -> str:
        by_note: dict[str, list[str]] = {}
        for name, run in self.shown_runs.items():
            by_note.setdefault(run_notes(self.session.problem, run), []).append(name)
        remarks = [f"{', '.join(names)}: {note}." for note, names in by_note.items() if note]
        if any(run.left_domain for name, run in self.shown_runs.items() if name not in (TRUE_MPC, LQR, APGD)):
            remarks.append(
                "Networks are tested, or exact, only inside the domain. You can widen it on the Problem page."
            )
        return " ".join(remarks) if self.shown_runs or self.session.errors else "Simulating…"

    def _list_controllers(self, names: list[str], runs: dict[str, htmpc.Run]) -> None:
        with silently(self.list):
            if self._listed != (listed := (names, self.theme.colours)):
                self._listed = listed
                self.list.clear()
                for name in names:
                    item = QTreeWidgetItem(self.list, [name, ""])
                    item.setIcon(0, dot(self.theme.colour_of(name)))
                    item.setToolTip(0, _TIPS.get(name, "A network from the Train page."))
                    item.setTextAlignment(1, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                    item.setCheckState(
                        0, Qt.CheckState.Checked if self.ticked.get(name, True) else Qt.CheckState.Unchecked
                    )
                    if name == TRUE_MPC:
                        item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsUserCheckable)
            for index, name in enumerate(names):
                if (entry := self.list.topLevelItem(index)) is not None:
                    entry.setText(1, _cost_cell(name, runs.get(name)))


def _cost_cell(name: str, run: htmpc.Run | None) -> str:
    if run is not None and run.diverged:
        return "diverges"
    if run is None or run.relative_cost is None or name == TRUE_MPC:
        return ""
    return cost_text(run.relative_cost)
