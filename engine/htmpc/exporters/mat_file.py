"""A .mat file with the weights, the problem and test vectors, and a function that evaluates it."""

import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from htmpc.closed_loop.rollout import roll_out
from htmpc.common.arrays import Array
from htmpc.designs.domain_words import domain_words
from htmpc.exporters.mat_text import text_variable
from htmpc.exporters.matlab_text import quoted
from htmpc.exporters.task import FLOAT64_TOLERANCE, ExportTask, Rendered
from htmpc.problems.estimator import Estimator
from htmpc.version import __version__

MAT_FORMAT = 1
_HEADER = b"MATLAB 5.0 MAT-file, written by htmpc".ljust(116)
EVALUATOR_FILE = "htmpc_evaluate.m"
_LOOP_STEPS = 30

EVALUATOR = b"""\
function u = htmpc_evaluate(data, in)
% u = htmpc_evaluate(load('controller.mat'), in) gives the first move for each column of in.
% data.input_names names the rows of in. They must be finite.

h = cell(numel(data.layers) + 1, 1);
h{1} = min(max(double(in), -data.input_limit), data.input_limit);
for k = 1:numel(data.layers)
    layer = data.layers{k};
    total = repmat(layer.bias, 1, size(in, 2));
    for j = 1:numel(layer.sources)
        total = total + layer.weights{j} * h{layer.sources(j) + 1};
    end
    h{k + 1} = min(max(total, layer.lower), layer.upper);
end
u = full(h{end});
end
"""


def _cell(items: Iterable[Any]) -> Any:
    """Filled one by one, or NumPy would stack matrices of equal size."""
    listed = list(items)
    cell = np.empty((len(listed), 1), dtype=object)
    for index, item in enumerate(listed):
        cell[index, 0] = item
    return cell


def _doubles(value: Any) -> Any:
    if scipy.sparse.issparse(value):
        return scipy.sparse.csc_matrix(value)
    array = np.asarray(value, dtype=float)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _closed_loop(task: ExportTask) -> tuple[Array, Array]:
    """Of a few starts, the one whose loop moves most without running away."""
    loops = roll_out(task.problem, task.network, task.stored_vectors, _LOOP_STEPS)
    reach = np.nan_to_num(loops.distance.max(axis=0), nan=np.inf)
    best = int(np.where(reach <= 2 * np.maximum(loops.distance[0], 1), reach, -1).argmax())
    steps = max(int(np.isfinite(loops.u[:, best, 0]).sum()), 1)
    return loops.measured[:steps, best], loops.u[:steps, best]


def _estimator(estimator: Estimator) -> dict[str, Any]:
    keys = "gain", "prediction", "observation", "correction", "resting", "innovation_limit"
    matrices = {key: getattr(estimator, key) for key in keys}
    matrices |= {"signal_op": estimator.signal_origin, "places": np.array(estimator.given_places) + 1}
    return {key: _doubles(value) for key, value in matrices.items()}


def content(task: ExportTask) -> bytes:
    network, problem = task.network, task.problem
    loop_inputs, loop_outputs = _closed_loop(task)
    fields = {
        "htmpc_format": MAT_FORMAT,
        "rules": problem.rules,
        "input_limit": network.input_limit,
        "A": problem.Ad,
        "B": problem.Bd,
        "Ts": problem.sample_time,
        "N": problem.horizon,
        "n_references": problem.n_references,
        **{key: getattr(problem, key) for key in ("C", "Q", "R", "P", "u_min", "u_max")},
        **dict(zip(("domain_min", "domain_max"), task.tested_ranges)),
        "E": problem.Ed,
        **{key: getattr(problem, key) for key in ("D", "F", "Q_y", "input_delay", "x_op", "u_op", "d_op", "y_op")},
        "blocks": np.array(problem.blocks),
        "input_op": problem.layout.origin,
        **{
            key: getattr(problem.model.dynamics, key) for key in ("transition", "control", "observation", "feedthrough")
        },
        "error_scale": task.error_scale,
        "test_inputs": task.stored_vectors.T,
        "test_outputs": network(task.stored_vectors).T,
        "loop_inputs": loop_inputs.T,
        "loop_outputs": loop_outputs.T,
    }
    variables = {key: _doubles(value) for key, value in fields.items()}
    variables["layers"] = _cell(
        {
            "sources": _doubles(np.array(list(layer.weights))),
            "weights": _cell(map(_doubles, layer.weights.values())),
            **{key: _doubles(getattr(layer, key)) for key in ("bias", "lower", "upper")},
        }
        for layer in network.layers
    )
    if problem.has_estimator:
        variables["estimator"] = _estimator(problem.estimator)
    if task.has_memory:
        variables["test_loop"] = task.loop.in_columns(problem.u_op)
    texts: dict[str, str | Sequence[str]] = {
        "htmpc_version": __version__,
        "name": problem.name,
        "domain": domain_words(problem).kind,
        "input_names": problem.vector_names,
        "output_names": problem.inputs,
        "input_units": problem.vector_units,
        "output_units": problem.input_units,
        "time_unit": problem.time_unit,
        "signal_names": problem.signal_names,
        "warnings": task.warnings,
        "problem_json": json.dumps(problem.to_dict()),
    }
    return mat_bytes(variables) + b"".join(text_variable(key, text) for key, text in texts.items())


def mat_bytes(variables: Mapping[str, Any]) -> bytes:
    """Without the date in SciPy's header, so that the same controller gives the same file."""
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, do_compression=True)
    return _HEADER + stream.getvalue()[len(_HEADER) :]


def _evaluate_stored(stored: bytes, vectors: Array) -> Array:
    """The evaluator's steps, on what the file really holds."""
    data = scipy.io.loadmat(io.BytesIO(stored), variable_names=["layers", "input_limit"])
    values = [np.clip(vectors.T, -data["input_limit"], data["input_limit"])]
    for wrapped in data["layers"].ravel():
        layer = wrapped[0, 0]
        total = layer["bias"] + np.zeros(len(vectors))
        for source, weight in zip(layer["sources"].ravel(), layer["weights"].ravel()):
            total = total + weight @ values[int(source)]
        values.append(np.clip(total, layer["lower"], layer["upper"]))
    return values[-1].T


def render(task: ExportTask) -> Rendered:
    file, stored = f"{task.stem}.mat", content(task)
    outputs = _evaluate_stored(stored, task.vectors)
    check = task.check(file, "read back and evaluated", task.vectors, outputs, FLOAT64_TOLERANCE)
    next_steps = f"data = load({quoted(file)});\nu = htmpc_evaluate(data, {task.example_column})"
    return Rendered({file: stored, EVALUATOR_FILE: EVALUATOR}, [check], next_steps)
