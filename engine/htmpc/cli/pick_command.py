"""The command `htmpc pick`."""

import argparse
from dataclasses import asdict, replace

from htmpc.cli.inputs import design_path, open_design
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.designs.file import save_design
from htmpc.designs.trade_off import pick
from htmpc.reporting.words import result_rows


def run(options: argparse.Namespace) -> Outcome:
    (design, warnings), path = open_design(options), design_path(options)
    # A network that the design holds already keeps its tests and its certificate.
    if all(result.name != options.trial for result in design.results):
        with progress_bar() as progress:
            picked = pick(
                design.result, options.trial, time_limit=options.time_limit, seed=options.seed, progress=progress
            )
        design = replace(design, results=(*design.results, picked))
    if design.result.name != options.trial:
        warnings = [*warnings, f"Files that were exported before do not hold {options.trial}. Run 'htmpc export'."]
    design = design.select(options.trial)
    save_design(design, path)
    result = design.result
    lines = [*table(result_rows(result)), "", f"Wrote {path}"]
    data = {"network": result.name, "status": result.review.status} | asdict(result.metrics)
    status = int(not result.review.meets_goals)
    return Outcome(data, lines, [*result.warnings, *warnings], status=status, review=result.review)
