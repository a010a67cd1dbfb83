"""What the file readers deliver.

A workspace maps names to numeric arrays (two axes, dense or sparse), strings, lists (cell arrays),
dictionaries (structs), `ModelObject` and `Unread`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from htmpc.errors import InputError

Workspace: TypeAlias = dict[str, Any]

MAX_ENTRIES = 4_000_000
MAX_DEPTH = 12


@dataclass(frozen=True)
class ModelObject:
    """An object such as `ss` or `tf`, with its properties."""

    kind: str
    fields: Workspace


@dataclass(frozen=True)
class Unread:
    """A variable that was passed over. `reason` completes "it is ..."."""

    reason: str


TOO_LARGE = Unread(f"larger than {MAX_ENTRIES:,} entries")


def damaged(file: Path, error: Exception) -> InputError:
    """The readers raise almost any exception on damaged bytes."""
    return InputError(f"{file} is damaged or cut short ({type(error).__name__}: {str(error)[:80]}).")


def text_value(rows: Iterable[bytes]) -> str | list[str]:
    """A character array: one string, or a list if it has several rows, which are padded with spaces."""
    texts = [row.decode(errors="replace") for row in rows]
    return [text.rstrip() for text in texts] if len(texts) > 1 else "".join(texts)
