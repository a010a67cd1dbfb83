"""A scenario as the text in its fields. A field's key is an argument of `htmpc.Scenario`, with a name within that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import htmpc

Key = tuple[str, str]
MATRICES = "ABCDEF"
_PLAIN = ("duration", "gain", "input_delay", "start")


def signal_names(problem: htmpc.Problem) -> dict[str, tuple[str, ...]]:
    """The names that each of a scenario's tables may hold."""
    sensors = problem.measured_outputs or problem.states
    return {
        "reference": problem.tracked,
        "disturbances": problem.disturbances,
        "loads": problem.inputs,
        "noise": sensors,
    }


def texts_of(scenario: htmpc.Scenario) -> dict[Key, str]:
    texts = {(key, ""): htmpc.format_matrix(value) for key in _PLAIN if (value := getattr(scenario, key)) is not None}
    for key in ("noise", "plant"):
        texts |= {(key, name): htmpc.format_matrix(value) for name, value in getattr(scenario, key).items()}
    for key in ("reference", "disturbances", "loads"):
        for name, rows in getattr(scenario, key).items():
            if rows:
                texts[key, name] = htmpc.format_matrix([[*row, 0][: max(map(len, rows))] for row in rows])
    return texts | {("name", ""): scenario.name}


def with_text(scenario: htmpc.Scenario, key: Key, text: str) -> htmpc.Scenario:
    """Raises `htmpc.InputError` if the text will not do. No text restores the default."""
    argument, name = key
    value: Any = text if argument == "name" else None
    if text.strip() and argument != "name":
        matrix = htmpc.parse_matrix(text)
        value = (matrix.squeeze() if argument in (*_PLAIN, "noise") else matrix).tolist()
    if name:
        entries = {**getattr(scenario, argument), name: value}
        value = {one: entry for one, entry in entries.items() if entry is not None}
    if value is None and argument == "gain":
        value = 1.0
    return replace(scenario, **{argument: value})


def key_text(key: Key) -> str:
    return ":".join(key)


def with_new_names(scenario: htmpc.Scenario, earlier: htmpc.Problem, problem: htmpc.Problem) -> htmpc.Scenario:
    """Follows signals that were renamed in place."""

    def renamed(entries: Mapping[str, Any], old: tuple[str, ...], new: tuple[str, ...]) -> dict[str, Any]:
        moved = {before: after for before, after in zip(old, new) if before not in new and after not in entries}
        return {moved.get(name, name): value for name, value in entries.items()}

    old, new = signal_names(earlier), signal_names(problem)
    rows = [
        (one.tracked_rows, [one.outputs.index(name) for name in one.measured_outputs], one.B.shape, one.E.shape)
        for one in (earlier, problem)
    ]
    if rows[0] != rows[1]:
        return scenario
    changes: dict[str, Any] = {key: renamed(getattr(scenario, key), old[key], new[key]) for key in new}
    return replace(scenario, **changes)
