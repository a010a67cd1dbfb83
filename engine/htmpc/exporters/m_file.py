"""One self-contained MATLAB function, fit for a MATLAB Function block and for code generation."""

import io
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import scipy.sparse

from htmpc.common.arrays import Array
from htmpc.exporters import m_controller
from htmpc.exporters.matlab_text import column, index_range, matrix, number, source_file
from htmpc.exporters.task import FLOAT64_LOOP_TOLERANCE, FLOAT64_TOLERANCE, Check, ExportTask, Rendered
from htmpc.exporters.tools import scratch_folder, tool_output
from htmpc.networks.layer import Layer
from htmpc.networks.weights import Weight, dense, diagonal_of, padded_rows

_INDENT = " " * 8


def function_source(task: ExportTask) -> bytes:
    network, limit = task.network, number(task.network.input_limit)
    lines = [f"function u = {task.name}(in) %#codegen", f"% u = {task.name}(in) gives the first move, for a column in."]
    lines += [f"% {line}" for line in task.description(1, "()")]
    lines += [
        "% If an entry of in is NaN or infinite, u is the previous input where in holds a finite one,",
        f"% and otherwise {task.rest_text}, clipped to the bounds.",
        "",
        "h0 = double(in);",
        f"if size(h0, 1) ~= {network.input_size}",
        "    h0 = h0.';",
        "end",
        "valid = all(isfinite(h0), 1);",
        *_safe_move(task),
        f"h0 = min(max(h0, -{limit}), {limit});",
    ]
    shared = _shared_matrices(network.layers)
    lines += [f"{name} = {text};" for text, name in shared.items()]
    for index, layer in enumerate(network.layers, 1):
        lines += ["", *_statements(f"h{index}", layer, shared)]
    lines += ["", f"u = h{len(network.layers)};"]
    lines += ["for k = 1:size(u, 2)", "    if ~valid(k)", "        u(:, k) = safe(:, k);", "    end", "end", "end"]
    return source_file(lines)


def _safe_move(task: ExportTask) -> Iterator[str]:
    problem = task.problem
    rest = f" + {_column(problem.u_op)}" if problem.u_op.any() else ""
    yield f"safe = zeros({problem.n_inputs}, size(h0, 2)){rest};"
    if problem.uses_previous_input:
        yield f"stored = h0({index_range(problem.layout.spans['u_prev'])}, :);"
        yield "safe(isfinite(stored)) = stored(isfinite(stored));"
    yield f"safe = min(max(safe, {_column(problem.u_min)}), {_column(problem.u_max)});"


def _column(values: Array) -> str:
    return number(values[0]) if (values == values[0]).all() else matrix(values, _INDENT)


def _shared_matrices(layers: Sequence[Layer]) -> dict[str, str]:
    """A variable's name for the text of each matrix that several layers use."""
    weights = (weight for layer in layers for weight in layer.weights.values() if not scipy.sparse.issparse(weight))
    counts = Counter(matrix(weight, _INDENT) for weight in weights if diagonal_of(weight) is None)
    return {text: f"w{number}" for number, text in enumerate((text for text in counts if counts[text] > 1), 1)}


def _statements(name: str, layer: Layer, shared: Mapping[str, str]) -> Iterator[str]:
    """One variable for each layer, because code generation fixes a variable's size."""
    terms = [term for source, weight in layer.weights.items() for term in _products(f"h{source}", weight, shared)]
    terms = terms or [f"zeros({layer.size}, size(h0, 2))"]
    if layer.bias.any():
        terms.append(_column(layer.bias))
    for index, term in enumerate(terms):
        yield f"{name} = {name} + {term};" if index else f"{name} = {term};"
    if layer.clips:
        yield f"{name} = min(max({name}, {_column(layer.lower)}), {_column(layer.upper)});"


def _products(source: str, weight: Weight, shared: Mapping[str, str]) -> Iterator[str]:
    diagonal = diagonal_of(weight)
    if diagonal is not None:
        yield source if (diagonal == 1).all() else f"{_column(diagonal)} .* {source}"
    elif scipy.sparse.issparse(weight):
        # Indexing keeps the size in step with the non-zeros, and needs no sparse type.
        for columns, values in zip(*(part.T for part in padded_rows(weight))):
            yield f"{_column(values)} .* {source}({matrix(np.asarray(columns) + 1, _INDENT)}, :)"
    else:
        text = matrix(dense(weight), _INDENT)
        yield f"{shared.get(text, text)} * {source}"


def _run_in_octave(task: ExportTask, file: str, files: dict[str, bytes]) -> list[Check]:
    program, vectors, printed = shutil.which("octave-cli"), task.stored_vectors, None
    script = [f"fprintf('%.17g\\n', {task.name}({matrix(vectors.T)}));"]
    if task.problem.has_estimator:
        script += [f"loop.{key} = {matrix(values)};" for key, values in task.loop.in_columns(task.problem.u_op).items()]
        script += [*m_controller.loop_statements(task.name), "fprintf('%.17g\\n', moves);"]
    if program is not None:
        with scratch_folder(files | {"htmpc_run_check_.m": source_file(script)}) as folder:
            printed = tool_output([program, "--norc", "--quiet", "--no-history", "htmpc_run_check_.m"], folder, file)
    if printed is None:
        return [Check(file, "not run, as GNU Octave is not available; the simulink format has a self-check for MATLAB")]
    outputs, moves = np.vsplit(np.loadtxt(io.StringIO(printed)).reshape(-1, task.problem.n_inputs), [len(vectors)])
    checks = [task.check(file, "run in GNU Octave", vectors, outputs, FLOAT64_TOLERANCE)]
    if task.problem.has_estimator:
        checks.append(task.check_loop(f"{task.name}_update.m", "run in GNU Octave", moves, FLOAT64_LOOP_TOLERANCE))
    return checks


def render(task: ExportTask) -> Rendered:
    file, name = f"{task.name}.m", task.name
    files, next_steps = {file: function_source(task)}, f"u = {name}({task.example_column})"
    if task.problem.has_estimator:
        files |= {f"{function}.m": source_file(lines) for function, lines in m_controller.functions(task).items()}
        next_steps = (
            f"signals = {column(task.problem.estimator.signal_origin)};\n"
            f"memory = {name}_reset(signals, {column(task.problem.u_op)});\n"
            f"[u, memory] = {name}_update(signals, memory)"
        )
    return Rendered(files, _run_in_octave(task, file, files), next_steps)
