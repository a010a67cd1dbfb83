"""The start screen: examples, a new problem, MATLAB, and recent files."""

from __future__ import annotations

import itertools
import tomllib
from collections.abc import Callable
from html import escape
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

import htmpc
from htmpc_gui.documents import Documents
from htmpc_gui.widgets.basics import boxed, button, column, label, row

FIRST_EXAMPLES = ("gantry", "two-tanks")
_TARGET = Qt.ItemDataRole.UserRole


def example_lines() -> dict[str, tuple[str, str]]:
    """Each example's title, and the comment that its file opens with."""
    lines = {}
    for name in dict.fromkeys([*FIRST_EXAMPLES, *htmpc.example_names()]):
        text = (htmpc.resource_folder() / "examples" / f"{name}.toml").read_text(encoding="utf-8")
        comments = itertools.takewhile(lambda line: line.startswith("#"), text.splitlines())
        lines[name] = tomllib.loads(text)["name"], " ".join(line.lstrip("# ") for line in comments)
    return lines


class StartScreen(QWidget):
    def __init__(self, documents: Documents, go_back: Callable[[], None]) -> None:
        super().__init__()
        self._documents = documents
        self.examples = _chooser(documents.open_example)
        self.recent = _chooser(lambda name: documents.open(Path(name)))
        for name, (title, line) in example_lines().items():
            _add(self.examples, name, title, line)
        self.new = button("New problem", "Type a plant from nothing.", documents.new, primary=True)
        self.importing = button(
            "Import from MATLAB…", "An mpc object, a model or a set-up script.", documents.ask_and_import
        )
        self.open = button("Open…", "A design or a problem file.", documents.ask_and_open)
        self.back = button("Back to my problem", "Nothing was closed.", go_back)
        self.no_recent = label("None yet.", "muted")
        yours = column(label("Your plant", "heading"), self.new, self.importing, self.open, self.back)
        yours.addSpacing(8)
        side = boxed(column(yours, label("Recent files", "heading"), self.no_recent, (self.recent, 100), None))
        side.setFixedWidth(15 * self.fontMetrics().height())
        about = label("Linear model predictive control as a small network, with no solver on the target.", "muted")
        examples = column(label("Examples", "heading"), (self.examples, 1))
        body = row(side, (examples, 1))
        body.setSpacing(14)
        self.setLayout(column(row(label("htmpc", "title", wrap=False), (about, 1)), (body, 1), margin=8))

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self.recent.clear()
        for name in self._documents.recent:
            _add(self.recent, name, Path(name).name, Path(name).parent.name, name)
        self.recent.setVisible(bool(self._documents.recent))
        self.no_recent.setVisible(not self._documents.recent)


def _chooser(choose: Callable[[str], None]) -> QTreeWidget:
    tree = QTreeWidget()
    tree.setColumnCount(2)
    tree.setHeaderHidden(True)
    tree.setRootIsDecorated(False)
    tree.setProperty("role", "choices")
    tree.setCursor(Qt.CursorShape.PointingHandCursor)
    if header := tree.header():
        header.setSectionResizeMode(0, QHeaderView.ResizeMode.ResizeToContents)
    # Some desktops activate at one click and others at two. The first to come closes the screen.
    for chosen in (tree.itemClicked, tree.itemActivated):
        chosen.connect(lambda item: choose(item.data(0, _TARGET)) if tree.isVisible() else None)
    return tree


def _add(tree: QTreeWidget, target: str, title: str, line: str, tip: str = "") -> None:
    item = QTreeWidgetItem(tree, [title, line])
    item.setData(0, _TARGET, target)
    font = item.font(0)
    font.setBold(True)
    item.setFont(0, font)
    for place in range(2):
        item.setToolTip(place, f"<p>{escape(tip or line)}</p>")
