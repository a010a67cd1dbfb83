"""Starts the app. Qt is imported inside `main`, because the worker process imports this module too."""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import TracebackType

import htmpc


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="htmpc-gui", description="The htmpc desktop app.")
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help="a design, a problem, a MATLAB file or an example's name"
    )
    parser.add_argument("--version", action="version", version=f"htmpc {htmpc.__version__}")
    options = parser.parse_args(arguments)
    try:
        from PyQt6.QtCore import QSettings, QStandardPaths, QTimer
        from PyQt6.QtGui import QIcon
        from PyQt6.QtWidgets import QApplication
    except ImportError as error:
        parser.exit(1, f"htmpc-gui: Qt cannot be loaded ({error}). The README lists the system libraries it needs.\n")
    from threadpoolctl import threadpool_limits

    from htmpc_gui.window import Window

    application = QApplication(sys.argv[:1])
    application.setOrganizationName("htmpc")
    application.setApplicationName("htmpc")
    application.setStyle("Fusion")
    application.setWindowIcon(QIcon(str(htmpc.resource_folder() / "icon.svg")))
    data_folder = Path(QStandardPaths.writableLocation(QStandardPaths.StandardLocation.AppLocalDataLocation))
    window = Window(QSettings(), data_folder / "recovery")

    def show_failure(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        """Left alone, PyQt would end the process, and the unsaved work with it."""
        details = "".join(traceback.format_exception(kind, error, trace))
        window.recovery.update_copy()
        known = isinstance(error, htmpc.HtmpcError)
        window.show_message(
            str(error) if known else f"Something unexpected went wrong ({kind.__name__}: {error}).", details
        )

    sys.excepthook = show_failure
    window.show()
    QTimer.singleShot(0, lambda: window.begin(Path(options.file) if options.file else None))
    # The window's own products are tiny, and idle BLAS threads would compete with the worker.
    with threadpool_limits(1):
        return application.exec()
