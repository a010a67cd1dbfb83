import multiprocessing
import threading

import pytest
from PyQt6.QtCore import QSettings, Qt
from PyQt6.QtGui import QTextDocumentFragment
from PyQt6.QtWidgets import QApplication, QFileDialog, QMessageBox

import htmpc
from htmpc_gui.window import Window


class User:
    """Works a window with the mouse and the keyboard. `answers` and `files` reply to its dialogs."""

    def __init__(self, qtbot, folder):
        self.qtbot, self.folder = qtbot, folder
        self.answers, self.files, self.questions, self.windows = [], [], [], []
        self.window = self.new_window()
        self.window.documents.open_example("masses2")

    def new_window(self):
        window = Window(
            QSettings(str(self.folder / "settings.ini"), QSettings.Format.IniFormat), self.folder / "recovery"
        )
        window.show()
        window.activateWindow()
        self.until(window.isActiveWindow)
        self.windows.append(window)
        return window

    def answer(self, _parent, _title, question, *_):
        self.questions.append(QTextDocumentFragment.fromHtml(question).toPlainText())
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

    def press(self, key, modifier=Qt.KeyboardModifier.NoModifier):
        self.qtbot.keyClick(QApplication.focusWidget() or self.window, key, modifier)

    def undo(self):
        self.press(Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
        self.qtbot.wait(20)

    def select_cell(self, key, row):
        self.window.show_step("Problem")
        self.window.problem.tabs.setCurrentIndex(0)
        table = self.window.problem.table
        table.setFocus()
        table.setCurrentIndex(table.rows.index_of(key, row))
        assert table.currentIndex().isValid()

    def fill(self, row, leave=True, **texts):
        """Types into that row's cells of the table of signals. True ticks a box, or clears its tick."""
        for key, text in texts.items():
            self.select_cell(key, row)
            if text is True or not text:
                self.press(Qt.Key.Key_Space if text else Qt.Key.Key_Delete)
                continue
            for character in text:
                self.press(character)
            if leave:
                self.press(Qt.Key.Key_Return)
                self.until(lambda: self.window.problem.table.hasFocus())

    def cell(self, key, row, role=Qt.ItemDataRole.DisplayRole):
        return self.window.problem.table.rows.index_of(key, row).data(role)

    def choose(self, box, text):
        assert box.findText(text) >= 0
        box.setCurrentIndex(box.findText(text))
        box.textActivated.emit(text)
        box.activated.emit(box.currentIndex())

    def open_tab(self, title):
        self.go_to("Simulate")
        tabs = self.window.simulate.tabs
        (index,) = (index for index in range(tabs.count()) if tabs.tabText(index) == title)
        tabs.setCurrentIndex(index)
        self.finish()

    def save_and_reopen(self):
        path = self.folder / "kept.htmpc"
        self.files.append(path)
        assert self.window.documents.save_as()
        self.window = self.new_window()
        self.window.documents.open(path)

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
    monkeypatch.setattr(htmpc, "default_output_folder", lambda: tmp_path / "exports")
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
