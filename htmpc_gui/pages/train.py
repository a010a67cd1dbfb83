"""Training: what to train, how it is going, and how the networks compare."""

from __future__ import annotations

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

import htmpc
from htmpc.descriptions import result_rows
from htmpc_gui.model import session as topics
from htmpc_gui.model.history import Place
from htmpc_gui.pages.base import Page
from htmpc_gui.pages.results_table import ResultsTable
from htmpc_gui.pages.settings import Settings
from htmpc_gui.pages.trade_off import TradeOff
from htmpc_gui.pages.train_options import TrainOptions
from htmpc_gui.theme import Theme
from htmpc_gui.widgets.basics import button, column, label, row, scrolling, show_rows, show_text
from htmpc_gui.widgets.plots import Plots, legend
from htmpc_gui.workbench import Workbench


class TrainPage(Page):
    topics = (topics.PROBLEM, topics.RESULTS, topics.LIVE, topics.SETTINGS, "jobs")

    def __init__(self, bench: Workbench, theme: Theme) -> None:
        super().__init__(bench, theme)
        self.settings = Settings(bench, "Train")
        self.options, self.table = TrainOptions(self.settings), ResultsTable()
        self.start = button(
            "Train", "Queue every ticked network. Data is generated first if needed.", self._train, primary=True
        )
        self.remove = button("Delete", "Delete the selected network. Undo brings it back.", self._remove)
        self.retest = button("Test again", "Run the review's tests afresh on the selected network.", self._retest)
        self.queue, self.notice, self.details = label(role="muted"), label(role="notice"), label()
        self.key, self.curves, self.trade_off = label(), Plots(theme), TradeOff(theme)
        self._tabled: object = None
        self.key.setTextFormat(Qt.TextFormat.RichText)
        self.key.setToolTip(
            "The first two are errors on the validation states, and the last on those that it learns from."
        )
        self.trade_off.trial_clicked.connect(self._pick)
        self.trade_off.result_clicked.connect(lambda name: self.session.select(name))
        self.table.chosen.connect(lambda name: self.session.select(name))
        left = column((scrolling(column(self.options, None), 350), 1), self.queue, self.start)
        plots = row((self.trade_off, 3), (column(self.key, (self.curves, 1)), 2))
        below = row((scrolling(column(self.notice, self.details, None)), 1), column(self.retest, self.remove, None))
        self.setLayout(row(left, (column((plots, 10), (self.table, 5), (below, 4)), 1)))

    def widget_of(self, place: Place) -> QWidget | None:
        return self.settings.widget(place.field) or self.table

    def _train(self) -> None:
        try:
            self.bench.train(self.options.requests())
        except htmpc.InputError as error:
            self.bench.message.emit(str(error), "")

    def _selected(self) -> htmpc.Result | None:
        return next((result for result in self.session.results if result.name == self.session.selected), None)

    def _pick(self, trial: str) -> None:
        if (result := self._selected()) and self.session.live is None:
            self.bench.pick(result, trial)

    def _retest(self) -> None:
        if result := self._selected():
            self.bench.retest(result)

    def _remove(self) -> None:
        if result := self._selected():
            self.session.remove_result(result.name)

    def refresh(self) -> None:
        session, jobs, result = self.session, self.bench.jobs, self._selected()
        self.options.fit(session.problem)
        self.start.setEnabled(any(tick.isChecked() and tick.isEnabled() for tick in self.options.ticks.values()))
        self.remove.setEnabled(result is not None)
        self.retest.setEnabled(result is not None and not jobs.busy)
        waiting = [job.title for job in jobs.waiting if job.step == "Train"]
        show_text(self.queue, f"Queued: {', '.join(waiting)}" if waiting else "")
        tabled = (
            [(r.name, r.metrics, r.findings, session.matches(r.problem)) for r in session.results],
            session.selected,
            self.theme.colours,
        )
        if tabled != self._tabled:
            self._tabled = tabled
            self.table.show_results(session, self.theme)
        notes = list(result.notes) if result else []
        if result and not session.matches(result.problem):
            notes.insert(0, "Out of date: this network was made for an earlier problem.")
        if not session.results and not jobs.busy:
            notes.append("Choose a goal and press Train. Auto finds the cheapest network that meets it.")
        show_text(self.notice, "\n".join(notes))
        show_rows(self.details, result_rows(result) if result else [], self.theme.colours.muted)
        self._draw(session.live.snapshot if session.live else result)

    def _draw(self, source: htmpc.Snapshot | htmpc.Result | None) -> None:
        colours, live = self.theme.colours, isinstance(source, htmpc.Snapshot)
        colour = colours.accent if live or source is None else self.theme.colour_of(source.name)
        series = {
            "validation_max": ("largest", colour),
            "validation_rms": ("RMS", colours.text),
            "train_rms": ("RMS, training", colours.muted),
        }
        self.key.setText(legend(list(series.values())))
        if self.curves.arrange([("training step", "error / input range")], log_y=True):
            self.curves.plots[0].setLimits(xMin=-0.5)
        self.curves.begin()
        if source is not None and source.history:
            steps = np.array([point.step for point in source.history], dtype=float)
            for key, (name, shade) in series.items():
                values = np.array([getattr(point, key) for point in source.history])
                if len(steps) > 1:
                    self.curves.line(0, name, steps, values, shade)
                else:
                    self.curves.dots(0, f"{name} ", steps, values, shade, 8)
        self.curves.end()
        self.trade_off.draw(source, self.session.current_results)
