"""A folder for Simulink: the function, the .mat and ONNX files, and three scripts."""

from dataclasses import replace

from htmpc.assessment.precision import FLOAT32_TOLERANCE
from htmpc.exporters import m_file, mat_file, onnx_file
from htmpc.exporters.matlab_text import load_lines, source_file
from htmpc.exporters.simulink_model import build_model
from htmpc.exporters.task import FLOAT64_TOLERANCE, Check, ExportTask, Rendered

_LOOP_TOLERANCE = 1e-7
"""Feedback can magnify rounding from step to step."""


def _self_check(task: ExportTask) -> list[str]:
    name, tolerance = task.name, f"{FLOAT64_TOLERANCE:g}"
    return [
        f"function passed = {name}_selfcheck()",
        f"% Replays the stored test vectors and a closed loop through {name}.m, and prints PASS or FAIL.",
        "% Differences are fractions of each input's range.",
        "",
        *load_lines(name),
        f"vectors = difference({name}(data.test_inputs), data.test_outputs, data);",
        "stored = difference(htmpc_evaluate(data, data.test_inputs), data.test_outputs, data);",
        "",
        "in = data.loop_inputs(:, 1);",
        "moves = zeros(size(data.loop_outputs));",
        "for k = 1:size(moves, 2)",
        f"    moves(:, k) = {name}(in);",
        "    in = data.input_op + data.transition * (in - data.input_op) + data.control * (moves(:, k) - data.u_op);",
        "end",
        "loop = difference(moves, data.loop_outputs, data);",
        "",
        f"fprintf('Test vectors, function: %.1e (limit {tolerance})\\n', vectors);",
        f"fprintf('Test vectors, .mat file: %.1e (limit {tolerance})\\n', stored);",
        "% Feedback can magnify rounding from step to step, so the loop has a wider limit.",
        f"fprintf('Closed loop: %.1e (limit {_LOOP_TOLERANCE:g})\\n', loop);",
        f"passed = vectors <= {tolerance} && stored <= {tolerance} && loop <= {_LOOP_TOLERANCE:g};",
        "if passed",
        "    disp('PASS');",
        "else",
        "    disp('FAIL');",
        "end",
        "end",
        "",
        "function largest = difference(found, expected, data)",
        "gaps = abs(found - expected) ./ data.error_scale;",
        "gaps(isnan(gaps)) = Inf;",
        "largest = max(gaps(:));",
        "end",
    ]


def _load_onnx(task: ExportTask) -> list[str]:
    name, limit = task.name, f"{FLOAT32_TOLERANCE:g}"
    return [
        f"function net = {name}_load_onnx()",
        f"% Imports {name}.onnx, and saves it for the Predict block. It fails if the test vectors do not match.",
        "% Needs R2023b or later, with Deep Learning Toolbox and its ONNX add-on.",
        "% The authors of htmpc have not run this script in MATLAB.",
        "",
        *load_lines(name),
        f"net = importNetworkFromONNX(fullfile(folder, '{name}.onnx'), 'InputDataFormats', 'BC');",
        "moves = predict(net, dlarray(single(data.test_inputs), 'CB'));",
        "moves = double(extractdata(moves));",
        "if ~isequal(size(moves), size(data.test_outputs))",
        "    moves = moves.';",
        "end",
        "gaps = abs(moves - data.test_outputs) ./ data.error_scale;",
        "gaps(isnan(gaps)) = Inf;",
        f"fprintf('Largest difference: %.1e of the input range (limit {limit}).\\n', max(gaps(:)));",
        f"if max(gaps(:)) > {limit}",
        f"    error('The imported network does not match the test vectors, so {name}_net.mat was not saved.');",
        "end",
        f"save(fullfile(folder, '{name}_net.mat'), 'net');",
        f"disp('Point the Predict block at {name}_net.mat, and feed it one row of singles per sample.');",
        "end",
    ]


def render(task: ExportTask) -> Rendered:
    task = replace(task, stem=task.name)
    result = Rendered(next_steps=f"{task.name}_selfcheck;\nmodel = {task.name}_build_model;\nsim(model);")
    for part in (m_file.render(task), mat_file.render(task), onnx_file.render(task)):
        result.files |= part.files
        result.checks += part.checks
    for suffix, script in (("selfcheck", _self_check), ("build_model", build_model), ("load_onnx", _load_onnx)):
        result.files[f"{task.name}_{suffix}.m"] = source_file(script(task))
    result.checks.append(Check(f"{task.name}_build_model.m, {task.name}_load_onnx.m", "not run, as they need MATLAB"))
    return result
