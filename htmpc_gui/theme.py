"""Light and dark colours, and one colour for each controller throughout the app."""

from __future__ import annotations

from dataclasses import dataclass

from PyQt6.QtCore import QObject, Qt
from PyQt6.QtGui import QColor, QGuiApplication, QPalette
from PyQt6.QtWidgets import QApplication

from htmpc_gui.signals import signal

MODES = ("System", "Light", "Dark")
TRUE_MPC = "MPC"


@dataclass(frozen=True)
class Colours:
    window: str
    surface: str
    text: str
    muted: str
    border: str
    accent: str
    on_accent: str
    good: str
    warning: str
    bad: str
    notice: str
    ghost: str
    series: tuple[str, ...]


# The series follow Okabe and Ito's set, which stays distinct for colour-blind readers.
_LIGHT = Colours(
    window="#f3f4f6",
    surface="#ffffff",
    text="#1c2128",
    muted="#5b6470",
    border="#cdd2d9",
    accent="#0b6bb5",
    on_accent="#ffffff",
    good="#157347",
    warning="#9a6700",
    bad="#c62828",
    notice="#fff4d6",
    ghost="#c3c9d1",
    series=("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#b88a00", "#3aa3dd", "#7b52ab", "#8c564b"),
)
_DARK = Colours(
    window="#22262c",
    surface="#181b20",
    text="#e4e7eb",
    muted="#9aa4b0",
    border="#414852",
    accent="#4aa3e8",
    on_accent="#0d1117",
    good="#56c88a",
    warning="#e3b341",
    bad="#ff7b72",
    notice="#463a17",
    ghost="#535c68",
    series=("#56b4e9", "#ff8a3d", "#2fd0a2", "#e79ac4", "#f0d442", "#8fa8ff", "#c39bff", "#d4a190"),
)

_STYLE = """
QLabel[role="title"] {{ font-size: 13pt; font-weight: 600; }}
QLabel[role="heading"] {{ font-weight: 600; }}
QLabel[role="muted"] {{ color: {c.muted}; }}
QLabel[role="error"] {{ color: {c.bad}; }}
QLabel[role="notice"], QFrame[role="notice"] {{ background: {c.notice}; border-radius: 4px; padding: 5px; }}
QPlainTextEdit, QLineEdit {{ border: 1px solid {c.border}; border-radius: 3px; background: {c.surface}; }}
QLineEdit {{ padding: 2px 3px; }}
QLineEdit[role="cell"] {{ border-radius: 0; padding: 0; }}
QPlainTextEdit:disabled, QLineEdit:disabled {{ background: {c.window}; }}
QAbstractSpinBox QLineEdit {{ border: none; padding: 0; }}
QPlainTextEdit:focus, QLineEdit:focus {{ border-color: {c.accent}; }}
QPlainTextEdit[invalid="true"], QLineEdit[invalid="true"] {{ border-color: {c.bad}; }}
QPushButton[role="primary"] {{ background: {c.accent}; color: {c.on_accent}; font-weight: 600; border: none;
    border-radius: 4px; padding: 6px 14px; }}
QPushButton[role="primary"]:disabled {{ background: {c.border}; color: {c.muted}; }}
QToolButton[role="section"] {{ border: none; font-weight: 600; padding: 3px 0; background: transparent; }}
QListWidget[role="steps"] {{ background: transparent; border: none; outline: none; }}
QListWidget[role="steps"]::item {{ border-radius: 5px; padding: 0 4px; color: {c.text}; }}
QListWidget[role="steps"]::item:selected {{ background: {c.surface}; border: 1px solid {c.border}; }}
QTableWidget[role="choices"]::item:hover {{ color: {c.accent}; }}
QTableWidget[role="choices"]::item:selected {{ background: {c.window}; color: {c.accent}; }}
QCheckBox::indicator:unchecked, QAbstractItemView::indicator:unchecked, QRadioButton::indicator:unchecked {{
    border: 1px solid {c.muted}; border-radius: 2px; background: {c.surface}; width: 12px; height: 12px; }}
QRadioButton::indicator:unchecked {{ border-radius: 7px; }}
QTableView {{ gridline-color: {c.window}; }}
QFrame[role="cursor"] {{ background: {c.muted}; }}
QLabel[role="readout"], QTextBrowser[role="review"] {{ background: {c.surface}; border: 1px solid {c.muted};
    border-radius: 4px; padding: 3px; }}
QScrollArea {{ border: none; }}
"""


class Theme(QObject):
    changed = signal()

    def __init__(self, mode: str = "System") -> None:
        super().__init__()
        self._slots: dict[str, int] = {}
        self.set_mode(mode if mode in MODES else "System")
        if hints := QGuiApplication.styleHints():
            hints.colorSchemeChanged.connect(self._follow_system)

    def _follow_system(self) -> None:
        self.set_mode(self.mode)

    def set_mode(self, mode: str) -> None:
        self.mode, hints = mode, QGuiApplication.styleHints()
        system_is_dark = hints is not None and hints.colorScheme() == Qt.ColorScheme.Dark
        self.colours = c = _DARK if mode == "Dark" or (mode == "System" and system_is_dark) else _LIGHT
        role, palette = QPalette.ColorRole, QPalette(QColor(c.window))
        for colour, roles in (
            (c.window, (role.Window, role.Button, role.AlternateBase)),
            (c.surface, (role.Base, role.ToolTipBase)),
            (c.text, (role.WindowText, role.Text, role.ButtonText, role.ToolTipText)),
            (c.muted, (role.PlaceholderText,)),
            (c.accent, (role.Highlight, role.Link, role.Accent)),
            (c.on_accent, (role.HighlightedText,)),
        ):
            for one in roles:
                palette.setColor(one, QColor(colour))
        for one in (role.WindowText, role.Text, role.ButtonText):
            palette.setColor(QPalette.ColorGroup.Disabled, one, QColor(c.muted))
        application: object = QApplication.instance()
        if isinstance(application, QApplication):
            application.setPalette(palette)
            application.setStyleSheet(_STYLE.format(c=c))
        self.changed.emit()

    def colour_of(self, controller: str) -> str:
        if controller == TRUE_MPC:
            return self.colours.text
        series = self.colours.series
        return series[self._slots.setdefault(controller, len(self._slots)) % len(series)]

    def forget_controllers(self) -> None:
        self._slots.clear()
