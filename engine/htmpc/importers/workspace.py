"""From a workspace or a system object to a Problem, with a note for everything that was assumed."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from htmpc.common.arrays import Array, spectral_radius
from htmpc.common.limits import positive_number
from htmpc.errors import ChoiceNeeded, InputError, suggestion
from htmpc.importers.plants import Candidate, Plant, candidates, dense_matrix, from_system, is_numeric, key_of
from htmpc.importers.values import Workspace
from htmpc.problems.definition import Problem, under_first_rules

_DEFAULTS = {"horizon": 10, "Q": 1, "R": 1, "u_min": -1, "u_max": 1, "x_min": -1, "x_max": 1}
_SAMPLE_TIME_NAMES = ("ts", "dt", "sampletime", "samplingtime", "tsample", "tsam", "tsamp")
_NAMES = {
    "horizon": ("np", "horizon", "predictionhorizon", "hp", "n"),
    "Q": ("q", "qx"),
    "R": ("r", "qu", "ru"),
    "R_rate": ("rrate", "rdu", "qdu"),
    "P": ("qf", "qn", "pf", "p"),
    "y_penalty": ("ypenalty",),
}
_SAME_TIME = 1e-6
"""A sample time may have been stored in single precision."""
_PAIRS = ("u", "x", "du", "y")


@dataclass(frozen=True)
class Imported:
    """What `import_problem` returns.

    Attributes
    ----------
    problem : Problem
        The plant, with whatever weights and limits were found beside it.
    notes : tuple of str
        Where each value came from, and which are defaults that need the user's eye.
    """

    problem: Problem
    notes: tuple[str, ...]


def import_problem(
    source: Any, *, sample_time: float | None = None, continuous: bool | None = None, plant: str | None = None
) -> Imported:
    """Make a problem from a MATLAB or Octave file, or from a python-control or SciPy system.

    Parameters
    ----------
    source : str, path-like or system
        A saved workspace, a .mat file that htmpc exported, or a state-space or transfer-function object.
    sample_time : float, optional
        The controller's sample time, in the plant's unit of time.
    continuous : bool, optional
        Whether A and B give dx/dt, for a source that does not say.
    plant : str, optional
        Which plant to take, for a file that holds several.

    Returns
    -------
    Imported
        The problem, and notes on everything that was assumed.

    Raises
    ------
    ChoiceNeeded
        If `plant` or `continuous` is needed, and was not given.
    InputError
        If the source cannot be read, holds no plant, or contradicts an argument.

    Examples
    --------
    >>> import htmpc, scipy.signal
    >>> imported = htmpc.import_problem(scipy.signal.TransferFunction([2], [1, 3, 2]), sample_time=0.1)
    >>> imported.problem.n_states, imported.problem.continuous
    (2, True)
    """
    sample_time = None if sample_time is None else positive_number("sample_time", sample_time)
    if not isinstance(source, str | os.PathLike):
        return _complete(from_system(source), (), "Imported system", sample_time, continuous)
    from htmpc.importers.mat_reader import read_workspace

    workspace = read_workspace(source)
    if "htmpc_format" in workspace and "problem_json" in workspace:
        return _exported(workspace, sample_time)
    chosen = _choose(list(candidates(workspace)), plant, workspace, Path(source))
    return _complete(chosen.build(), chosen.scopes, Path(source).stem[:100], sample_time, continuous)


def _exported(workspace: Workspace, sample_time: float | None) -> Imported:
    if dense_matrix("htmpc_format", workspace["htmpc_format"]).max() > 1:
        raise InputError("This file was exported by a later htmpc: upgrade to read it.")
    try:
        problem = Problem(**json.loads(workspace["problem_json"]))
    except (TypeError, json.JSONDecodeError, RecursionError):
        raise InputError("problem_json in this file is not what htmpc exported.") from None
    if "rules" not in workspace:
        problem = under_first_rules(problem)
    if sample_time not in (None, problem.sample_time):
        if not problem.continuous:
            raise InputError(f"The plant is discrete with a sample time of {problem.sample_time:g}.", "sample_time")
        problem = problem.replace(sample_time=sample_time)
    return Imported(problem, ("This is the problem of an exported controller.",))


def _choose(found: list[Candidate], wanted: str | None, workspace: Workspace, file: Path) -> Candidate:
    labels = [candidate.label for candidate in found]
    if not found:
        held = ", ".join(list(workspace)[:12]) or "nothing"
        raise InputError(f"{file} holds no plant: expected A and B, or an ss or tf object, and found {held}.")
    if wanted is not None:
        if wanted not in labels:
            raise InputError(f"{file} has no plant {wanted!r}: {suggestion(wanted, labels)}", "plant")
        return found[labels.index(wanted)]
    if len(found) > 1:
        raise ChoiceNeeded(f"{file} holds several plants: {', '.join(labels)}.", "plant", labels)
    return found[0]


def _lookup(scopes: tuple[Workspace, ...], keys: tuple[str, ...]) -> tuple[str, Any] | None:
    """The nearest scope wins, then the likeliest name, then the capital letter."""
    for scope in scopes:
        for key in keys:
            for name in sorted(scope):
                if key_of(name) == key and not isinstance(scope[name], str | list | dict):
                    return name, scope[name]
    return None


def _looks_continuous(A: Array) -> bool:
    """Sampling puts poles near +1, so a plant with poles on the left or far out was hardly sampled."""
    return bool(np.trace(A) <= 0 or spectral_radius(A) > 3)


def _timing(plant: Plant, scopes: tuple[Workspace, ...], given: float | None, told: bool | None) -> tuple[bool, float]:
    continuous, stored, notes = plant.continuous, plant.sample_time, plant.notes
    if told is not None and continuous is not None and told != continuous:
        kind = "continuous" if continuous else "discrete"
        raise InputError(f"The file says that this plant is {kind}.", "continuous")
    continuous = told if continuous is None else continuous
    if stored is None and (found := _lookup(scopes, _SAMPLE_TIME_NAMES)) and getattr(found[1], "shape", ()) == (1, 1):
        ts = dense_matrix(*found).item()
        stored = ts if ts > 0 else None
        if stored and given is None:
            notes.append(f"sample_time is {found[0]}.")
        if continuous is None and (ts <= 0 or not _looks_continuous(plant.A)):
            continuous = ts == 0
            kind = "CONTINUOUS" if continuous else "DISCRETE"
            notes.append(f"The plant is taken as {kind}, as ss(A, B, C, D, {found[0]}) would be. Check `continuous`.")
    elif continuous is None and given is not None and _looks_continuous(plant.A):
        continuous = True
        reason = "its poles are not those of a sampled plant"
        notes.append(f"The plant is taken as CONTINUOUS, since {reason}. Check `continuous`.")
    if continuous is None:
        question = "The source does not say whether the plant is continuous or discrete."
        raise ChoiceNeeded(question, "continuous", ("continuous", "discrete"))
    if not continuous and stored and given and not math.isclose(stored, given, rel_tol=_SAME_TIME):
        raise InputError(f"The plant is discrete with a sample time of {stored:g}, and not {given:g}.", "sample_time")
    sample_time = given or stored
    if sample_time is None:
        sample_time = float(f"{0.2 / max(spectral_radius(plant.A), 0.2):.1g}") if continuous else 1.0
        notes.append(f"DEFAULT: sample_time = {sample_time:g}, as the source has none. Set your controller's.")
    return continuous, sample_time


def _complete(
    plant: Plant, scopes: tuple[Workspace, ...], name: str, sample_time: float | None, continuous: bool | None
) -> Imported:
    continuous, sample_time = _timing(plant, scopes, sample_time, continuous)
    notes = plant.notes
    base: dict[str, Any] = {"A": plant.A, "B": plant.B, "C": plant.C, "name": name, **_DEFAULTS}
    problem = Problem(**base, continuous=continuous, sample_time=sample_time)
    taken: set[str] = set()

    def take(found: dict[str, tuple[str, Any]], **derived: Any) -> None:
        nonlocal problem
        sources = " and ".join(dict.fromkeys(variable for variable, _ in found.values()))
        try:
            values = {key: dense_matrix(*item, allow_infinite=True).squeeze().tolist() for key, item in found.items()}
            problem = problem.replace(**values, **derived)
        except InputError as error:
            notes.append(f"NOT USED: {sources}. {error}")
        else:
            taken.update(found)
            notes.append(f"{' and '.join(found)} from {sources}.")

    for signal, labels in plant.names.items():
        if len(set(labels)) == len(labels) == len(getattr(problem, signal)):
            problem = problem.replace(**{signal: labels})
    # The domain comes first, since the weights are judged in its scale.
    for prefix in _PAIRS:
        ends = {
            f"{prefix}_{end}": _lookup(scopes, (prefix + end, prefix + bound, bound + prefix))
            for end, bound in (("min", "lb"), ("max", "ub"))
        }
        found = {key: item for key, item in ends.items() if item is not None}
        if list(found) == [f"{prefix}_max"] and is_numeric(found[f"{prefix}_max"][1]) and prefix != "y":
            variable, value = found[f"{prefix}_max"]
            found = {f"{prefix}_min": (f"-{variable}", -1.0 * value), **found}
        if found and prefix == "y" and plant.C is None and any("feedthrough" in note for note in notes):
            notes.append("NOT USED: the output limits, because those outputs have feedthrough.")
        elif found:
            take(found, **({"u_max": math.inf} if list(found) == ["u_min"] else {}))
    for key, aliases in _NAMES.items():
        if (item := _lookup(scopes, aliases)) is not None:
            take({key: item})
    if "x_min" in taken or "x_max" in taken:
        advice = "For state limits use y_min and y_max."
        notes.append(f"x_min and x_max are the domain to train on, and not limits. {advice}")
    if "u_min" in taken:
        taken.add("u_max")
    defaults = [f"{key} = {value}" for key, value in _DEFAULTS.items() if key not in taken]
    if defaults:
        notes.append(f"DEFAULT: {', '.join(defaults)}. Set these for your plant.")
    return Imported(problem, tuple(notes))
