"""Numbers in rows and columns, as spreadsheets copy and save them."""

import csv
import re

import numpy as np

from htmpc.common.arrays import Array
from htmpc.errors import InputError

_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} ']\d{{3}})+(?!\d)") for mark in ",."}
_MISSING = re.compile(r"nan|n/?a|#[a-z/0]+[!?]?|null|none|[-+.,\d].*", re.IGNORECASE)


def readings(text: str) -> list[Array]:
    """Every way in which the text is a table of numbers. Raises the likeliest complaint if there is none."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,"')]
    body = "\n".join(line for _, line in lines if re.search(r"(^|[\t;,| ])\"?[-+.]?(\d|inf)", line, re.IGNORECASE))
    delimiters = [mark for mark in "\t;|" if mark in body][:1] or [",", " "]
    found: list[Array] = []
    complaints: dict[str, InputError] = {}
    for delimiter in delimiters:
        for decimal in ".,":
            try:
                table = _read(lines, delimiter, decimal)
            except InputError as error:
                complaints.setdefault(delimiter, error)
            else:
                if not any(np.array_equal(table, other) for other in found):
                    found.append(table)
    if not found:
        raise complaints[delimiters[0] if "," in body else delimiters[-1]]
    return found


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"The text is not a table: {error}.") from None


def _number(cell: str, decimal: str, grouping: bool) -> float | None:
    other = "," if decimal == "." else "."
    if grouping and (grouped := _GROUPED[other].match(cell)):
        cell = re.sub(rf"[{other} ']", "", grouped[0]) + cell[grouped.end() :]
    if other in cell or cell.endswith(",") or re.match(r"[+-]?(0\d|,)", cell):
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def _read(lines: list[tuple[int, str]], delimiter: str, decimal: str) -> Array:
    rows = [(number, _cells(line, delimiter)) for number, line in lines]
    every = [cell for _, cells in rows for cell in cells]
    # A point is a decimal point unless some cell shows that commas are.
    grouping = delimiter != " " and (decimal == "." or any(re.search(r"\d,\d", cell) for cell in every))

    def is_label(cell: str) -> bool:
        joined = delimiter == " " and any(_NUMBER.fullmatch(part) for part in cell.split(","))
        return _number(cell, decimal, grouping) is None and not _MISSING.fullmatch(cell) and not joined

    def is_title(cells: list[str]) -> bool:
        starts_in_words = all(map(is_label, cells[: 2 if delimiter == " " else 1])) and bool(cells[0])
        has_number = delimiter != " " and any(_NUMBER.fullmatch(cell.replace(",", ".")) for cell in cells)
        return all(map(is_label, cells)) or (starts_in_words and not has_number)

    # Titles and headers come first, and hold no numbers.
    header: list[str] = []
    while rows and is_title(rows[0][1]):
        header = rows.pop(0)[1]
    firsts = [cells[0] for _, cells in rows]
    if header[:1] == [""] and any(firsts == [str(first + i) for i in range(len(rows))] for first in (0, 1)):
        # Row numbers under an empty heading, as pandas and R write them.
        rows = [(number, cells[1:]) for number, cells in rows]
    if not rows:
        raise InputError("There are no numbers.")
    while all(cells and cells[-1] == "" for _, cells in rows):
        rows = [(number, cells[:-1]) for number, cells in rows]
    while all(len(cells) > 1 and is_label(cells[0]) for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    table = []
    for number, cells in rows:
        values = [_number(cell, decimal, grouping) for cell in cells]
        if None in values:
            cell = cells[values.index(None)]
            what = f"{cell[:30]!r}, which is not a number" if cell else "an empty cell"
            raise InputError(f"Line {number} has {what}.")
        if len(values) != len(rows[0][1]):
            raise InputError(f"Line {number} has {len(values)} entries but line {rows[0][0]} has {len(rows[0][1])}.")
        table.append(values)
    return np.array(table, dtype=float)
