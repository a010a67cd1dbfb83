"""Time and memory of a design as a chain of masses grows, and with ten times the data: `bench scaling [CASE ...]`.

The case "reachable" is for the reachable states and the goal "loop", with more states alone.
"""

import sys

import numpy as np

import htmpc
from _common import CACHE, command, fresh_states, heading, largest_error, row
from htmpc.descriptions import cost_text


def chain(masses, inputs, horizon):
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.kron(np.eye(masses), [[0, 1], [0, 0]]) + np.kron(springs, [[0, 0], [1, 0.5]])
    B = np.eye(2 * masses)[:, 2 * np.linspace(0, masses - 1, inputs).round().astype(int) + 1]
    return htmpc.Problem(A, B, 1, 1, horizon, continuous=True, sample_time=0.1, u_min=-1, u_max=1, x_min=-2, x_max=2)


CASES = {"small": (2, 2, 5, 1), "data": (2, 2, 5, 10), "medium": (6, 4, 15, 1), "large": (15, 8, 30, 1)}


def reachable():
    heading("Growth on the reachable states", "states", "the loop", "network", "ops", "worst start", "s", "MB", "exit")
    for masses in (5, 15, 50):
        regulator, folder = chain(masses, 3, 15), CACHE / f"chain-{masses}-reachable"
        ends = {"tracked": ["x1", f"x{2 * masses - 1}"], "r_min": -0.4, "r_max": 0.4, "x_min": None, "x_max": None}
        tracker = regulator.replace(**ends, du_min=-0.1, du_max=0.1, reachable=True)
        for kind, problem in (("regulates", regulator), ("tracks", tracker)):
            path = htmpc.save_problem(problem, folder / "problem.toml")
            found, status, seconds, megabytes = command("design", path, "--reachable", "--goal=loop", "--out", folder)
            cost = cost_text(found["worst_relative_cost"] or np.inf)
            row(2 * masses, kind, found["name"], found["multiply_adds"], cost, seconds, megabytes, status)


def default(cases):
    columns = ("states", "inputs", "N", "samples", "network", "ops", "error on 20,000 states", "reported error")
    heading("Growth", *columns, "s", "MB", "exit")
    for masses, inputs, horizon, factor in map(CASES.get, cases):
        problem, recipe, folder = chain(masses, inputs, horizon), htmpc.Recipe(), CACHE / f"chain-{masses}"
        path = htmpc.save_problem(problem, folder / "problem.toml")
        more = ["--trajectories", factor * recipe.trajectories, "--fill", factor * recipe.fill] if factor > 1 else []
        found, status, seconds, megabytes = command("design", path, "--out", folder, *more)
        error = largest_error(
            htmpc.load_design(folder / "design.htmpc").network, problem, fresh_states(problem, 20_000)
        )
        sizes = (problem.n_states, inputs, horizon, found["samples"])
        row(*sizes, found["name"], found["multiply_adds"], error, found["max_error"], seconds, megabytes, status)


if __name__ == "__main__":
    asked = sys.argv[1:] or [*CASES, "reachable"]
    if cases := [one for one in asked if one != "reachable"]:
        default(cases)
    if "reachable" in asked:
        reachable()
