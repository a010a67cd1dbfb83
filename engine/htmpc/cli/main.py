"""Runs one command, and turns its outcome into text or JSON and an exit status."""

import contextlib
import importlib
import os
import sys
from collections.abc import Sequence

from htmpc.cli.arguments import build_parser
from htmpc.cli.output import Outcome, show
from htmpc.errors import ChoiceNeeded, HtmpcError, InputError

_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    given = list(sys.argv[1:] if arguments is None else arguments)
    try:
        options = build_parser().parse_args(given)
        outcome: Outcome = importlib.import_module(f"htmpc.cli.{options.command}_command").run(options)
    except HtmpcError as error:
        outcome = Outcome(error=f"{error}{_way_out(error)}", status=2 if isinstance(error, InputError) else 1)
    except MemoryError:
        outcome = Outcome(error="The machine ran out of memory: use less data or a smaller network.", status=1)
    except KeyboardInterrupt:
        outcome = Outcome(error="Interrupted.", status=_INTERRUPTED)
    try:
        show(outcome, as_json="--json" in given)
    except BrokenPipeError:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.status


def _way_out(error: HtmpcError) -> str:
    if not isinstance(error, ChoiceNeeded):
        return ""
    if error.field == "plant":
        return " Choose one with --plant NAME."
    return " Pass --continuous or --discrete, with --sample-time T."
