"""The .htmpc file: a zip of one JSON document and plain .npy arrays.

The document mirrors the dataclasses under `Design`, so their field names are part of the format.
A new field needs a default. Any other change needs a new FORMAT_VERSION and a migration.
"""

from __future__ import annotations

import dataclasses
import io
import json
import math
import types
import typing
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from htmpc.certificates.records import Certificate
from htmpc.data import Recipe
from htmpc.designs import Design
from htmpc.errors import InputError
from htmpc.files import PathLike, readable_file, write_file
from htmpc.limits import MAX_BINARY_BYTES
from htmpc.networks.model import Layer, Network
from htmpc.problems.definition import Problem, under_first_rules
from htmpc.version import __version__

FORMAT_VERSION = 2
_DOCUMENT = "design.json"
_FORMAT_NAME = "htmpc-design"
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, EOFError, OSError, RuntimeError, MemoryError)


def save_design(design: Design, path: PathLike) -> Path:
    """Write a .htmpc file. If that fails, an earlier file at `path` is left whole."""
    return write_file(path, design_bytes(design))


def design_bytes(design: Design) -> bytes:
    arrays: list[np.ndarray] = []
    document = {
        "format": _FORMAT_NAME,
        "version": FORMAT_VERSION,
        "htmpc": __version__,
        "design": _encode(design, arrays),
    }
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return stream.getvalue()


def load_design(path: PathLike) -> Design:
    file = readable_file(path, MAX_BINARY_BYTES)
    foreign = InputError(f"{file} is not an htmpc design: 'htmpc design' and the app write those.")
    try:
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise foreign
            if sum(member.file_size for member in archive.infolist()) > MAX_BINARY_BYTES:
                raise InputError(f"{file} unpacks to more than {MAX_BINARY_BYTES / 1e9:g} GB.")
            document = json.loads(archive.read(_DOCUMENT))
            if document.get("format") != _FORMAT_NAME:
                raise foreign
            if document["version"] > FORMAT_VERSION:
                raise InputError(f"{file} has format version {document['version']}: upgrade htmpc to open it.")
            try:
                stored = _from_version_1(document["design"]) if document["version"] == 1 else document["design"]
                return _Decoder(archive, document["version"]).decode(stored, Design)
            except InputError as error:
                raise ValueError(error) from None
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, *_DAMAGE) as error:
        with file.open("rb") as stream:
            if stream.read(2) != b"PK":
                raise foreign from None
        raise InputError(f"{file} is damaged or cut short ({str(error)[:120].rstrip('.')}).") from None


def _from_version_1(design: dict[str, Any]) -> dict[str, Any]:
    """A certificate's errors had the scale of its result's. The decoder sees to the problems' rules."""
    for result in design["results"]:
        if result["certificate"] and result["certificate"]["error"]:
            result["certificate"]["error"]["scale"] = result["metrics"]["error_scale"]
    return design


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, Problem):
        value = value.to_dict()
    elif isinstance(value, Network):
        value = {key: getattr(value, key) for key in ("input_size", "input_limit", "problem", "layers")}
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif scipy.sparse.issparse(value):
        value = {key: getattr(value, key) for key in ("shape", "data", "indices", "indptr")}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, dict):
        return {str(key): _encode(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"$float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


class _Decoder:
    """Builds only the types that the dataclasses declare. Nothing in the file names a class."""

    def __init__(self, archive: zipfile.ZipFile, version: int) -> None:
        self._archive, self._version = archive, version

    def plain(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.plain(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "$float" in value:
            return float(value["$float"])
        if "$array" in value:
            array = np.load(io.BytesIO(self._archive.read(f"arrays/{int(value['$array'])}.npy")), allow_pickle=False)
            if array.dtype.kind not in "iuf":
                raise ValueError("an array is not numeric")
            return array
        return {key: self.plain(item) for key, item in value.items()}

    def decode(self, value: Any, kind: Any) -> Any:
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if origin in (types.UnionType, typing.Union):
            return None if value is None else self.decode(value, arguments[0])
        if origin is tuple:
            return tuple(self.decode(item, arguments[0]) for item in value)
        if kind is Problem:
            problem = Problem(**self.plain(value))
            return under_first_rules(problem) if self._version == 1 else problem
        if kind is Network:
            layers = [self._layer(self.plain(layer)) for layer in value["layers"]]
            return Network(value["input_size"], layers, self.decode(value["problem"], Problem), value["input_limit"])
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            hints = typing.get_type_hints(kind, localns={"Certificate": Certificate, "Recipe": Recipe})
            return kind(**{key: self.decode(item, hints[key]) for key, item in value.items()})
        result = self.plain(value)
        if not isinstance(result, (int, float) if kind is float else origin or kind):
            raise TypeError(f"found {type(result).__name__} in place of {getattr(kind, '__name__', kind)}")
        return result

    @staticmethod
    def _layer(stored: dict[str, Any]) -> Layer:
        weights = {}
        for source, weight in stored["weights"].items():
            if isinstance(weight, dict):
                parts = weight["data"], weight["indices"], weight["indptr"]
                weight = scipy.sparse.csr_array(parts, shape=tuple(weight["shape"]))
                weight.check_format()
            weights[int(source)] = weight
        return Layer.of(weights, stored["bias"], stored["lower"], stored["upper"], bool(stored["guard"]))
