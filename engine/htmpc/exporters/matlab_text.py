"""Literals of the MATLAB language."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

_PER_LINE = 4


def number(value: float) -> str:
    """The shortest text that reads back as the same double."""
    return repr(float(value)).removesuffix(".0").replace("inf", "Inf")


def matrix(values: ArrayLike, indent: str = "    ") -> str:
    """A vector becomes a column."""
    array = np.asarray(values, dtype=float)
    rows = array.reshape(len(array), -1)
    if array.ndim == 1:
        chunks = ["; ".join(map(number, array[i : i + _PER_LINE])) for i in range(0, len(array), _PER_LINE)]
    else:
        chunks = [
            f", ...\n{indent}    ".join(
                ", ".join(map(number, row[i : i + _PER_LINE])) for i in range(0, len(row), _PER_LINE)
            )
            for row in rows
        ]
    return "[" + f"; ...\n{indent}".join(chunks) + "]"


def quoted(text: str) -> str:
    """A character vector. What is not printable cannot stand between quotes, and becomes a space."""
    return "'" + "".join(c if c.isprintable() else " " for c in text).replace("'", "''") + "'"


def source_file(lines: Iterable[str]) -> bytes:
    return ("\n".join(line.rstrip() for line in lines) + "\n").encode()
