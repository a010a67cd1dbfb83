"""What the benchmarks share: measured commands, fresh states, default designs and Markdown tables."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import htmpc

CACHE = Path(__file__).parent / ".cache"


def command(*arguments):
    """Run htmpc in a new process. Gives its JSON, exit status, seconds and peak megabytes. Needs Linux."""
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "htmpc", *map(str, arguments), "--json"], stdout=output, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        output.seek(0)
        text = output.read()
    return (
        json.loads(text) if text.startswith(b"{") else {},
        os.waitstatus_to_exitcode(status),
        seconds,
        usage.ru_maxrss / 1000,
    )


def fresh_states(problem, count=100_000, seed=20_240_101):
    return np.random.default_rng(seed).uniform(problem.domain_min, problem.domain_max, (count, problem.vector_size))


def largest_error(controller, problem, states):
    return float(
        np.nanmax(np.abs(controller(states) - htmpc.ExactMPC(problem)(states)) / (problem.u_max - problem.u_min))
    )


def default_design(name):
    """The file of `htmpc design NAME`. The designs benchmark leaves it in the cache."""
    path = CACHE / name / "design.htmpc"
    if not path.exists():
        command("design", name, "--out", path.parent)
    return path


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    def text(cell):
        if isinstance(cell, float):
            return f"{cell:,.0f}" if 100 <= cell < 1e6 else f"{cell:.3g}"
        return f"{cell:,}" if isinstance(cell, int) else "-" if cell is None else str(cell)

    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def best_time(action, repeats=5):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)
