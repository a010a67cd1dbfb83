"""The command `htmpc retune`."""

import argparse
from dataclasses import replace

from htmpc.cli.inputs import design_path, open_design
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.designs.file import save_design
from htmpc.designs.retesting import retune
from htmpc.problems.toml_file import load_problem
from htmpc.reporting.estimator_words import estimator_rows


def run(options: argparse.Namespace) -> Outcome:
    design, warnings = open_design(options)
    problem, path = load_problem(options.problem), design_path(options)
    with progress_bar() as progress:
        result = retune(design.result, problem, seed=options.seed, progress=progress)
    if design.is_current(result):
        design = replace(design, problem=problem)
    save_design(design.with_retested(result), path)
    lines = [
        *table([("Network", result.name), *estimator_rows(problem)]),
        "",
        f"Wrote {path}. Export again for new files.",
    ]
    data = {"network": result.name, "gain": problem.gain, "status": result.review.status}
    return Outcome(
        data, lines, [*result.warnings, *warnings], status=int(not result.review.meets_goals), review=result.review
    )
