"""Turns the text of arguments into the engine's objects."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING

from htmpc.errors import InputError

if TYPE_CHECKING:
    from htmpc.designs.design import Design

DESIGN_FILE = "design.htmpc"


def vector(flag: str, text: str) -> list[float]:
    try:
        return [float(entry) for entry in re.split(r"\s*[,;]\s*|\s+", text.strip().strip("[]").strip())]
    except ValueError:
        raise InputError(f"{flag} must be numbers separated by commas, not {text!r}.") from None


def design_path(options: argparse.Namespace) -> Path:
    path = Path(options.design)
    return path / DESIGN_FILE if path.is_dir() else path


def open_design(options: argparse.Namespace) -> tuple[Design, list[str]]:
    """The design with the wanted network selected, and a warning if that is for an earlier problem."""
    from htmpc.designs.file import load_design

    design = load_design(design_path(options))
    design = design if options.network is None else design.select(options.network)
    if design.is_current(design.result):
        return design, []
    return design, [f"The problem was edited after {design.result.name} was made. This is for the earlier one."]
