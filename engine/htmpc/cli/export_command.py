"""htmpc export"""

from __future__ import annotations

import argparse
from dataclasses import asdict
from pathlib import Path

from htmpc.cli.inputs import design_path, open_design
from htmpc.cli.output import Outcome
from htmpc.descriptions import footprint_text
from htmpc.exporters.registry import prepare
from htmpc.files import write_files


def run(options: argparse.Namespace) -> Outcome:
    design, warnings = open_design(options)
    folder = Path(options.out or design_path(options).parent)
    (report,), files = prepare(design.result, folder, [options.format], options.name, options.precision)
    write_files(files)
    lines = [*map(str, report.checks), *([footprint_text(report.footprint)] if report.footprint else [])]
    lines += [f"Wrote {', '.join(file.name for file in files)} in {folder}", "", "Next, in that folder:"]
    lines += [f"  {line}" for line in report.next_steps.splitlines()]
    data = {"format": report.format, "files": list(map(str, files)), "checks": list(map(asdict, report.checks))}
    return Outcome(data | report.footprint, lines, list(dict.fromkeys([*report.warnings, *warnings])))
