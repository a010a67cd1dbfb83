"""The problem as the text in its fields, which need not be valid."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import htmpc

Draft = dict[str, str]
"""Field name, as in `htmpc.Problem`, to text. An empty field takes its default."""

NAME_LISTS = ("states", "inputs", "outputs", "tracked")
REQUIRED = ("A", "B", "Q", "R", "horizon", "x_min", "x_max")
_SIZED_BY = {
    "states": ("Q", "P", "x_min", "x_max"),
    "inputs": ("R", "R_rate", "u_min", "u_max", "du_min", "du_max"),
    "outputs": ("y_min", "y_max", "y_penalty"),
    "tracked": ("r_min", "r_max"),
}
_WEIGHTS = ("Q", "P", "R", "R_rate")
FIELDS = (
    "name",
    "continuous",
    "sample_time",
    "A",
    "B",
    "C",
    "horizon",
    "rules",
    *NAME_LISTS,
    *sum(_SIZED_BY.values(), ()),
)


@dataclass(frozen=True)
class Reading:
    """Either a problem, or the errors by field. The field "" is the problem as a whole."""

    problem: htmpc.Problem | None
    errors: Mapping[str, str]


def draft_of(problem: htmpc.Problem) -> Draft:
    draft = dict.fromkeys(FIELDS, "")
    for key, value in problem.to_dict().items():
        if key in NAME_LISTS:
            draft[key] = _joined([value] if isinstance(value, str) else value)
        elif key == "continuous":
            draft[key] = "yes" if value else ""
        elif key in ("A", "B", "C"):
            draft[key] = htmpc.format_matrix(getattr(problem, key))
        else:
            draft[key] = value if isinstance(value, str) else htmpc.format_matrix(value)
    return draft


def _joined(names: list[str]) -> str:
    def cell(name: str) -> str:
        plain = name == name.strip() and not set(name) & set(',"\n')
        return name if plain else '"' + name.replace('"', '""') + '"'

    return ", ".join(map(cell, names))


def _names(text: str) -> list[str]:
    if '"' not in text:
        return [name.strip() for name in text.replace("\t", ",").split(",") if name.strip()]
    return [name for row in csv.reader(io.StringIO(text), skipinitialspace=True) for name in row]


def _sizes(values: Mapping[str, Any]) -> dict[str, int]:
    sizes = {"tracked": len(values.get("tracked", ()))}
    if "A" in values:
        sizes["states"] = len(values["A"])
        sizes["outputs"] = len(values.get("C", values["A"]))
        if "B" in values:
            sizes["inputs"] = values["B"].shape[1]
    return sizes


def shape_test(key: str, draft: Draft) -> Callable[[tuple[int, ...]], bool]:
    """Which shapes a field can take, given the fields that it follows."""
    return _shape_test(key, _sizes(_parse(draft, ("A", "B", "C", "tracked"))[0]))


def _shape_test(key: str, sizes: Mapping[str, int]) -> Callable[[tuple[int, ...]], bool]:
    n = sizes.get("states")
    if key in ("A", "B", "C"):
        return {"A": lambda s: s[0] == s[1], "B": lambda s: s[0] == n, "C": lambda s: s[1] == n}[key]
    size = next((sizes.get(group) for group, keys in _SIZED_BY.items() if key in keys), 1)
    return lambda s: s in ((1, 1), (1, size), (size, 1)) or (key in _WEIGHTS and s == (size, size))


def _parse(draft: Draft, keys: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, str]]:
    values: dict[str, Any] = {}
    errors: dict[str, str] = {}
    for key in keys:
        text = draft.get(key, "")
        try:
            if not text.strip():
                if key in REQUIRED:
                    errors[key] = "This needs a value."
            elif key == "name":
                values[key] = text
            elif key == "continuous":
                values[key] = True
            elif key in NAME_LISTS:
                values[key] = _names(text)
            elif key == "P" and text.strip().strip('"').isalpha() and text.strip().lower() != "pi":
                values[key] = text.strip().strip('"').lower()
            else:
                matrix = htmpc.parse_matrix(text, fits=_shape_test(key, _sizes(values)))
                values[key] = matrix if key in ("A", "B", "C") else _squeezed(key, matrix)
        except (htmpc.InputError, csv.Error) as error:
            errors[key] = str(error)
    return values, errors


def _squeezed(key: str, matrix: np.ndarray) -> Any:
    value = matrix.squeeze().tolist()
    return int(value) if key in ("horizon", "rules") and isinstance(value, float) and value.is_integer() else value


def read_draft(draft: Draft) -> Reading:
    values, errors = _parse(draft, FIELDS)
    if errors:
        return Reading(None, errors)
    try:
        return Reading(htmpc.Problem(**values), {})
    except htmpc.InputError as error:
        return Reading(None, {error.field if error.field in FIELDS else "": str(error)})
    except (np.linalg.LinAlgError, ArithmeticError):
        return Reading(None, {"": "The numbers are too extreme to work with in double precision."})


def follow_sizes(draft: Draft) -> Draft:
    """Grow or shrink the fields that no longer fit A and B. New entries repeat the last one."""
    values = _parse(draft, FIELDS)[0]
    if "A" not in values or values["A"].shape[0] != values["A"].shape[1]:
        return draft
    n, changed = len(values["A"]), dict(draft)
    if "C" in values and values["C"].shape[1] != n:
        del values["C"]
        changed["C"] = ""
    sizes = _sizes(values)
    if "B" not in values or len(values["B"]) != n:
        sizes.pop("inputs", None)
    for group, keys in _SIZED_BY.items():
        size = sizes.get(group)
        if not size:
            continue
        if group != "tracked" and len(values.get(group, ())) not in (0, size):
            changed[group] = ""
        for key in keys:
            value = np.asarray(values.get(key, 0))
            over_both = key == "P" and len(np.atleast_1d(value)) == n + sizes.get("inputs", 0)
            if value.ndim and len(value) != size and not over_both:
                entries = np.diag(value) if value.ndim == 2 else value
                changed[key] = htmpc.format_matrix(np.pad(entries, (0, max(size - len(entries), 0)), "edge")[:size])
    return changed


def python_source(problem: htmpc.Problem) -> str:
    """An expression that builds the problem. `inf` must be in scope."""

    def literal(value: Any) -> str:
        if isinstance(value, list):
            separator = ",\n        " if value and isinstance(value[0], list) else ", "
            return f"[{separator.join(map(literal, value))}]"
        return repr(value) if not isinstance(value, float) or math.isfinite(value) else str(value)

    return "htmpc.Problem(\n" + "".join(f"    {k}={literal(v)},\n" for k, v in problem.to_dict().items()) + ")"
