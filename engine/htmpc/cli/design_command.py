"""The command `htmpc design`."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from htmpc.cli.inputs import DESIGN_FILE, design_file
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.common import defaults
from htmpc.common.files import writable_folder, write_files
from htmpc.common.locations import default_output_folder
from htmpc.designs.design import Design
from htmpc.designs.file import design_bytes, load_design
from htmpc.designs.pipeline import make_result
from htmpc.designs.request import TrainingRequest
from htmpc.exact.budget import Budget
from htmpc.exporters.formats import FORMATS
from htmpc.exporters.writing import exported_files, prepare
from htmpc.problems.toml_file import load_problem
from htmpc.reporting.estimator_words import estimator_rows
from htmpc.reporting.words import result_rows, trial_rows
from htmpc.training.data import Recipe
from htmpc.training.settings import TrainingSettings


def run(options: argparse.Namespace) -> Outcome:
    problem = load_problem(options.problem)
    problem = problem if options.widen is None else problem.widened(options.widen)
    recipe = Recipe.named(options.recipe, options.seed)
    counts = {"trajectories": options.trajectories, "fill": options.fill}
    recipe = replace(recipe, **{key: count for key, count in counts.items() if count is not None})
    settings = TrainingSettings.named(options.training)
    settings = replace(settings, max_steps=options.max_steps, momentum=not options.no_momentum)
    if options.no_precondition:
        settings = replace(settings, precondition=False)
    budget = Budget(regions=options.max_regions, megabytes=options.max_memory)
    keys = ("layers", "width", "tolerance", "goal", "cost_tolerance", "max_ops", "max_flash", "time_limit", "seed")
    asked = {key: getattr(options, key) for key in keys}
    start = None if options.start is None else load_design(design_file(options.start)).result
    with progress_bar() as progress:
        request = TrainingRequest(problem, options.arch, settings, budget, progress, asked, start)
        folder = writable_folder(options.out or default_output_folder() / Path(options.problem).stem)
        data = request.data(recipe)
        result = make_result(data, request)
    reports, files = prepare(result, folder, ["onnx", "mat"], keep_going=True)
    files = {folder / DESIGN_FILE: design_bytes(Design(problem, recipe, (result,))), **files}
    write_files(files)
    checks, error = [check for report in reports for check in report.checks], None
    for refused in (report for report in reports if not report.files):
        error = refused.warnings[0]
        if (folder / f"{defaults.EXPORT_NAME}{FORMATS[refused.format].suffix}").exists():
            error += f" The file of that name in {folder} is from an earlier design."
    left = [file.name for file in exported_files(folder) if file not in files]
    stale = [f"Not of this design, and left as they were in {folder}: {', '.join(left)}."] if left else []

    summary = {key: getattr(result, key) for key in ("name", "architecture", "layers", "width", "tolerance", "stopped")}
    summary |= asdict(result.metrics) | {k: v for k, v in result.facts.items() if k not in summary}
    summary |= {
        "goal": options.goal,
        "cost_tolerance": result.cost_tolerance,
        "meets_tolerance": result.meets_tolerance,
        "path_error": result.findings.search.path_error if result.findings and result.findings.search else None,
        "input_vector": problem.vector_names,
        "signals": problem.signal_names,
        "added_disturbances": problem.layout.parts["added"].labels,
        "samples": len(data),
        "active_share": data.active_share,
        "trials": [{key: item for key, item in vars(trial).items() if key != "weights"} for trial in result.trials],
        "checks": [asdict(check) for check in checks],
        "files": list(map(str, files)),
    }
    data_row = ("Data", f"{len(data):,} states, {data.active_share:.0%} with an active limit")
    lines = table([("Problem", problem.name), *estimator_rows(problem), data_row, *result_rows(result)])
    if result.trials:
        lines += ["", *table(trial_rows(result))]
    lines += ["", *map(str, checks), f"Wrote {', '.join(file.name for file in files)} in {folder}"]
    status = 0 if result.review.meets_goals and not error else 1
    return Outcome(summary, lines, [*result.warnings, *stale], error, status, result.review)
