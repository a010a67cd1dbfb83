"""Keeps a copy of unsaved work, and offers it again after a crash."""

from __future__ import annotations

import contextlib
import uuid
from pathlib import Path

from PyQt6.QtCore import QLockFile, QObject, QTimer
from PyQt6.QtWidgets import QMessageBox, QWidget

import htmpc
from htmpc_gui.model.session import FILE
from htmpc_gui.workbench import Workbench

_DELAY_MS = 2000


def _lock_for(copy: Path) -> QLockFile:
    """Held while a window lives. Qt frees it when its process is gone, and never for its age."""
    lock = QLockFile(str(copy.with_suffix(".lock")))
    lock.setStaleLockTime(0)
    return lock


class Recovery(QObject):
    def __init__(self, bench: Workbench, folder: Path) -> None:
        super().__init__()
        self._bench, self._folder = bench, folder
        self.copy = folder / f"{uuid.uuid4().hex}.htmpc"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        self._lock = _lock_for(self.copy)
        self._lock.tryLock(0)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self.update_copy)
        bench.changed.connect(self._changed)

    def _changed(self, topic: str) -> None:
        if topic == FILE and not self._timer.isActive():
            self._timer.start(_DELAY_MS)

    def update_copy(self) -> None:
        # A copy that cannot be written must not get in the way of the work itself.
        with contextlib.suppress(htmpc.HtmpcError, OSError):
            if self._bench.session.dirty:
                htmpc.save_design(self._bench.session.design(), self.copy)
            else:
                self.copy.unlink(missing_ok=True)

    def offer(self, window: QWidget) -> None:
        """Ask about the newest copy whose window is gone. Later ones wait for the next start."""
        for copy in sorted(self._folder.glob("*.htmpc"), key=lambda file: -file.stat().st_mtime):
            lock = _lock_for(copy)
            if copy == self.copy or not lock.tryLock(0):
                continue
            buttons = QMessageBox.StandardButton
            question = "htmpc did not close properly, and there is unsaved work. Open it?"
            answer = QMessageBox.question(
                window, "Recover", question, buttons.Open | buttons.Discard | buttons.Ignore, buttons.Open
            )
            try:
                if answer == buttons.Open:
                    self._bench.open(htmpc.load_design(copy))
                    self._bench.session.mark_unsaved()
                    copy.replace(self.copy)
                elif answer == buttons.Discard:
                    copy.unlink()
            except (htmpc.HtmpcError, OSError) as error:
                self._bench.message.emit(f"The work could not be recovered: {error}", "")
            lock.unlock()
            return

    def close(self) -> None:
        self._timer.stop()
        with contextlib.suppress(OSError):
            self.copy.unlink(missing_ok=True)
        self._lock.unlock()
