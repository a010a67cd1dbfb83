"""How htmpc starts other programs."""

import subprocess

NO_CONSOLE: int = getattr(subprocess, "CREATE_NO_WINDOW", 0)
"""For `creationflags`. On Windows a console program started by the app would otherwise open a window."""
