"""The command `htmpc simulate`."""

import argparse

from htmpc.cli.inputs import open_design, vector
from htmpc.cli.output import Outcome, progress_bar, table
from htmpc.closed_loop.curves import save_curves
from htmpc.closed_loop.simulation import clipped_lqr, compare, example_start
from htmpc.common.arrays import ControlLaw
from htmpc.errors import InputError
from htmpc.exact.regions import explicit_law
from htmpc.networks.facts import ExactFacts
from htmpc.qp.first_order import GradientMPC
from htmpc.reporting.words import run_notes


def _changes(flag: str, given: list[str] | None) -> dict[int, list[float]] | None:
    changes = {}
    for text in given or ():
        step, _, values = text.rpartition(":")
        if step and not step.strip().isdecimal():
            raise InputError(f"{flag} must be VECTOR or STEP:VECTOR, not {text!r}.")
        changes[int(step or 0)] = vector(flag, values)
    return changes or None


def _amplitude(flag: str, text: str) -> float | list[float]:
    values = vector(flag, text)
    return values[0] if len(values) == 1 else values


def run(options: argparse.Namespace) -> Outcome:
    design, warnings = open_design(options)
    result, problem = design.result, design.result.problem
    start = example_start(problem).tolist() if options.start is None else vector("--from", options.start)
    controllers: dict[str, ControlLaw] = {result.name: result.network}
    with progress_bar() as progress:
        if options.apgd is not None:
            controllers[f"APGD {options.apgd}"] = GradientMPC(problem, options.apgd)
        if options.lqr:
            controllers["Clipped LQR"] = clipped_lqr(problem)
        if options.explicit:
            controllers["Explicit law"] = explicit_law(problem, progress=progress)
        runs = compare(
            problem,
            controllers,
            start,
            options.steps,
            reference=_changes("--reference", options.reference),
            d=_changes("--d", options.d),
            noise=_amplitude("--noise", options.noise),
            disturbance=_amplitude("--disturbance", options.disturbance),
            seed=options.seed,
            progress=progress,
        )
    if options.csv:
        save_curves(problem, runs, options.csv)
    keys = ("cost", "relative_cost", "diverged", "left_domain", "left_domain_at", "violation", "x", "u", "y")
    data = {name: {key: getattr(one, key) for key in keys} for name, one in runs.items()}
    rows = [("controller", "cost", "over MPC", "notes")]
    for name, one in runs.items():
        ratio = "" if one.relative_cost is None else f"{one.relative_cost:.6f}"
        rows.append((name, f"{one.cost:.6g}", ratio, run_notes(problem, one)))
    own = runs[result.name]
    if own.left_domain:
        claim = "exact" if isinstance(result.facts, ExactFacts) else "tested"
        warnings.append(
            f"The loop is outside the domain at step {own.left_domain_at}, and the network is {claim} only inside "
            "it. Its output stays within the bounds. 'htmpc design --widen 2' covers more."
        )
    lines = [f"{options.steps} steps from {', '.join(f'{value:.10g}' for value in start)}", *table(rows)]
    summary = {"network": result.name, "relative_cost": own.relative_cost, "time": own.time, "reference": own.reference}
    return Outcome(summary | {"d": own.d, "runs": data}, lines, [*warnings, *result.warnings])
