"""What a command has to say, and how it reaches the terminal."""

from __future__ import annotations

import contextlib
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from htmpc.common.progress import Progress, Update

if TYPE_CHECKING:
    from htmpc.designs.review import Review


@dataclass
class Outcome:
    """`data` is printed with --json and `lines` without it. Warnings and the error go to standard error.

    The `review` goes with either, and ends the text.
    """

    data: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: Sequence[str] = ()
    error: str | None = None
    status: int = 0
    review: Review | None = None


def show(outcome: Outcome, as_json: bool) -> None:
    if as_json:
        # The key "error" belongs to certify's bracket, so a failure has a key of its own.
        extra: dict[str, Any] = {"warnings": list(outcome.warnings)}
        if outcome.error:
            extra["failure"] = outcome.error
        if outcome.review is not None:
            extra["review"] = [{"name": c.name, "status": c.status, "text": c.text} for c in outcome.review.checks]
        print(json.dumps(_jsonable(outcome.data | extra), allow_nan=False), flush=True)
    elif lines := [*outcome.lines, *_review_lines(outcome.review)]:
        print("\n".join(_printable(line, sys.stdout) for line in lines), flush=True)
    # A terminal has just shown the review's warnings. A log of standard error has not.
    on_terminal = not as_json and sys.stdout.isatty() and sys.stderr.isatty()
    shown = outcome.review.warnings if outcome.review and on_terminal else ()
    for warning in (text for text in outcome.warnings if text not in shown):
        print(_printable(f"Warning: {warning}", sys.stderr), file=sys.stderr)
    if outcome.error:
        print(_printable(f"htmpc: {outcome.error}", sys.stderr), file=sys.stderr)


def _review_lines(review: Review | None) -> list[str]:
    if review is None:
        return []
    from htmpc.reporting.words import review_line, review_rows

    return ["", f"Review: {review_line(review)}", *table(review_rows(review))]


def _printable(line: str, stream: Any) -> str:
    """Names from files must not steer the terminal, nor fail in a narrow code page."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return "".join(c if c.isprintable() else " " for c in line).encode(encoding, "replace").decode(encoding)


def _jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(rows: Iterable[Sequence[object]]) -> list[str]:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


@contextlib.contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on standard error, shown only on a terminal."""
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    with tqdm(total=1.0, bar_format=layout, leave=False, disable=None, dynamic_ncols=True) as bar:

        def update(event: Update) -> None:
            if not bar.disable:
                bar.n = event.fraction or 0.0
                bar.set_description_str(f"{event.stage}: {event.message}" if event.message else event.stage)

        yield Progress(update)
