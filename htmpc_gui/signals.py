"""pyqtSignal under a type that mypy accepts: some PyQt6 releases declare its optional arguments as required."""

from collections.abc import Callable

from PyQt6 import QtCore

signal: Callable[..., QtCore.pyqtSignal] = QtCore.pyqtSignal
