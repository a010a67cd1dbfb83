"""How responsive the app is, in a real window: `bench app [COMMIT]` also runs that commit's own benchmark.

On a machine with no screen: xvfb-run -s "-screen 0 1366x768x24" python run.py bench app
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_PAINT = """
import os, sys
from PyQt6.QtCore import QStandardPaths, QTimer
from htmpc_gui.main import main
from htmpc_gui.pages.preview import Preview
from htmpc_gui.pages.start import StartScreen
QStandardPaths.setTestModeEnabled(True)
def leave(page):
    page.window().repaint()
    os._exit(0)
refresh = Preview.refresh
Preview.refresh = lambda page: (refresh(page), leave(page))
if not sys.argv[1:]:
    StartScreen.paintEvent = lambda page, _: QTimer.singleShot(0, lambda: leave(page))
main(sys.argv[1:])
"""


def start_up(*arguments):
    times = []
    for _ in range(5):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_PAINT, *arguments], check=True)
        times.append(time.perf_counter() - started)
    return sorted(times)[2]


def earlier(commit):
    from _common import checked_out

    print(f"\nAt {commit}", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = checked_out(commit, scratch)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder / "engine"), str(folder)])}
        subprocess.run([sys.executable, "benchmarks/app.py"], cwd=folder, env=environment, check=True)


def main(folder):
    import numpy as np
    from PyQt6.QtCore import QSettings
    from PyQt6.QtWidgets import QApplication
    from threadpoolctl import threadpool_limits

    import htmpc
    from _common import heading, row
    from htmpc_gui.window import Window

    heading("The app", "measure", "result")
    row("start to the start screen, median of 5, s", start_up())
    row("start to first full window, median of 5, s", start_up("masses2"))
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

    def drag(key):
        """Each frame is a curve for a new position, worked out and painted. The pointer never waits for one."""
        preview, shown = window.problem.preview, set()
        slider, started = preview.sliders[key], time.perf_counter()
        slider.setSliderDown(True)
        while (spent := time.perf_counter() - started) < 5:
            slider.setValue(round(slider.maximum() * (2 * abs(spent % 2 - 1) - 1)))
            application.processEvents()
            shown.add((preview.shown_factors, int(spent)))
            time.sleep(0.001)
        slider.setValue(10)
        slider.setSliderDown(False)
        row(f"dragging {key} on two-tanks, frames a second", len(shown) / spent)
        run_until(lambda: not bench.views.busy)

    window.documents.open_example("two-tanks")
    visit("Problem")
    for key in window.problem.preview.sliders:
        drag(key)
    bench.open(htmpc.Design(htmpc.load_problem("masses2")))
    # As in the first release, whose figures these are compared with.
    window.simulate.ticked["Clipped LQR"] = False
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
        while not window.simulate.shown_runs or window.simulate.shown_runs["MPC"].x[0].tolist() != session.quick_run.x0:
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
    # A start is timed as a user has it from the second one on, with Python's bytecode at hand.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
    for commit in sys.argv[1:]:
        earlier(commit)
