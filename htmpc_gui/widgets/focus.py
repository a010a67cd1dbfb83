"""What undo needs of a field: that it lets the keys through, and can be brought into view."""

from __future__ import annotations

from typing import Any

from PyQt6.QtCore import QEvent, QObject
from PyQt6.QtGui import QKeyEvent, QKeySequence
from PyQt6.QtWidgets import QScrollArea, QTabWidget, QWidget

from htmpc_gui.widgets.basics import Section


class _UndoKeys(QObject):
    def eventFilter(self, _watched: QObject | None, event: QEvent | None) -> bool:
        if not isinstance(event, QKeyEvent) or event.type() != QEvent.Type.ShortcutOverride:
            return False
        if event.matches(QKeySequence.StandardKey.Undo) or event.matches(QKeySequence.StandardKey.Redo):
            event.ignore()
            return True
        return False


def pass_on_undo_keys(editor: Any) -> None:
    """Undo belongs to the whole session, so the window's shortcuts must get these keys."""
    editor.installEventFilter(_UndoKeys(editor))


def bring_into_view(widget: QWidget) -> None:
    """Open whatever tabs and folds hold it, scroll to it, and give it the keyboard."""
    holder = widget.parentWidget()
    while holder is not None:
        if isinstance(holder, Section):
            holder.set_open(True)
        elif isinstance(holder, QTabWidget):
            pages = (holder.widget(index) for index in range(holder.count()))
            holder.setCurrentWidget(next(page for page in pages if page and page.isAncestorOf(widget)))
        elif isinstance(holder, QScrollArea) and (content := holder.widget()):
            # A fold that has just opened has no room yet.
            if layout := content.layout():
                layout.activate()
            content.resize(content.width(), max(content.height(), content.minimumSizeHint().height()))
            holder.ensureWidgetVisible(widget, 0, 30)
        holder = holder.parentWidget()
    widget.setFocus()
