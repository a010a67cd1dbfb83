"""How htmpc starts other programs."""

import subprocess
from collections.abc import Sequence
from typing import Any


def run_quietly(command: Sequence[str], **options: Any) -> subprocess.CompletedProcess[Any]:
    """With no input, and its output captured. On Windows it opens no console window either."""
    flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, creationflags=flags, **options)
