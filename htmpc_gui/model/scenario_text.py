"""A scenario as the text in its fields. A field's key is an argument of `htmpc.Scenario`, with a name within that."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

import htmpc

Key = tuple[str, str]
MATRICES = "ABCDEF"
_Value = TypeVar("_Value")
_CHANGES = ("reference", "disturbances", "loads")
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
    for key in _CHANGES:
        for name, rows in getattr(scenario, key).items():
            if rows:
                texts[key, name] = htmpc.format_matrix([[*row, 0][: max(map(len, rows))] for row in rows])
    return texts | {("name", ""): scenario.name}


def with_text(scenario: htmpc.Scenario, key: Key, text: str) -> htmpc.Scenario:
    """Raises `htmpc.InputError` if the text will not do. No text restores the default."""
    argument, name = key
    value: Any = text if argument == "name" else None
    if text.strip() and argument in _CHANGES:
        value = _changes(text)
    elif text.strip() and argument != "name":
        matrix = htmpc.parse_matrix(text)
        value = (matrix.squeeze() if argument in (*_PLAIN, "noise") else matrix).tolist()
    if name:
        entries = {**getattr(scenario, argument), name: value}
        value = {one: entry for one, entry in entries.items() if entry is not None}
    if value is None and argument == "gain":
        value = 1.0
    return replace(scenario, **{argument: value})


def _changes(text: str) -> list[list[float]]:
    """Steps and ramps may be mixed, and then the rows differ in length."""
    try:
        return list(htmpc.parse_matrix(text).tolist())
    except htmpc.InputError as error:
        inner = re.fullmatch(r"\s*\[(.*)\]\s*", text, re.DOTALL)
        rows = [row for row in re.split("[;\n]", inner[1] if inner else text) if row.strip()]
        if len(rows) < 2:
            raise
        try:
            return [htmpc.parse_matrix(f"[{row}]" if inner else row).ravel().tolist() for row in rows]
        except htmpc.InputError:
            raise error from None


def key_text(key: Key) -> str:
    return ":".join(key)


def new_names(earlier: htmpc.Problem, problem: htmpc.Problem) -> dict[Key, str]:
    """Of the signals that were renamed in place, by their fields."""
    rows = [
        (one.tracked_rows, [one.outputs.index(name) for name in one.measured_outputs], one.B.shape, one.E.shape)
        for one in (earlier, problem)
    ]
    old, new = signal_names(earlier), signal_names(problem)
    pairs = ((key, *pair) for key in new for pair in zip(old[key], new[key])) if rows[0] == rows[1] else ()
    return {(key, before): after for key, before, after in pairs if before not in new[key]}


def _renamed(entries: Mapping[str, _Value], names: Mapping[str, str]) -> dict[str, _Value]:
    moved = {before: after for before, after in names.items() if after not in entries}
    return {moved.get(name, name): value for name, value in entries.items()}


def with_new_names(scenario: htmpc.Scenario, names: Mapping[Key, str]) -> htmpc.Scenario:
    for (key, before), after in names.items():
        changes: dict[str, Any] = {key: _renamed(getattr(scenario, key), {before: after})}
        scenario = replace(scenario, **changes)
    return scenario


def texts_with_new_names(texts: Mapping[str, str], names: Mapping[Key, str]) -> dict[str, str]:
    return _renamed(texts, {key_text(key): key_text((key[0], name)) for key, name in names.items()})
