"""What all pages share."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QComboBox, QWidget

import htmpc
from htmpc_gui.jobs import Job
from htmpc_gui.model import tasks
from htmpc_gui.model.session import Session
from htmpc_gui.theme import Theme
from htmpc_gui.widgets.basics import combo, refill, silently
from htmpc_gui.workbench import Workbench

_PATIENCE = 0.06


class Page(QWidget):
    """Redraws once for any burst of changes to its `topics`, and only while it is in view."""

    topics: tuple[str, ...] = ()

    def __init__(self, bench: Workbench, theme: Theme) -> None:
        super().__init__()
        self.bench, self.theme = bench, theme
        self._stale = True
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self.refresh_if_needed)
        self._runs: tuple[object, dict[str, htmpc.Run]] = (None, {})
        self._requested: object = None
        bench.changed.connect(self._topic_changed)
        theme.changed.connect(self.schedule)

    @property
    def session(self) -> Session:
        return self.bench.session

    def refresh(self) -> None:
        raise NotImplementedError

    def schedule(self) -> None:
        self._stale = True
        self._timer.start(0)

    def _topic_changed(self, topic: str) -> None:
        if topic in self.topics:
            self.schedule()

    def refresh_if_needed(self) -> None:
        if self._stale and self.isVisible():
            self._stale = False
            self.refresh()

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._timer.start(0)

    def runs(self, controllers: dict[str, Any], **overrides: Any) -> dict[str, htmpc.Run] | None:
        """The quick run's closed loops."""
        problem = self.session.problem
        return self.simulated(
            tasks.simulate, problem, controllers, self.session.scenario.arguments(problem) | overrides
        )

    def simulated(self, task: Callable[..., dict[str, htmpc.Run]], *arguments: Any) -> dict[str, htmpc.Run] | None:
        """If the task takes long it goes to the worker, and this is None until it is done."""
        key = (task, arguments)
        if key == self._runs[0]:
            return self._runs[1]
        if key != self._requested:
            deadline = time.monotonic() + _PATIENCE
            try:
                self._runs = key, task(*arguments, htmpc.Progress(should_cancel=lambda: time.monotonic() > deadline))
                return self._runs[1]
            except htmpc.Cancelled:
                self._requested = key
                self.in_background("Simulating", task, arguments, lambda runs: self._keep(key, runs))
        return None

    def _keep(self, key: object, runs: dict[str, htmpc.Run]) -> None:
        self._runs = key, runs
        if self._requested == key:
            self._requested = None

    def in_background(
        self, title: str, function: Callable[..., Any], arguments: tuple[Any, ...], keep: Callable[[Any], None]
    ) -> None:
        def done(value: Any) -> None:
            keep(value)
            self.schedule()

        self.bench.views.submit_latest(Job(f"{type(self).__name__} {title}", title, function, lambda: arguments, done))

    def network_chooser(self) -> QComboBox:
        chooser = combo("Only networks made for the present problem are offered.", characters=18)
        chooser.textActivated.connect(lambda name: self.session.select(name))
        return chooser

    def fill_chooser(self, chooser: QComboBox) -> htmpc.Result | None:
        chosen = self.session.chosen
        refill(chooser, [result.name for result in self.session.current_results])
        with silently(chooser):
            chooser.setCurrentText(chosen.name if chosen else "")
        chooser.setEnabled(chosen is not None)
        return chosen

    def why_no_network(self) -> str:
        if self.session.errors:
            return "The problem has errors. Mend them on the Problem page."
        if self.session.results:
            return "The problem has changed since its networks were made. Train again, or undo the change."
        return "There is no network yet. Press Run all, or train one on the Train page."
