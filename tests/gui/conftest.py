import multiprocessing
import threading

import pytest
from PyQt6.QtCore import QSettings, Qt
from PyQt6.QtWidgets import QFileDialog, QMessageBox

from htmpc_gui.window import Window


class User:
    """Works a window with the mouse and the keyboard. `answers` and `files` reply to its dialogs."""

    def __init__(self, qtbot, folder):
        self.qtbot, self.folder = qtbot, folder
        self.answers, self.files, self.questions, self.windows = [], [], [], []
        self.window = self.new_window()

    def new_window(self):
        window = Window(
            QSettings(str(self.folder / "settings.ini"), QSettings.Format.IniFormat), self.folder / "recovery"
        )
        window.export.folder.setText(str(self.folder / "out"))
        window.show()
        window.activateWindow()
        self.windows.append(window)
        return window

    def answer(self, _parent, _title, question, *_):
        self.questions.append(question)
        return self.answers.pop(0) if self.answers else QMessageBox.StandardButton.Discard

    def click(self, button):
        self.until(button.isEnabled)
        self.qtbot.mouseClick(button, Qt.MouseButton.LeftButton)

    def go_to(self, step):
        steps = self.window.steps
        (item,) = steps.findItems(step, Qt.MatchFlag.MatchContains)
        self.qtbot.mouseClick(steps.viewport(), Qt.MouseButton.LeftButton, pos=steps.visualItemRect(item).center())
        self.qtbot.wait(20)

    def type(self, field, text, leave=True):
        field = self.window.problem.fields[field] if isinstance(field, str) else field
        field.editor.selectAll()
        self.qtbot.keyClick(field.editor, Qt.Key.Key_Delete)
        self.qtbot.keyClicks(field.editor, text)
        if leave:
            field.finished.emit()
        self.qtbot.wait(20)

    def until(self, condition):
        self.qtbot.waitUntil(lambda: bool(condition()), timeout=120_000)

    def finish(self):
        bench = self.window.bench
        self.qtbot.wait(20)
        self.until(lambda: not bench.jobs.busy and not bench.views.busy)
        self.qtbot.wait(20)

    def statuses(self):
        return [self.window.steps.item(index).text().split("\n")[1] for index in range(6)]


@pytest.fixture
def user(qtbot, tmp_path, monkeypatch):
    person = User(qtbot, tmp_path)
    monkeypatch.setattr(QMessageBox, "question", person.answer)
    for dialog in ("getOpenFileName", "getSaveFileName"):
        monkeypatch.setattr(QFileDialog, dialog, lambda *_: (str(person.files.pop(0)), ""))
    yield person
    person.answers.clear()
    for window in person.windows:
        assert window.close()
        window.deleteLater()
    assert not multiprocessing.active_children()
    assert not [thread for thread in threading.enumerate() if thread.name == "htmpc-pipe"]
