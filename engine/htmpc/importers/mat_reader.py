"""Reads a workspace from any MATLAB or Octave format, told by its first bytes and not by its name."""

from __future__ import annotations

import gzip
import math
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matio
import numpy as np
import scipy.sparse

from htmpc.errors import HtmpcError, InputError
from htmpc.files import PathLike, readable_file
from htmpc.importers import octave_binary, octave_hdf5, octave_text
from htmpc.importers.values import MAX_DEPTH, MAX_ENTRIES, TOO_LARGE, ModelObject, Unread, Workspace
from htmpc.limits import MAX_BINARY_BYTES

_MAX_OCTAVE_BYTES = 400_000_000
_TRIAL = "import sys, pathlib, htmpc.importers.mat_reader as m; m._read_matlab(pathlib.Path(sys.argv[1]))"
_MODEL_CLASSES = ("ss", "tf", "zpk", "idss", "idtf", "frd", "genss", "sparss")
_PLAIN_CLASSES = ("double", "single", "int", "uint", "logical", "sparse", "char", "complex")


def read_workspace(path: PathLike) -> Workspace:
    file = readable_file(path, MAX_BINARY_BYTES)
    with file.open("rb") as stream:
        reader = _reader_for(stream.read(128))
    if reader is None:
        raise InputError(f"{file} is not a MATLAB or Octave workspace with named variables.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return reader(file)
    except HtmpcError:
        raise
    except Exception as error:
        # The readers raise almost any exception on damaged bytes.
        raise InputError(f"{file} is damaged or cut short ({type(error).__name__}: {str(error)[:80]}).") from None


def _reader_for(head: bytes) -> Callable[[Path], Workspace] | None:
    if head.startswith(b"\x89HDF"):
        return octave_hdf5.read
    if head.startswith((b"\x1f\x8b", b"Octave-1-")) or head.lstrip(b"\xef\xbb\xbf").startswith(
        (b"# Created by", b"# name:")
    ):
        return _read_octave
    if head[126:128] in (b"IM", b"MI") or _is_version_4(head):
        return _read_matlab_with_care
    return None


def _is_version_4(head: bytes) -> bool:
    """Version 4 has no signature: it starts with a type code, two sizes, a flag and a name's length."""
    for order in "<>" if len(head) > 20 else "":
        code, rows, columns, imaginary, name_length = np.frombuffer(head[:20], f"{order}i4")
        if 0 <= code < 2000 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < name_length < 100:
            return True
    return False


def _read_octave(file: Path) -> Workspace:
    with file.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    with gzip.open(file) if zipped else file.open("rb") as opened:
        content = opened.read(_MAX_OCTAVE_BYTES + 1)
    if len(content) > _MAX_OCTAVE_BYTES:
        raise InputError(f"{file} holds over {_MAX_OCTAVE_BYTES // 10**6} MB: save the plant alone, or with -v7.")
    if content.startswith(b"Octave-1-"):
        return octave_binary.read(content)
    if b"# name:" not in content[:1000]:
        raise InputError(f"{file} is not an Octave workspace with named variables.")
    return octave_text.read(content)


def _read_matlab_with_care(file: Path) -> Workspace:
    """mat-io's compiled reader can crash Python on damaged bytes, so another process tries the file first."""
    trial = subprocess.run(
        [sys.executable, "-P", "-c", _TRIAL, str(file)], stdin=subprocess.DEVNULL, capture_output=True, check=False
    )
    # Status 1 is an exception, which reading the file here will raise again with its details.
    if trial.returncode not in (0, 1):
        raise InputError(f"{file} is damaged: it crashes the MAT-file reader.")
    return _read_matlab(file)


def _read_matlab(file: Path) -> Workspace:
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
