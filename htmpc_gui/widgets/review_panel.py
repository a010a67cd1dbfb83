"""The review of one network: a verdict, and then each check in its colour."""

from __future__ import annotations

from html import escape

from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QLabel

import htmpc
from htmpc.descriptions import review_line
from htmpc_gui.theme import Colours

MARKS = {"pass": "✓", "warn": "⚠", "fail": "✗"}


def status_colour(status: str, colours: Colours) -> str:
    return {"pass": colours.good, "warn": colours.warning, "fail": colours.bad}[status]


def warning_lines(result: htmpc.Result) -> list[str]:
    """For a page with no room for the whole review: its verdict and what does not pass."""
    review = result.review
    verdict = [] if review.status == "pass" else [f"Review of {result.name}: {review_line(review)}."]
    return [*verdict, *review.warnings, *result.notes]


class ReviewPanel(QLabel):
    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.RichText)
        self.setWordWrap(True)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def show_review(self, review: htmpc.Review | None, colours: Colours) -> None:
        self.setVisible(review is not None)
        if review is None:
            return
        worst_first = sorted(review.checks, key=lambda check: -list(MARKS).index(check.status))
        rows = "".join(
            f'<tr><td style="color:{status_colour(check.status, colours)}; padding-right:6px">'
            f"{MARKS[check.status]}</td><td>{escape(check.text)}</td></tr>"
            for check in worst_first
        )
        heading = f'<b style="color:{status_colour(review.status, colours)}">Review: {review_line(review)}</b>'
        self.setText(f"{heading}<table>{rows}</table>")
