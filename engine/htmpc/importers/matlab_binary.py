"""MATLAB's own formats, through mat-io. Only `matlab_process` calls this, in its child process."""

import math
from pathlib import Path
from typing import Any

import matio
import numpy as np
import scipy.sparse

from htmpc.importers.values import MAX_DEPTH, MAX_ENTRIES, TOO_LARGE, ModelObject, Unread, Workspace

_MODEL_CLASSES = ("ss", "tf", "zpk", "idss", "idtf", "frd", "genss", "sparss")
_PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "sparse", "char", "complex")


def read(file: Path) -> Workspace:
    """Large arrays, and objects that cannot be plants, are listed but never loaded."""
    workspace: Workspace = {}
    wanted = []
    for name, (shape, kind) in matio.whosmat(str(file)).items():
        kind = str(kind)
        if kind != "sparse" and math.prod(map(int, shape)) > MAX_ENTRIES:
            workspace[name] = TOO_LARGE
        elif kind in ("struct", "cell", *_MODEL_CLASSES) or kind.startswith(_PLAIN_CLASSES):
            wanted.append(name)
        else:
            workspace[name] = Unread(f"of class {kind}")
    loaded = matio.load_from_mat(str(file), variable_names=list(wanted)) if wanted else {}
    return workspace | {name: _plain(loaded[name], 0) for name in wanted}


def _plain(value: Any, depth: int) -> Any:
    if depth > MAX_DEPTH:
        return Unread("nested too deeply")
    if hasattr(value, "properties"):
        fields = value.properties if isinstance(value.properties, dict) else {}
        return ModelObject(str(value.classname), {key: _plain(item, depth + 1) for key, item in fields.items()})
    if scipy.sparse.issparse(value):
        return value
    if not isinstance(value, np.ndarray):
        return Unread("unreadable")
    if value.dtype.names:
        if value.size != 1:
            return Unread("an array of structs")
        return {key: _plain(value.ravel()[0][key], depth + 1) for key in value.dtype.names}
    if value.dtype.kind in "US":
        return "".join(map(str, value.ravel())) if value.size <= 1 else [str(row).rstrip() for row in value.ravel()]
    if value.dtype.kind == "O":
        return [_plain(item, depth + 1) for item in value.ravel(order="F")] if value.size <= 10_000 else TOO_LARGE
    return value
