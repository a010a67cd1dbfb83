"""The manual, read from the files that come with the app."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from PyQt6.QtCore import Qt, QUrl
from PyQt6.QtGui import QDesktopServices, QImage, QTextBlock, QTextCursor, QTextDocument, QTextTable
from PyQt6.QtWidgets import QTextBrowser, QWidget

from htmpc_gui.widgets.basics import button, column, label, row

_PACKAGE = Path(__file__).resolve().parent
ROOT = _PACKAGE / "manual_pages" if (_PACKAGE / "manual_pages").is_dir() else _PACKAGE.parent
"""It holds README.md and docs, in a wheel as in a checkout."""
_PICTURE_WIDTH = 720


class Manual(QWidget):
    def __init__(self, parent: Any) -> None:
        super().__init__(parent, Qt.WindowType.Window)
        self.setWindowTitle("htmpc manual")
        self.browser, self.where = QTextBrowser(), label(role="muted", wrap=False)
        self.browser.setOpenLinks(False)
        self.browser.anchorClicked.connect(self._follow)
        self._trail: list[tuple[Path, str]] = []
        self.back = button("Back", "The page before.", self._go_back)
        contents = button("Contents", "The list of all pages.", lambda: self.open("README.md", "manual"))
        self.setLayout(column(row(self.back, contents, (self.where, 1)), (self.browser, 1), margin=6))
        room = screen.availableSize() if (screen := self.screen()) else self.size()
        self.resize(min(820, room.width() - 40), min(760, room.height() - 60))

    def open(self, page: str, heading: str = "") -> None:
        self.show()
        self._show(ROOT / page, heading)
        self.raise_()
        self.activateWindow()

    def _follow(self, link: QUrl) -> None:
        if link.scheme():
            QDesktopServices.openUrl(link)
        else:
            page = self._trail[-1][0]
            self._show((page.parent / link.path()).resolve() if link.path() else page, link.fragment())

    def _go_back(self) -> None:
        self._trail.pop()
        self._show(*self._trail.pop())

    def _show(self, page: Path, heading: str) -> None:
        self._trail.append((page, heading))
        self.back.setEnabled(len(self._trail) > 1)
        self.where.setText(page.name)
        document, text = QTextDocument(self.browser), page.read_text(encoding="utf-8")
        for name in re.findall(r"!\[[^\]]*\]\(([^)]*)\)", text):
            picture = QImage(str(page.parent / name))
            scaled = picture.scaledToWidth(_PICTURE_WIDTH, Qt.TransformationMode.SmoothTransformation)
            document.addResource(QTextDocument.ResourceType.ImageResource, QUrl(name), scaled)
        document.setDefaultFont(self.font())
        document.setMarkdown(text)
        document.setDocumentMargin(14)
        _space_out(document, self.browser.height())
        earlier = self.browser.document()
        self.browser.setDocument(document)
        if len(self._trail) > 1 and earlier is not None:
            earlier.deleteLater()
        self.browser.scrollToAnchor(heading)


def _space_out(document: QTextDocument, view_height: int) -> None:
    """Qt's Markdown gives headings no anchors, and no room to them or to tables' cells."""
    root = document.rootFrame()
    assert root is not None
    # Without room below the text, a late heading could not be scrolled to the top.
    page = root.frameFormat()
    page.setBottomMargin(view_height)
    root.setFrameFormat(page)
    block: QTextBlock = document.begin()
    while block.isValid():
        if (style := block.blockFormat()).headingLevel():
            cursor = QTextCursor(block)
            style.setTopMargin(16)
            style.setBottomMargin(6)
            cursor.setBlockFormat(style)
            cursor.movePosition(QTextCursor.MoveOperation.NextCharacter, QTextCursor.MoveMode.KeepAnchor)
            anchor = cursor.charFormat()
            anchor.setAnchor(True)
            anchor.setAnchorNames([block.text().lower().replace(" ", "-")])
            cursor.setCharFormat(anchor)
        block = block.next()
    for table in root.childFrames():
        if isinstance(table, QTextTable):
            look = table.format()
            look.setCellPadding(4)
            look.setTopMargin(6)
            look.setBottomMargin(8)
            table.setFormat(look)
