"""The default design beside that of an earlier commit, one after the other: `bench against COMMIT [EXAMPLE ...]`."""

import sys
import tempfile
import time

import htmpc
from _common import checked_out, command, design_folder, heading, row

SLOW_EXAMPLES = ("double-integrator", "afti16", "cart-pole", "masses3", "quadcopter", "rate-limited-masses")


def first_pass(name):
    """Seconds from the call, data included, until a network that passes is shown."""
    started, seconds = time.perf_counter(), []

    def watch(update):
        if update.partial and any(trial.passed and trial.layers for trial in update.partial.trials):
            seconds.append(time.perf_counter() - started)
            progress.cancel()

    progress = htmpc.Progress(watch)
    htmpc.design(htmpc.load_problem(name), progress=progress)
    return min(seconds, default=None)


def main(commit, *names):
    columns = "ops", f"ops of {commit}", "ratio", "s", f"s of {commit}", "ratio", "first pass, s", "exits"
    heading("Default designs", "example", *columns)
    with tempfile.TemporaryDirectory() as folder:
        earlier = checked_out(commit, folder)
        for name in names or SLOW_EXAMPLES:
            old, old_status, old_seconds, _ = command("design", name, "--out", earlier / "out", checkout=earlier)
            new, status, seconds, _ = command("design", name, "--out", design_folder(name))
            ops, old_ops = new["multiply_adds"], old["multiply_adds"]
            times = seconds, old_seconds, seconds / old_seconds
            row(name, ops, old_ops, ops / old_ops, *times, first_pass(name), f"{status}, {old_status}")


if __name__ == "__main__":
    main(*sys.argv[1:])
