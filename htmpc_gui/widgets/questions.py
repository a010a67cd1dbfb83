"""Questions to the user."""

from __future__ import annotations

from html import escape

from PyQt6.QtWidgets import QMessageBox, QWidget

Answer = QMessageBox.StandardButton


def ask(parent: QWidget, title: str, question: str, answers: Answer, usual: Answer) -> Answer:
    """The question may hold a user's names and paths, which stay text."""
    return QMessageBox.question(
        parent, title, f'<p style="white-space:pre-wrap">{escape(question)}</p>', answers, usual
    )
