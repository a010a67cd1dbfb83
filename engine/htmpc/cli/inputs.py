"""Turns the text of arguments into the engine's objects."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from htmpc.errors import InputError, suggestion

if TYPE_CHECKING:
    from htmpc.closed_loop.scenario import Scenario
    from htmpc.designs.design import Design

DESIGN_FILE = "design.htmpc"


def vector(flag: str, text: str) -> list[float]:
    try:
        return [float(entry) for entry in re.split(r"\s*[,;]\s*|\s+", text.strip().strip("[]").strip())]
    except ValueError:
        raise InputError(f"{flag} must be numbers separated by commas, not {text!r}.") from None


def design_path(options: argparse.Namespace) -> Path:
    return design_file(options.design)


def design_file(given: str) -> Path:
    path = Path(given)
    return path / DESIGN_FILE if path.is_dir() else path


def open_design(options: argparse.Namespace) -> tuple[Design, list[str]]:
    """The design with the wanted network selected, and a warning if that is for an earlier problem."""
    from htmpc.designs.file import load_design

    design = load_design(design_path(options))
    design = design if options.network is None else design.select(options.network)
    if design.is_current(design.result):
        return design, []
    return design, [f"The problem was edited after {design.result.name} was made. This is for the earlier one."]


def scenarios(design: Design, wanted: Sequence[str]) -> list[Scenario]:
    """Each entry is a scenario's name, a file of scenarios, or "all". Defaults are for the network's problem."""
    from htmpc.closed_loop.scenario import load_scenarios

    known, found = replace(design, problem=design.result.problem).all_scenarios, list["Scenario"]()
    for entry in wanted:
        if entry in known or entry == "all":
            found += [known[entry]] if entry in known else known.values()
        elif Path(entry).suffix.lower() == ".toml":
            found += load_scenarios(entry)
        else:
            raise InputError(f"The design has no scenario {entry!r}: {suggestion(entry, known)}", "scenario")
    return list({scenario.name: scenario for scenario in found}.values())
