"""A folder for Simulink: the function, the .mat and ONNX files, and three scripts."""

from dataclasses import replace

from htmpc.assessment.precision import FLOAT32_TOLERANCE
from htmpc.exporters import m_file, mat_file, onnx_file, simulink_subsystem
from htmpc.exporters.m_controller import loop_statements
from htmpc.exporters.matlab_text import load_lines, source_file
from htmpc.exporters.simulink_model import build_model
from htmpc.exporters.task import (
    FLOAT32_LOOP_TOLERANCE,
    FLOAT64_LOOP_TOLERANCE,
    FLOAT64_TOLERANCE,
    Check,
    ExportTask,
    Rendered,
)


def _self_check(task: ExportTask) -> list[str]:
    name, tolerance, with_estimator = task.name, f"{FLOAT64_TOLERANCE:g}", []
    if task.problem.has_estimator:
        with_estimator = [
            "",
            "loop = data.test_loop;",
            *loop_statements(name),
            "closed = max(closed, difference(moves, loop.moves, data));",
        ]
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
        "closed = difference(moves, data.loop_outputs, data);",
        *with_estimator,
        "",
        f"fprintf('Test vectors, function: %.1e (limit {tolerance})\\n', vectors);",
        f"fprintf('Test vectors, .mat file: %.1e (limit {tolerance})\\n', stored);",
        "% Feedback can magnify rounding from step to step, so the loop has a wider limit.",
        f"fprintf('Closed loop: %.1e (limit {FLOAT64_LOOP_TOLERANCE:g})\\n', closed);",
        f"passed = vectors <= {tolerance} && stored <= {tolerance} && closed <= {FLOAT64_LOOP_TOLERANCE:g};",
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
    name, with_estimator = task.name, []
    if task.problem.has_estimator:
        with_estimator = [
            "",
            f"update = importNetworkFromONNX(fullfile(folder, '{name}_update.onnx'), 'InputDataFormats', 'BC');",
            "loop = data.test_loop;",
            *loop_statements(name, "sample(update, {}, memory, numel(loop.u0))"),
            f"file = fullfile(folder, '{name}_update_net.mat');",
            f"keep(update, moves, loop.moves, data, {FLOAT32_LOOP_TOLERANCE:g}, file);",
            "end",
            "",
            "function [u, memory] = sample(net, signals, memory, m)",
            "out = double(extractdata(predict(net, dlarray(single([signals; memory]), 'CB'))));",
            "u = reshape(out(1:m), [], 1);",
            "memory = reshape(out(m + 1:end), [], 1);",
        ]
    return [
        f"function net = {name}_load_onnx()",
        "% Imports the ONNX files, and saves them for the Predict block. It fails if the test vectors do not match.",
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
        f"keep(net, moves, data.test_outputs, data, {FLOAT32_TOLERANCE:g}, fullfile(folder, '{name}_net.mat'));",
        *with_estimator,
        "end",
        "",
        "function keep(net, moves, expected, data, limit, file)",
        "gaps = abs(moves - expected) ./ data.error_scale;",
        "gaps(isnan(gaps)) = Inf;",
        "fprintf('Largest difference: %.1e of the input range (limit %g).\\n', max(gaps(:)), limit);",
        "if max(gaps(:)) > limit",
        "    error('The imported network does not match the test vectors, so %s was not saved.', file);",
        "end",
        "save(file, 'net');",
        "fprintf('Point the Predict block at %s, and feed it one row of singles per sample.\\n', file);",
        "end",
    ]


def render(task: ExportTask) -> Rendered:
    task = replace(task, stem=task.name)
    result = Rendered(next_steps=f"{task.name}_selfcheck;\nmodel = {task.name}_build_model;\nsim(model);")
    for part in (m_file.render(task), mat_file.render(task), onnx_file.render(task)):
        result.files |= part.files
        result.checks += part.checks
    scripts = {"selfcheck": _self_check, "build_model": build_model, "load_onnx": _load_onnx}
    if task.problem.has_estimator:
        scripts["build_model"] = simulink_subsystem.build_model
        result.files[f"{task.name}_scenario.mat"] = simulink_subsystem.scenario_file(task)
    result.files |= {f"{task.name}_{suffix}.m": source_file(script(task)) for suffix, script in scripts.items()}
    result.checks.append(Check(f"{task.name}_build_model.m, {task.name}_load_onnx.m", "not run, as they need MATLAB"))
    return result
