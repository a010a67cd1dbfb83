"""Ties plain controls to the session, which saves them with the design and can undo them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from PyQt6.QtCore import QObject
from PyQt6.QtWidgets import QAbstractButton, QButtonGroup, QComboBox, QLineEdit, QSpinBox, QWidget

from htmpc_gui.model.history import Place
from htmpc_gui.model.inputs import Setting
from htmpc_gui.model.session import SETTINGS
from htmpc_gui.widgets.basics import silently
from htmpc_gui.widgets.focus import pass_on_undo_keys
from htmpc_gui.workbench import Workbench

Control = TypeVar("Control", bound=QObject)


@dataclass(frozen=True)
class _Tie:
    control: QObject
    read: Callable[[], Any]
    write: Callable[[Any], object]
    default: Setting


class Settings(QObject):
    """A control's default is what it holds when it is tied. A stored value of another type is passed over."""

    def __init__(self, bench: Workbench, step: str) -> None:
        super().__init__()
        self._session, self._step = bench.session, step
        self._ties: dict[str, _Tie] = {}
        bench.changed.connect(self._follow)

    def tie(self, key: str, what: str, control: Control) -> Control:
        read, write, changed = _access(control)
        self._ties[key] = _Tie(control, read, write, read())
        self._restore(key)
        is_typed = isinstance(control, QLineEdit | QSpinBox)

        def keep() -> None:
            self._session.set_setting(key, read(), Place(self._step, f"a change of {what}", key))
            if not is_typed:
                self._session.history.seal()

        changed.connect(lambda: keep())
        if isinstance(control, QLineEdit | QSpinBox):
            pass_on_undo_keys(control)
            control.editingFinished.connect(lambda: self._session.history.seal())
        return control

    def widget(self, key: str) -> QWidget | None:
        control = self._ties[key].control if key in self._ties else None
        control = control.checkedButton() if isinstance(control, QButtonGroup) else control
        return control if isinstance(control, QWidget) else None

    def _follow(self, topic: str) -> None:
        for key in self._ties if topic == SETTINGS else ():
            self._restore(key)

    def _restore(self, key: str) -> None:
        tie = self._ties[key]
        value = self._session.inputs.settings.get(key, tie.default)
        value = value if type(value) is type(tie.default) else tie.default
        if value != tie.read():
            with silently(tie.control):
                tie.write(value)


def _access(control: QObject) -> tuple[Callable[[], Any], Callable[[Any], object], Any]:
    """How to read it and to write it, and its signal of a change."""
    if isinstance(control, QButtonGroup):
        choices = control.buttons()
        return control.checkedId, lambda index: choices[index % len(choices)].setChecked(True), control.idClicked
    if isinstance(control, QAbstractButton):
        return control.isChecked, control.setChecked, control.toggled
    if isinstance(control, QComboBox):
        last = control.count() - 1
        return (
            control.currentIndex,
            lambda i: control.setCurrentIndex(min(max(i, 0), last)),
            control.currentIndexChanged,
        )
    if isinstance(control, QSpinBox):
        least, most = control.minimum(), control.maximum()
        return control.value, lambda value: control.setValue(min(max(value, least), most)), control.valueChanged
    assert isinstance(control, QLineEdit)
    return control.text, control.setText, control.textChanged
