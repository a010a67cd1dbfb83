"""Runs an outside program on generated files, in a folder that is thrown away."""

import contextlib
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from htmpc.common.processes import run_quietly
from htmpc.errors import ExportError

_TIME_LIMIT = 120


@contextlib.contextmanager
def scratch_folder(files: Mapping[str, bytes]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="htmpc-", ignore_cleanup_errors=True) as name:
        for file, content in files.items():
            (Path(name) / file).write_bytes(content)
        yield Path(name)


def tool_output(command: Sequence[str], folder: Path, file: str | None = None) -> str | None:
    """What the program printed, or None if it could not run. With `file`, a failure is that file's fault."""
    try:
        done = run_quietly(command, cwd=folder, text=True, errors="replace", timeout=_TIME_LIMIT)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if done.returncode != 0 and file is not None:
        reason = " ".join((done.stderr or done.stdout).split())[:300]
        raise ExportError(f"{file} was not written, because it failed its check: {reason}")
    return done.stdout if done.returncode == 0 else None
