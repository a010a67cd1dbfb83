"""How responsive the app is, in a real window.

On a machine with no screen: xvfb-run -s "-screen 0 1366x768x24" python run.py bench app
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_PAINT = """
import os, sys
from PyQt6.QtCore import QStandardPaths, QTimer
from htmpc_gui.main import main
from htmpc_gui.pages.problem import ProblemPage
QStandardPaths.setTestModeEnabled(True)
refresh = ProblemPage.refresh
def refresh_and_leave(page):
    refresh(page)
    page.window().repaint()
    os._exit(0)
ProblemPage.refresh = refresh_and_leave
main([])
"""


def start_up():
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", FIRST_PAINT], check=True)
    return time.perf_counter() - started


def main(folder):
    import numpy as np
    from PyQt6.QtCore import QSettings
    from PyQt6.QtWidgets import QApplication
    from threadpoolctl import threadpool_limits

    import htmpc
    from _common import heading, row
    from htmpc_gui.window import Window

    heading("The app", "measure", "result")
    row("start to first full window, median of 5, s", sorted(start_up() for _ in range(5))[2])
    application = QApplication([])
    application.setStyle("Fusion")
    window = Window(QSettings(str(folder / "settings.ini"), QSettings.Format.IniFormat), folder)
    window.show()
    threadpool_limits(1)  # As the app does.
    bench, session = window.bench, window.session

    def run_until(done):
        """The longest that one turn of the event loop took."""
        longest, finish = 0.0, None
        while finish is None or time.perf_counter() < finish:
            started = time.perf_counter()
            application.processEvents()
            longest = max(longest, time.perf_counter() - started)
            time.sleep(0.001)
            finish = finish or (time.perf_counter() + 0.2 if done() else None)
        return longest

    def visit(step):
        window.show_step(step)
        run_until(lambda: not bench.views.busy)

    visit("Data")
    bench.generate()
    row("longest stall while generating data, ms", 1000 * run_until(lambda: not bench.jobs.busy))
    for step, architecture in (("Train", "auto"), ("Simulate", "u-htnn"), ("Robustness", "anchored")):
        visit(step)
        bench.train([{"architecture": architecture, "time_limit": 12}])
        row(f"longest stall while training, on the {step} page, ms", 1000 * run_until(lambda: not bench.jobs.busy))

    session.remove_result(session.results[-1].name)
    visit("Simulate")
    frames, started = 150, time.perf_counter()
    for angle in np.linspace(0, 6, frames):
        window.simulate.phase.handle.setPos(3 * np.cos(angle), 8 * np.sin(angle))
        while not window.simulate.shown_runs or window.simulate.shown_runs["MPC"].x[0].tolist() != session.scenario.x0:
            application.processEvents()
        application.processEvents()
    row(
        f"dragging with {len(window.simulate.shown_runs)} controllers, frames a second",
        frames / (time.perf_counter() - started),
    )

    def cancel(title, start, ready):
        start()
        began = time.perf_counter()
        run_until(lambda: ready() and time.perf_counter() > began + 1)
        assert bench.jobs.busy
        began = time.perf_counter()
        window.stop()
        while bench.jobs.busy:
            application.processEvents()
            time.sleep(0.001)
        row(f"cancelling {title}, s", time.perf_counter() - began)

    cancel("training", lambda: bench.train([{"architecture": "htnn"}]), lambda: session.live)
    cancel("auto", lambda: bench.train([{"architecture": "auto", "tolerance": 1e-5}]), lambda: session.live)
    cancel("a certificate", lambda: bench.certify(60), lambda: True)
    session.set_recipe(htmpc.Recipe(fill=4_000_000))
    cancel("data", bench.generate, lambda: True)
    bench.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
