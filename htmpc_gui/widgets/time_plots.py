"""States, outputs and inputs over time."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

import htmpc
from htmpc_gui.theme import TRUE_MPC, Theme
from htmpc_gui.widgets.plots import Plots, stairs


class Signal(NamedTuple):
    kind: str
    """The attribute of a Run: x, y or u."""
    column: int
    name: str


def signal_groups(problem: htmpc.Problem, most: int) -> dict[str, list[Signal]]:
    """Pages of at most `most` signals. The inputs are on every page if they leave room."""
    inputs = [Signal("u", index, name) for index, name in enumerate(problem.inputs)]
    watched = sorted({*problem.tracked_rows, *np.flatnonzero(problem.output_limited).tolist()})
    kinds = {
        "Outputs": [Signal("y", index, problem.outputs[index]) for index in watched],
        "States": [Signal("x", index, name) for index, name in enumerate(problem.states)],
    }
    shared = inputs if len(inputs) <= most // 2 else []
    kinds["Inputs"] = [] if shared else inputs
    groups, room = {}, most - len(shared)
    for title, signals in kinds.items():
        for start in range(0, len(signals), room):
            part = signals[start : start + room]
            name = title if len(signals) <= room else f"{title} {start + 1} to {start + len(part)}"
            groups[name] = part + shared
    return groups


class TimePlots(Plots):
    def __init__(self, theme: Theme) -> None:
        super().__init__(theme)
        self._shown: tuple[htmpc.Problem, Mapping[str, htmpc.Run]] | None = None

    def lay_out(self, problem: htmpc.Problem, signals: list[Signal], across: int, extra: str = "") -> None:
        """Arrange the plots, and draw their limits."""
        names = [signal.name for signal in signals]
        if extra:
            names.append(extra)
        self.arrange([("time", name) for name in names], across, linked=True)
        self.begin()
        for index, (kind, column, _) in enumerate(signals):
            limits = {"u": problem.near_limits.u, "y": problem.near_limits.y}.get(kind, ())
            for side, limit in zip(("lower", "upper"), limits):
                self.level(index, f"{side} limit", limit[column], self.theme.colours.bad, fit=True)

    def show_runs(
        self, problem: htmpc.Problem, runs: Mapping[str, htmpc.Run], signals: list[Signal], across: int = 1
    ) -> None:
        self._shown = problem, runs
        self.lay_out(problem, signals, across)
        for index, (kind, column, _) in enumerate(signals):
            for name, run in runs.items():
                values = getattr(run, kind)[:, column]
                x, y = stairs(run.time, values) if kind == "u" else (run.time, values)
                # The true MPC is wider and underneath, so that a network on top of it leaves it visible.
                width = 3.5 if name == TRUE_MPC and len(runs) > 1 else 1.6
                curve = self.line(index, name, x, y, self.theme.colour_of(name), width=width)
                curve.setZValue(0 if name == TRUE_MPC else 1)
            if runs and kind == "y" and column in problem.tracked_rows:
                run = next(iter(runs.values()))
                reference = stairs(run.time, run.reference[:, problem.tracked_rows.index(column)])
                self.line(index, "reference", *reference, self.theme.colours.muted, "dashed", 1)
        self.end()

    def save(self, path: Path) -> None:
        if path.suffix.lower() == ".csv" and self._shown is not None and self._shown[1]:
            htmpc.save_curves(*self._shown, path)
        else:
            super().save(path)
