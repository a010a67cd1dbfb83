"""Export: the formats, where they go, what was checked, and what to run next."""

from __future__ import annotations

import re
from html import escape
from pathlib import Path

from PyQt6.QtCore import QUrl
from PyQt6.QtGui import QDesktopServices, QGuiApplication
from PyQt6.QtWidgets import QCheckBox, QFileDialog, QLineEdit, QPlainTextEdit, QTextBrowser

import htmpc
from htmpc.descriptions import footprint_text
from htmpc_gui.model import session as topics
from htmpc_gui.model.defaults import default_of
from htmpc_gui.pages.base import Page
from htmpc_gui.theme import Theme
from htmpc_gui.widgets.basics import button, column, combo, fixed_font, form, label, refill, row, scrolling, show_text
from htmpc_gui.widgets.review_panel import warning_lines
from htmpc_gui.workbench import QUEUED, RUNNING, STALE, Workbench


class ExportPage(Page):
    topics = (topics.PROBLEM, topics.RESULTS, topics.EXPORTS, topics.SCENARIOS, "jobs")

    def __init__(self, bench: Workbench, theme: Theme) -> None:
        super().__init__(bench, theme)
        self.chooser = self.network_chooser()
        recommended_first = sorted(htmpc.FORMATS, key=lambda key: not htmpc.FORMATS[key].recommended)
        self.ticks = {key: QCheckBox(htmpc.FORMATS[key].title) for key in recommended_first}
        formats = column()
        formats.setSpacing(1)
        for key, tick in self.ticks.items():
            tick.setChecked(htmpc.FORMATS[key].recommended)
            tick.toggled.connect(lambda: self.schedule())
            formats.addWidget(tick)
            formats.addWidget(label(f"{htmpc.FORMATS[key].summary}.", "muted"))
            formats.addSpacing(6)
        self.name, self.folder = QLineEdit(default_of(htmpc.export, "name")), QLineEdit()
        self.name.setToolTip("The name of the files and of the function.")
        self.folder.setToolTip(
            "Files of the same name in this folder are replaced. Left empty, the folder shown is used."
        )
        precisions = dict.fromkeys(kind for entry in htmpc.FORMATS.values() for kind in entry.precisions)
        self.precision = combo("The number type of the C code.", list(precisions))
        self.precision.setCurrentText(default_of(htmpc.export, "precision"))
        browse = button("Browse…", "Choose the folder.", self._browse)
        self.export = button("Export", "Check each file against the network, and write it.", self.start, primary=True)
        self.reveal = button("Open folder", "Show the exported files.", self._reveal)
        self.copy = button("Copy", "Copy these lines.", self._copy)
        self.notice, self.checks, self.lines = label(role="notice"), QTextBrowser(), QPlainTextEdit()
        self.checks.setPlaceholderText("Each file is checked against the network before it is written.")
        self.lines.setReadOnly(True)
        self.lines.setFont(fixed_font())
        self.lines.setPlaceholderText("The lines to paste into MATLAB appear here after an export.")
        self.scenario = combo("With an estimator: the scenario that the Simulink model replays.", characters=18)
        self.scenario.textActivated.connect(lambda name: self.session.choose_scenario(name))
        options = form(
            ("Network", self.chooser), ("Name", self.name), ("C type", self.precision), ("Scenario", self.scenario)
        )
        left = column(
            (scrolling(column(options, formats, None), 345), 1),
            row(label("Folder", wrap=False), (self.folder, 1), browse),
            self.export,
        )
        right = column(
            self.notice,
            row(label("Checks", "heading", wrap=False), None, self.reveal),
            (self.checks, 3),
            row(label("Next, in MATLAB", "heading", wrap=False), None, self.copy),
            (self.lines, 2),
        )
        self.setLayout(row(left, (right, 1)))

    def _default_folder(self) -> Path:
        name = re.sub(r"[^a-z0-9]+", "-", self.session.problem.name.lower()).strip("-")[:60]
        return htmpc.default_output_folder() / (name or "controller")

    def _ticked(self) -> list[str]:
        return [key for key, tick in self.ticks.items() if tick.isChecked()]

    def start(self, after_training: bool = False) -> None:
        folder = Path(self.folder.text().strip() or self._default_folder()).expanduser().absolute()
        if formats := self._ticked():
            self.bench.export(folder, formats, self.name.text(), self.precision.currentText(), after_training)

    def _browse(self) -> None:
        if chosen := QFileDialog.getExistingDirectory(self, "Export to", self.folder.text()):
            self.folder.setText(chosen)

    def _written(self) -> Path | None:
        return next((file.parent for report in self.session.exports for file in report.files), None)

    def _reveal(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._written())))

    def _copy(self) -> None:
        if clipboard := QGuiApplication.clipboard():
            clipboard.setText(self.lines.toPlainText())

    def refresh(self) -> None:
        session, chosen, folder = self.session, self.fill_chooser(self.chooser), self._written()
        status = self.bench.status("Export")
        refill(self.scenario, list(session.all_scenarios))
        self.scenario.setCurrentText(session.chosen_scenario.name)
        self.scenario.setEnabled(session.problem.has_estimator)
        self.folder.setPlaceholderText(str(self._default_folder()))
        self.precision.setEnabled(any(htmpc.FORMATS[key].precisions for key in self._ticked()))
        self.export.setEnabled(chosen is not None and status not in (RUNNING, QUEUED) and bool(self._ticked()))
        self.reveal.setEnabled(folder is not None)
        self.copy.setEnabled(folder is not None)
        notes = warning_lines(chosen) if chosen else [self.why_no_network()]
        if status == STALE and session.exported:
            notes.insert(0, f"Out of date: the files below hold {session.exported[0]}, and the problem as it was then.")
        show_text(self.notice, "\n".join(notes))
        self.checks.setHtml("".join(map(self._describe, session.exports)))
        lines = []
        if folder is not None:
            quoted = "".join(filter(str.isprintable, str(folder))).replace("'", "''")
            lines.append(f"cd('{quoted}')")
        for report in session.exports:
            steps = report.next_steps.splitlines()
            lines += [f"% In a shell: {step}" for step in steps] if htmpc.FORMATS[report.format].shell else steps
        self.lines.setPlainText("\n".join(lines))

    def _describe(self, report: htmpc.ExportReport) -> str:
        colours = self.theme.colours
        lines = [
            ("✓", colours.good, str(c)) if c.deviation is not None else ("○", colours.muted, str(c))
            for c in report.checks
        ]
        if not report.files:
            lines += [("✗", colours.bad, text) for text in report.warnings]
        lines += [("⚠", colours.warning, text) for text in report.notes]
        if report.footprint:
            lines.append(("•", colours.muted, footprint_text(report.footprint)))
        if report.files:
            lines.append(("•", colours.muted, f"Wrote {', '.join(file.name for file in report.files)}"))
        items = "".join(
            f'<br><span style="color:{colour}">{mark}</span> {escape(text)}' for mark, colour, text in lines
        )
        return f"<p><b>{escape(htmpc.FORMATS[report.format].title)}</b>{items}</p>"
