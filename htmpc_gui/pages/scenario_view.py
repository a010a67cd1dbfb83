"""A named scenario's closed loops, with the estimator in them, and their figures."""

from __future__ import annotations

from html import escape

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

import htmpc
from htmpc.descriptions import response_rows
from htmpc_gui.theme import Theme
from htmpc_gui.widgets.basics import column, combo, label, refill, row
from htmpc_gui.widgets.plots import legend
from htmpc_gui.widgets.time_plots import TimePlots, signal_groups

_MOST_ROWS = 8


class ScenarioView(QWidget):
    def __init__(self, theme: Theme) -> None:
        super().__init__()
        self._theme = theme
        self.curves, self.signals = TimePlots(theme), combo("Which signals to show.", characters=17)
        self.key, self.figures, self.remarks = label(), label(), label(role="muted")
        for rich in (self.key, self.figures):
            rich.setTextFormat(Qt.TextFormat.RichText)
        above = row((self.key, 1), self.signals)
        self.setLayout(column(above, (self.curves, 1), self.figures, self.remarks, margin=6))

    def show_runs(self, problem: htmpc.Problem, runs: dict[str, htmpc.Run]) -> None:
        groups, theme = signal_groups(problem, 8, estimates=problem.has_estimator), self._theme
        refill(self.signals, list(groups))
        self.signals.setVisible(len(groups) > 1)
        signals = groups[self.signals.currentText()]
        self.curves.show_runs(problem, runs, signals, 1 if len(signals) <= 3 else 2)
        key = legend([(name, theme.colour_of(name)) for name in runs])
        if runs and problem.has_estimator:
            key += "&nbsp;&nbsp; " + legend([("estimates", theme.colours.muted)], "┅")
        self.key.setText(key)
        heading, *rows = response_rows(problem, runs)
        cells = [_cells(heading, theme.colours.muted), *(_cells(one, theme.colours.text) for one in rows[:_MOST_ROWS])]
        more = f"<tr><td>and {len(rows) - _MOST_ROWS} more</td></tr>" if len(rows) > _MOST_ROWS else ""
        self.figures.setText(f"<table>{''.join(cells)}{more}</table>" if rows else "")


def _cells(texts: tuple[str, ...], colour: str) -> str:
    cells = (
        f'<td style="color:{colour}; white-space:nowrap; padding:0 18px 0 0">{escape(text)}</td>' for text in texts
    )
    return f"<tr>{''.join(cells)}</tr>"
