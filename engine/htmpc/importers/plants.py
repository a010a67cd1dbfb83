"""Finds the plants in a workspace, and brings each to the form x' = A x + B u."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from htmpc.common.arrays import Array, positive_or_one
from htmpc.errors import InputError
from htmpc.importers.values import MAX_ENTRIES, TOO_LARGE, ModelObject, Unread, Workspace
from htmpc.problems.fields import numbers
from htmpc.problems.plant import RANK_TOLERANCE, plant_matrices, reachable_basis

_DISCRETE_SUFFIXES = ("d", "dt", "disc", "discrete", "z")
_CONTINUOUS_SUFFIXES = ("c", "ct", "cont", "continuous")
_CANCELLED = 1e-9
"""A mode that is reached less than this is a pole that two entries share, up to the rounding of polynomials."""
_DELAY_ADVICE = (
    "Delays are not imported: save the plant without them and then set input_delay, "
    "or save absorbDelay(c2d(sys, Ts)), which turns them into states."
)


@dataclass
class Plant:
    """`continuous` and `sample_time` are None where the source does not say."""

    A: Array
    B: Array
    C: Array | None = None
    continuous: bool | None = None
    sample_time: float | None = None
    names: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Candidate:
    """`scopes` are where to look for weights and bounds, nearest first."""

    label: str
    build: Callable[[], Plant]
    scopes: tuple[Workspace, ...]


def key_of(name: str) -> str:
    return name.lower().replace("_", "")


def is_numeric(value: Any) -> bool:
    return scipy.sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc")


def dense_matrix(name: str, value: Any, *, allow_infinite: bool = False) -> Array:
    if is_numeric(value) and math.prod(value.shape) > MAX_ENTRIES:
        value = TOO_LARGE
    if isinstance(value, Unread):
        raise InputError(f"The variable {name} cannot be used: it is {value.reason}.", name)
    if not is_numeric(value):
        raise InputError(f"The variable {name} is not numeric.", name)
    array = value.toarray() if scipy.sparse.issparse(value) else value
    return numbers(name, array.astype(float) if array.dtype.kind == "b" else array, allow_infinite=allow_infinite)


def candidates(scope: Workspace, prefix: str = "", outer: tuple[Workspace, ...] = ()) -> Iterator[Candidate]:
    scopes = (scope, *outer)
    for name, value in scope.items():
        if isinstance(value, ModelObject):
            yield Candidate(prefix + name, partial(_from_object, prefix + name, value), scopes)
        elif isinstance(value, dict):
            yield from candidates(value, f"{prefix}{name}.", scopes)
        elif partner := _partner(scope, name):
            yield Candidate(prefix + name, partial(_from_loose, scope, name, partner), scopes)


def _sibling(scope: Workspace, a_name: str, letter: str) -> str | None:
    """The name that is to `letter` what `a_name` is to A, preferring the same letter case."""
    same_case = (letter.upper() if a_name[0].isupper() else letter) + a_name[1:]
    others = [name for name in scope if key_of(name) == key_of(same_case)]
    return same_case if same_case in scope else next(iter(others), None)


def _partner(scope: Workspace, name: str) -> str | None:
    if key_of(name) == "phi":
        partner = next((other for other in scope if key_of(other) in ("gamma", "gam")), None)
    else:
        partner = _sibling(scope, name, "b") if name[:1] in ("a", "A") else None
    if partner is None or not all(is_numeric(scope[n]) or isinstance(scope[n], Unread) for n in (name, partner)):
        return None
    shape = getattr(scope[name], "shape", (2, 2))
    has_matrix_twin = any(key_of(n) == key_of(name) and getattr(v, "shape", (1, 1)) != (1, 1) for n, v in scope.items())
    # Scalars such as a and b beside the matrices A and B are a model's constants.
    return None if shape == (1, 1) and has_matrix_twin else partner


def _from_loose(scope: Workspace, a_name: str, b_name: str) -> Plant:
    A, B = dense_matrix(a_name, scope[a_name]), dense_matrix(b_name, scope[b_name])
    n, notes = len(A), [f"The plant is {a_name} and {b_name}."]
    B = B.T if B.ndim == 2 and len(B) == 1 and B.size == n else B
    extras: dict[str, Array] = {}
    letters = "" if key_of(a_name) == "phi" else "cde"
    for letter in letters:
        name = _sibling(scope, a_name, letter) or _sibling(scope, a_name[0], letter)
        if name is None or 0 in getattr(scope[name], "shape", ()) or isinstance(scope[name], str | list | dict):
            continue
        value = dense_matrix(name, scope[name])
        value = value.T if letter == "c" and value.shape == (n, 1) else value
        if letter == "d" or (value.shape == (n, n) if letter == "e" else value.shape[-1] == n):
            extras[letter] = value
        else:
            notes.append(f"{name} does not fit {a_name}, so it is not used as {letter.upper()}.")
    for name, value in scope.items():
        named_like_delay = re.fullmatch(r"(input|output|io|internal)?delays?|td", key_of(name))
        if named_like_delay and is_numeric(value) and abs(value).sum():
            if key_of(name).startswith(("in", "out", "io")):
                raise InputError(f"The plant has a delay, in {name}. {_DELAY_ADVICE}")
            notes.append(f"{name} may be a delay, and is NOT part of this model. {_DELAY_ADVICE}")
    suffix = key_of(a_name)[1:]
    plant = Plant(A, B, notes=notes)
    if suffix in (*_DISCRETE_SUFFIXES, *_CONTINUOUS_SUFFIXES) or key_of(a_name) == "phi":
        plant.continuous = suffix in _CONTINUOUS_SUFFIXES
    return state_space(A, B, extras.get("c"), extras.get("d"), extras.get("e"), plant)


def state_space(A: Array, B: Array, C: Array | None, D: Array | None, E: Array | None, plant: Plant) -> Plant:
    """Fill in `plant`, solving for a descriptor matrix and reporting a feedthrough."""
    if E is not None and E.shape == A.shape and len(B) == len(E) and (np.eye(len(E)) != E).any():
        rows = E / positive_or_one(np.abs(E).max(axis=1))[:, None]
        rank = np.linalg.matrix_rank(rows / positive_or_one(np.abs(rows).max(axis=0)), rtol=RANK_TOLERANCE)
        if rank < len(E):
            raise InputError(
                f"The plant is a descriptor system whose E is singular (rank {rank} of {len(E)}), so it has "
                "algebraic equations: eliminate them first, for example with ss(sys, 'explicit')."
            )
        A, B = np.linalg.solve(E, A), np.linalg.solve(E, B)
        plant.notes.append("The descriptor matrix E is solved for: A and B here are E\\A and E\\B.")
    plant.A, plant.B, checked = plant_matrices(A, B, C)
    plant.C = None if C is None else checked
    if D is not None and D.any():
        plant.C = None
        plant.names.pop("outputs", None)
        plant.notes.append(
            "D is not zero, and outputs with feedthrough are not imported, so the outputs here are the states. "
            "To track or limit the plant's own outputs, enter C and D in the problem."
        )
    return plant


def transfer_function(numerators: list[list[Any]], denominators: list[list[Any]], plant: Plant) -> Plant:
    """A minimal realisation of a matrix of transfer functions."""
    from scipy.signal import tf2ss

    outputs, inputs = len(numerators), len(numerators[0])
    blocks, B, C, D = [], [], [], np.zeros((outputs, inputs))
    for row, column in np.ndindex(outputs, inputs):
        top = np.trim_zeros(numbers("tf", numerators[row][column]).ravel(), "f")
        bottom = np.trim_zeros(numbers("tf", denominators[row][column]).ravel(), "f")
        if len(top) > len(bottom) or len(bottom) == 0:
            raise InputError("The transfer function has more zeros than poles, so it has no state-space form.")
        if len(top) and len(bottom) > 1:
            a, b, c, d = tf2ss(top, bottom)
            blocks.append(a)
            B.append(b @ np.eye(1, inputs, column))
            C.append(np.eye(outputs, 1, -row) @ c)
            D[row, column] = d[0, 0]
        elif len(top):
            D[row, column] = top[0] / bottom[0]
    if not blocks:
        raise InputError("The transfer function is a static gain, with no state to control.")
    a, b, c = scipy.linalg.block_diag(*blocks), np.vstack(B), np.hstack(C)
    for _ in range(2 if len(blocks) > 1 else 0):
        # Entries repeat each other's poles. Keep what is reachable, in the system and then in its dual.
        basis = reachable_basis(a, b / np.linalg.norm(b), _CANCELLED)
        a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
    plant.notes.append("The states are those of a realisation of the transfer function: an observer must supply them.")
    return state_space(a, b, c, D, None, plant)


def _from_object(label: str, model: ModelObject) -> Plant:
    fields = dict(model.fields)
    for inner in ("Data_", "lti"):
        fields |= getattr(fields.get(inner), "fields", {})
    needed = {"ss": {"a", "b"}, "tf": {"IOSize_", "num"}}
    if model.kind not in needed or not needed[model.kind] <= fields.keys():
        raise InputError(f"{label} is a {model.kind} object that cannot be read: save ss({label}) instead.")
    delays = fields.get("Delay")
    for kind, value in delays.items() if isinstance(delays, dict) else ():
        if np.any(value):
            raise InputError(f"{label} has a delay ({kind}). {_DELAY_ADVICE}")
    plant = Plant(np.zeros(0), np.zeros(0), notes=[f"The plant is the {model.kind} object {label}."])
    set_timing(plant, float(dense_matrix("Ts", fields.get("Ts", fields.get("tsam"))).item()))
    unit = fields.get("TimeUnit_")
    if isinstance(unit, str) and unit not in ("", "seconds"):
        plant.notes.append(f"The model's time unit is {unit}, and so is that of sample_time here.")
    for signal, key in (("states", "StateName"), ("inputs", "InputName_"), ("outputs", "OutputName_")):
        if isinstance(fields.get(key), list) and all(isinstance(name, str) and name for name in fields[key]):
            plant.names[signal] = fields[key]
    if model.kind == "tf":
        outputs = int(fields["IOSize_"].ravel()[0])
        top, bottom = ([fields[key][row::outputs] for row in range(outputs)] for key in ("num", "den"))
        return transfer_function(top, bottom, plant)
    c, d, e = (dense_matrix(k, fields[k]) if k in fields and 0 not in fields[k].shape else None for k in "cde")
    return state_space(dense_matrix("a", fields["a"]), dense_matrix("b", fields["b"]), c, d, e, plant)


def set_timing(plant: Plant, ts: float) -> None:
    """MATLAB's convention: 0 is continuous, and -1 is discrete with the sample time unspecified."""
    plant.continuous, plant.sample_time = ts == 0, ts if ts > 0 else None


def from_system(system: Any) -> Plant:
    """A python-control or SciPy system, told by its attributes so that neither need be imported."""
    if not hasattr(system, "dt") or not any(hasattr(system, name) for name in ("A", "num", "to_zpk")):
        raise InputError("Expected a file's path, or a python-control or SciPy linear system.", "source")
    plant = Plant(np.zeros(0), np.zeros(0))
    from_scipy = hasattr(system, "to_zpk")
    if system.dt is not None or from_scipy:
        set_timing(plant, -1.0 if system.dt is True else float(system.dt or 0))
    for signal in ("state", "input", "output"):
        if labels := getattr(system, f"{signal}_labels", None):
            plant.names[f"{signal}s"] = list(labels)
    if not hasattr(system, "A"):
        if not from_scipy:
            return transfer_function(system.num, system.den, plant)
        system = system.to_tf()
        tops = np.atleast_2d(system.num)
        return transfer_function([[top] for top in tops], [[system.den]] * len(tops), plant)
    A, B, C, D = (np.atleast_2d(numbers(name, getattr(system, name))) for name in "ABCD")
    return state_space(A, B, C, D, None, plant)
