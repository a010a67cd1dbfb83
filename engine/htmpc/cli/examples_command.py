"""The command `htmpc examples`."""

import argparse

from htmpc.cli.output import Outcome, table
from htmpc.problems.toml_file import example_names, load_problem


def run(_options: argparse.Namespace) -> Outcome:
    problems = {name: load_problem(name) for name in example_names()}
    rows = [(name, p.name, p.n_states, p.n_inputs, p.horizon) for name, p in problems.items()]
    return Outcome({"examples": list(problems)}, table([("example", "plant", "states", "inputs", "horizon"), *rows]))
