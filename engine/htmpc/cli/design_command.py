"""htmpc design"""

from __future__ import annotations

import argparse
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from htmpc.cli.inputs import DESIGN_FILE
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.data import Recipe, generate_data
from htmpc.descriptions import result_rows, trial_rows
from htmpc.design_file import design_bytes
from htmpc.designs import Design
from htmpc.errors import ExportError
from htmpc.exact.budget import Budget
from htmpc.exporters.common import Check
from htmpc.exporters.registry import prepare
from htmpc.files import writable_folder, write_files
from htmpc.locations import default_output_folder
from htmpc.problems.toml_file import load_problem
from htmpc.training.entry import train
from htmpc.training.settings import TrainingSettings, checked_goals, checked_size


def _given(**values: object) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def run(options: argparse.Namespace) -> Outcome:
    problem = load_problem(options.problem)
    problem = problem if options.widen is None else problem.widened(options.widen)
    recipe = Recipe.named(options.recipe, options.seed)
    recipe = replace(recipe, **_given(trajectories=options.trajectories, fill=options.fill))
    settings = TrainingSettings.named(options.training)
    settings = replace(
        settings,
        max_steps=options.max_steps,
        momentum=not options.no_momentum,
        precondition=settings.precondition and not options.no_precondition,
    )
    budget = Budget(**_given(regions=options.max_regions, megabytes=options.max_memory))
    checked_size(problem, options.arch, options.layers, options.width, settings)
    checked_goals(options.tolerance, options.time_limit)
    folder = writable_folder(options.out or default_output_folder() / Path(options.problem).stem)

    with progress_bar() as progress:
        data = generate_data(problem, recipe, progress=progress)
        result = train(
            data,
            options.arch,
            layers=options.layers,
            width=options.width,
            tolerance=options.tolerance,
            settings=settings,
            time_limit=options.time_limit,
            budget=budget,
            seed=options.seed,
            progress=progress,
        )
    files, error = {folder / DESIGN_FILE: design_bytes(Design(problem, recipe, (result,)))}, None
    checks: list[Check] = []
    for format in ("onnx", "mat"):
        try:
            (report,), contents = prepare(result, folder, [format])
            files |= contents
            checks += report.checks
        except ExportError as failure:
            stale = (folder / f"controller.{format}").exists()
            error = str(failure) + f" The file of that name in {folder} is from an earlier design." * stale
    write_files(files)

    summary = {key: getattr(result, key) for key in ("name", "architecture", "layers", "width", "tolerance", "stopped")}
    summary |= asdict(result.metrics) | {k: v for k, v in result.facts.items() if k not in summary}
    summary |= {
        "meets_tolerance": result.meets_tolerance,
        "samples": len(data),
        "active_share": data.active_share,
        "trials": [asdict(trial) for trial in result.trials],
        "checks": [asdict(check) for check in checks],
        "files": list(map(str, files)),
    }
    data_row = ("Data", f"{len(data):,} states, {data.active_share:.0%} with an active limit")
    lines = table([("Problem", problem.name), data_row, *result_rows(result)])
    lines += ["", *table(trial_rows(result))] if result.trials else []
    lines += ["", *map(str, checks), f"Wrote {', '.join(file.name for file in files)} in {folder}"]
    return Outcome(summary, lines, result.warnings, error, 0 if result.meets_tolerance and not error else 1)
