"""Literals of the MATLAB language."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array


def number(value: float) -> str:
    """The shortest text that reads back as the same double."""
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf")


def matrix(values: ArrayLike, indent: str = "    ", per_line: int = 4) -> str:
    """A vector becomes a column."""
    array = np.asarray(values, dtype=float)
    next_row, same_row = f"; ...\n{indent}", f", ...\n{indent}    "

    def lines(entries: Array, separator: str) -> list[str]:
        return [separator.join(map(number, entries[i : i + per_line])) for i in range(0, len(entries), per_line)]

    rows = lines(array, "; ") if array.ndim == 1 else [same_row.join(lines(row, ", ")) for row in array]
    return f"[{next_row.join(rows)}]"


def column(values: Array) -> str:
    """On one line."""
    return f"[{'; '.join(map(number, values))}]"


def index_range(span: slice) -> str:
    return f"{span.start + 1}:{span.stop}"


def quoted(text: str) -> str:
    """A character vector. What is not printable cannot stand between quotes, and becomes a space."""
    return "'" + "".join(c if c.isprintable() else " " for c in text).replace("'", "''") + "'"


def source_file(lines: Iterable[str]) -> bytes:
    return ("\n".join(line.rstrip() for line in lines) + "\n").encode()
