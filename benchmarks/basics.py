"""Label speed, the paper's networks at fixed sizes, and how quickly commands answer."""

import tempfile
from pathlib import Path

import daqp
import numpy as np
import scipy.io

import htmpc
from _common import best_time, command, fresh_states, heading, largest_error, row

SIZES = [("masses2", name, 7, None) for name in ("u-htnn", "s-u-htnn", "ss-u-htnn")]
SIZES += [("masses2", "u-htnn", 3, None), ("masses2", "htnn", 10, 8), ("masses3", "u-htnn", 7, None)]


def labels():
    problem = htmpc.load_problem("masses2")
    states, qp = fresh_states(problem, 50_000), htmpc.condense(problem)
    linear, none = states @ qp.F.T, np.zeros((0, len(qp.H)))

    def loop():
        return np.array([daqp.solve(qp.H, f, none, qp.upper, qp.lower, primal_tol=1e-11)[0] for f in linear])

    ours, theirs = best_time(lambda: htmpc.solve(problem, states)), best_time(loop)
    heading("50,000 labels of masses2", "htmpc, s", "loop over DAQP, s", "ratio", "largest difference")
    row(ours, theirs, ours / theirs, float(np.abs(htmpc.solve(problem, states).u.reshape(50_000, -1) - loop()).max()))


def designs(folder):
    heading("Fixed sizes", "problem", "network", "error on 100,000 states", "reported error", "s", "MB")
    for name, architecture, layers, width in SIZES:
        size = ["--layers", layers, *(["--width", width] if width else [])]
        found, _, seconds, megabytes = command("design", name, "--arch", architecture, *size, "--out", folder)
        network = htmpc.load_design(folder / "design.htmpc").network
        error = largest_error(network, network.problem, fresh_states(network.problem))
        row(name, found["name"], error, found["max_error"], seconds, megabytes)


def quick_commands(folder):
    random = np.random.default_rng(0)
    plant = {"Ad": [[0.9]], "Bd": [[1.0]]}
    logs = {f"log{index}": random.normal(size=(1250, 1000)) for index in range(10)}
    scipy.io.savemat(folder / "loose.mat", logs | plant, do_compression=True)
    scipy.io.savemat(folder / "struct.mat", {"run": logs | plant}, do_compression=True)
    heading("Quick commands", "command", "s", "MB")
    for title, arguments in (
        ("--help", ["--help"]),
        ("solve", ["solve", "masses2", "--at=1,-1,0.5,0.2"]),
        ("import, 100 MB of loose arrays", ["import", folder / "loose.mat", "--out", folder / "p.toml"]),
        ("import, 100 MB in one struct", ["import", folder / "struct.mat", "--out", folder / "p.toml"]),
    ):
        _, status, seconds, megabytes = sorted((command(*arguments) for _ in range(3)), key=lambda run: run[2])[1]
        assert status == 0
        row(title, seconds, megabytes)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        designs(Path(scratch))
        labels()
        quick_commands(Path(scratch))
