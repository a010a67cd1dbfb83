"""The engine's defaults, read from its signatures so that the app never restates one."""

import inspect
from collections.abc import Callable
from typing import Any


def default_of(function: Callable[..., Any], argument: str) -> Any:
    return inspect.signature(function).parameters[argument].default
