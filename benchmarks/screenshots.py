"""Takes the README's screenshot, or with --all one of every page, in a real window.

On a machine with no screen: xvfb-run -s "-screen 0 1366x768x24" python run.py bench screenshots
"""

import argparse
import tempfile
import time
from pathlib import Path


def main():
    from PyQt6.QtCore import QSettings, Qt
    from PyQt6.QtWidgets import QApplication

    import htmpc
    from htmpc_gui.window import Window
    from htmpc_gui.workbench import STEPS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", type=Path, metavar="FOLDER")
    parser.add_argument("--example", default="masses2")
    parser.add_argument("--theme", default="Light")
    parser.add_argument("--design", type=Path, help="reuse this file's networks, or keep them in it")
    options = parser.parse_args()
    application = QApplication([])
    application.setStyle("Fusion")
    scratch = tempfile.TemporaryDirectory()
    folder = Path(scratch.name)
    window = Window(QSettings(str(folder / "settings.ini"), QSettings.Format.IniFormat), folder)
    window.theme.set_mode(options.theme)
    # What a 1366 x 768 screen leaves beside a title bar and a task bar.
    window.resize(1366, 690)
    window.show()
    window.documents.open_example(options.example)

    def settle():
        quiet_turns = 0
        while quiet_turns < 20:
            application.processEvents()
            time.sleep(0.01)
            quiet_turns = 0 if window.bench.jobs.busy or window.bench.views.busy else quiet_turns + 1

    def shoot_pages(state):
        options.all.mkdir(parents=True, exist_ok=True)
        for step in STEPS:
            window.show_step(step)
            tabs = getattr(window.stack.currentWidget(), "tabs", None)
            for tab in reversed(range(tabs.count() if tabs else 1)):
                if tabs:
                    tabs.setCurrentIndex(tab)
                settle()
                window.grab().save(str(options.all / f"{options.example}-{options.theme}-{state}-{step}{tab}.png"))

    if options.all:
        shoot_pages("empty")
    if options.design and options.design.exists():
        window.bench.open(htmpc.load_design(options.design), options.design)
        window.bench.generate()
    else:
        window.bench.train(
            [
                {"architecture": "htnn", "layers": 7, "width": 4, "time_limit": 2},
                {"architecture": "auto", "time_limit": 25},
            ]
        )
        window.bench.certify(15, after_training=True)
    window.export.folder.setText(str(folder / "export"))
    window.export.ticks["c"].setChecked(True)
    window.export.start(after_training=True)
    settle()
    window.session.save(options.design or folder / "design.htmpc")
    window.show_step("Simulate")
    settle()
    window.simulate.list.findItems("Clipped LQR", Qt.MatchFlag.MatchExactly)[0].setCheckState(0, Qt.CheckState.Checked)
    if options.all:
        window.simulate.map.regions.setChecked(window.session.problem.vector_size <= 4)
        shoot_pages("full")
    else:
        settle()
        window.grab().save(str(Path(__file__).parents[1] / "docs" / "app.png"))
    window.close()
    scratch.cleanup()


if __name__ == "__main__":
    main()
