"""Fills the templates of generated code. Users' text must have passed through `names` first."""

from typing import Any

import jinja2
import numpy as np

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_ENVIRONMENT.tests["kind"] = lambda value, name: type(value).__name__ == name
_ENVIRONMENT.tests["finite"] = lambda value: value not in (-np.inf, np.inf)


def filled(template: str, **values: Any) -> bytes:
    lines = _ENVIRONMENT.get_template(f"{template}.jinja").render(values).splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines).encode()
