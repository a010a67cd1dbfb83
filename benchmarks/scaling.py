"""Time and memory of the default design as a chain of masses grows, and with ten times the data."""

import sys

import numpy as np

import htmpc
from _common import CACHE, command, fresh_states, heading, largest_error, row


def chain(masses, inputs, horizon):
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.kron(np.eye(masses), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0.5]])
    B = np.eye(2 * masses)[:, 2 * np.linspace(0, masses - 1, inputs).round().astype(int) + 1]
    return htmpc.Problem(A, B, 1, 1, horizon, continuous=True, sample_time=0.1, u_min=-1, u_max=1, x_min=-2, x_max=2)


CASES = {"small": (2, 2, 5, 1), "data": (2, 2, 5, 10), "medium": (6, 4, 15, 1), "large": (15, 8, 30, 1)}

if __name__ == "__main__":
    columns = ("states", "inputs", "N", "samples", "network", "ops", "error on 20,000 states", "reported error")
    heading("Growth", *columns, "s", "MB", "exit")
    for masses, inputs, horizon, factor in map(CASES.get, sys.argv[1:] or CASES):
        problem, recipe, folder = chain(masses, inputs, horizon), htmpc.Recipe(), CACHE / f"chain-{masses}"
        path = htmpc.save_problem(problem, folder / "problem.toml")
        more = ["--trajectories", factor * recipe.trajectories, "--fill", factor * recipe.fill] if factor > 1 else []
        found, status, seconds, megabytes = command("design", path, "--out", folder, *more)
        error = largest_error(
            htmpc.load_design(folder / "design.htmpc").network, problem, fresh_states(problem, 20_000)
        )
        sizes = (problem.n_states, inputs, horizon, found["samples"])
        row(*sizes, found["name"], found["multiply_adds"], error, found["max_error"], seconds, megabytes, status)
