"""The draft as a table: one row for each signal, and one text in each cell.

A field holds either one text for the whole, or a list with a text for each row. A list may be longer or shorter than
the matrices ask for, so a change of their sizes never rewrites it.
"""

from __future__ import annotations

import contextlib
import csv
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

import htmpc
from htmpc_gui.model.field_texts import HEADINGS
from htmpc_gui.model.matrix_fields import WEIGHTS, read_plant, shape_test

Draft = dict[str, str | list[str]]
"""By the name of an argument of `htmpc.Problem`, of a slider, or of a column of `constraint_cells`.

What is empty takes its default.
"""

GROUPS = {
    "states": ("states", "state_units", "x_op", "x_min", "x_max", "Q"),
    "inputs": ("inputs", "input_units", "u_op", "u_min", "u_max", "R", "du_min", "du_max", "R_rate", "input_delay"),
    "outputs": (
        *("outputs", "output_units", "y_op", "y_min", "y_max", "Q_y"),
        *("measured_outputs", "tracked", "r_min", "r_max"),
    ),
    "disturbances": ("disturbances", "disturbance_units", "d_op", "d_min", "d_max", "", "measured_disturbances"),
}
"""The field in each column, for each kind of signal."""
GROUP_OF = {key: group for group, keys in GROUPS.items() for key in keys if key}
UNITS = tuple(keys[1] for keys in GROUPS.values())
TICKS = ("measured_outputs", "tracked", "measured_disturbances")
"""A ticked cell holds a number. Signals are listed in the order of those numbers, and then of the rows."""
REFERENCES = ("r_min", "r_max")
_IF_EMPTY = {
    **dict.fromkeys(("x_op", "u_op", "d_op", "Q", "Q_y", "R_rate", "input_delay"), 0.0),
    **dict.fromkeys(("u_min", "du_min", "y_min"), -math.inf),
    **dict.fromkeys(("u_max", "du_max", "y_max"), math.inf),
}
_PREFIXES = {"states": "x", "inputs": "u", "outputs": "y", "disturbances": "d"}


def split_names(text: str) -> list[str]:
    if '"' not in text:
        return [name.strip() for name in text.replace("\t", ",").split(",") if name.strip()]
    return [name for row in csv.reader(io.StringIO(text), skipinitialspace=True) for name in row]


def split_units(text: str) -> list[str]:
    """A signal with no unit keeps its place."""
    return [unit for row in csv.reader(io.StringIO(text.replace("\t", ",")), skipinitialspace=True) for unit in row]


def number_cells(key: str, values: Any) -> list[str]:
    """An infinite limit is an empty cell."""
    return ["" if math.isinf(value) and value == _IF_EMPTY.get(key) else htmpc.format_matrix(value) for value in values]


def cell_place(key: str, row: int) -> str:
    return f"{key}:{row}"


class Table:
    """One draft, read by rows. A count that the matrices do not settle is that of the longest list."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self.sizes = draft, dict(read_plant(draft).sizes)
        self._entries: dict[str, list[str]] = {}
        self.full_matrices: set[str] = set()
        """The weights with entries off the diagonal, which no cell can edit. Known once their cells were read."""
        for group in GROUPS:
            self.sizes.setdefault(group, self.longest(group))

    def longest(self, group: str) -> int:
        lists = [value for key in GROUPS[group] if isinstance(value := self.draft.get(key), list)]
        return max((row + 1 for cells in lists for row, text in enumerate(cells) if text), default=0)

    def cells(self, key: str) -> list[str]:
        size = self.sizes[GROUP_OF[key]]
        return (self.entries(key) + [""] * size)[:size]

    def entries(self, key: str) -> list[str]:
        """All that the field holds, whatever the sizes. Text that cannot be split is the first entry."""
        if key not in self._entries:
            value = self.draft[key]
            self._entries[key] = value if isinstance(value, list) else [value]
            if isinstance(value, str):
                with contextlib.suppress(htmpc.InputError, csv.Error):
                    self._entries[key] = self._split(key, value) if value.strip() else []
        return self._entries[key]

    def _split(self, key: str, text: str) -> list[str]:
        group = GROUP_OF[key]
        if key in GROUPS:
            return split_names(text)
        if key in UNITS:
            return units * self._most_rows(group) if len(units := split_units(text)) == 1 else units
        if key in TICKS:
            return ticks_of(split_names(text), self.names(group))
        rows = self.ticked("tracked") if key in REFERENCES else range(self.sizes[group])
        matrix = htmpc.parse_matrix(text, fits=shape_test(key, self.sizes | {"tracked": len(rows)}))
        if matrix.size == 1:
            texts = [text.strip()] * max(len(rows) if key in REFERENCES else self._most_rows(group), 1)
        elif 1 in matrix.shape:
            texts = number_cells(key, matrix.ravel())
        elif key in WEIGHTS:
            texts = number_cells(key, np.diag(matrix))
            if np.count_nonzero(matrix) > np.count_nonzero(np.diag(matrix)):
                self.full_matrices.add(key)
        else:
            return [text]
        return in_rows(texts, rows, self.sizes[group]) if key in REFERENCES and len(texts) == len(rows) else texts

    def _most_rows(self, group: str) -> int:
        """One value for all also stands for the rows that a matrix of the wrong size hides."""
        return max(self.sizes[group], self.longest(group))

    def defaults(self, key: str) -> list[str]:
        """What empty cells of names or units stand for. Without C, the outputs take those of the states."""
        group = GROUP_OF[key]
        if group == "outputs" and not str(self.draft["C"]).strip() and self.sizes["states"] == self.sizes[group]:
            return self.names("states") if key == group else self.cells("state_units")
        return [f"{_PREFIXES[group]}{row + 1}" if key == group else "" for row in range(self.sizes[group])]

    def names(self, key: str) -> list[str]:
        return [text if text.strip() else default for text, default in zip(self.cells(key), self.defaults(key))]

    def ticked(self, key: str) -> list[int]:
        cells = self.cells(key)
        return sorted((row for row, text in enumerate(cells) if text), key=lambda row: (len(cells[row]), cells[row]))

    def title(self, key: str, row: int) -> str:
        heading, name = HEADINGS[key], self.names(GROUP_OF[key])[row]
        return f"the tick “{heading}” of {name}" if key in TICKS else f"“{heading}” of {name}"

    def read(self, key: str) -> tuple[Any, dict[str, str]]:
        """The argument that the cells give, or None for its default, and the errors by `cell_place`."""
        cells, group = self.cells(key), GROUP_OF[key]
        if key in TICKS:
            return [self.names(group)[row] for row in self.ticked(key)] or None, {}
        rows = self.ticked("tracked") if key in REFERENCES else range(len(cells))
        is_optional = key in _IF_EMPTY or key in (*GROUPS, *UNITS, "y_op")
        is_optional |= key in ("x_min", "x_max") and bool(self.draft["reachable"])
        if not rows or (is_optional and not any(text.strip() for text in cells)):
            return None, {}
        if key in (*GROUPS, *UNITS):
            return self.names(key), {}
        values, errors = [], {}
        for row in rows:
            try:
                values.append(cell_number(cells[row]) if cells[row].strip() else _IF_EMPTY[key])
            except KeyError:
                errors[cell_place(key, row)] = f"{self.title(key, row)} needs a value."
            except htmpc.InputError as error:
                errors[cell_place(key, row)] = f"{self.title(key, row)}: {error}"
        return values, errors

    def with_cells(self, texts: Mapping[tuple[str, int], str]) -> Draft:
        """The draft with those cells changed, by field and row. Any text ticks a box."""
        draft = dict(self.draft)
        for (key, row), text in texts.items():
            # A whole text of references is in the order of the ticks, so it has to be split before they change.
            for one in (key, *REFERENCES) if key == "tracked" else (key,):
                if isinstance(draft[one], str):
                    draft[one] = self.entries(one)
            entries = [*draft[key], *[""] * (row + 1 - len(draft[key]))]
            entries[row] = max([*entries, "1"], key=lambda rank: (len(rank), rank)) if text and key in TICKS else text
            draft[key] = entries
        return draft

    def split_up(self) -> Draft:
        """Lists in place of the whole texts that only the table shows, where they say the same."""
        settled = read_plant(self.draft).sizes
        whole = (key for key, text in self.draft.items() if isinstance(text, str) and text.strip())
        keys = (key for key in whole if key in GROUP_OF and key not in WEIGHTS and self._is_placed(key))
        return self.draft | {
            key: self.entries(key) for key in keys if len(self.entries(key)) == settled.get(GROUP_OF[key])
        }

    def _is_placed(self, key: str) -> bool:
        """Whether every name in a whole text of ticks has a row, and references have their ticks."""
        if key in REFERENCES:
            return self._is_placed("tracked") and [bool(text) for text in self.entries(key)] == [
                bool(text) for text in self.cells("tracked")
            ]
        try:
            return (
                key not in TICKS
                or not isinstance(text := self.draft[key], str)
                or len(split_names(text)) == len(self.ticked(key))
            )
        except csv.Error:
            return False


def ticks_of(chosen: list[str], names: list[str]) -> list[str]:
    rows = [names.index(name) for name in chosen if name in names]
    ranks = ["1" if rows == sorted(rows) else str(rank) for rank in range(1, len(rows) + 1)]
    return in_rows(ranks, rows, len(names))


def in_rows(texts: list[str], rows: Any, size: int) -> list[str]:
    placed = dict(zip(rows, texts))
    return [placed.get(row, "") for row in range(size)]


def cell_number(text: str) -> float:
    matrix = htmpc.parse_matrix(text, fits=lambda shape: shape == (1, 1))
    if matrix.size != 1:
        raise htmpc.InputError("A cell takes one number.")
    return float(matrix.item())
