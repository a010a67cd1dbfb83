"""A folder for Simulink: the function, the .mat and ONNX files, and three scripts."""

from dataclasses import replace

from htmpc.assessment.precision import FLOAT32_TOLERANCE
from htmpc.exporters import m_file, mat_file, onnx_file
from htmpc.exporters.matlab_text import index_range, source_file
from htmpc.exporters.task import FLOAT64_TOLERANCE, Check, ExportTask, Rendered

_FEEDS = {"x": "Plant", "r": "Reference", "u_prev": "Previous input"}
"""The block that gives each part of the input vector."""
_LOOP_TOLERANCE = 1e-7
"""Feedback can magnify rounding from step to step."""
_LOAD = ["folder = fileparts(mfilename('fullpath'));", "data = load(fullfile(folder, '{name}.mat'));"]


def _self_check(task: ExportTask) -> list[str]:
    name, tolerance = task.name, f"{FLOAT64_TOLERANCE:g}"
    x, previous = (index_range(task.problem.layout.spans[part]) for part in ("x", "u_prev"))
    return [
        f"function passed = {name}_selfcheck()",
        f"% Replays the stored test vectors and a closed loop through {name}.m, and prints PASS or FAIL.",
        "% Differences are fractions of each input's range.",
        "",
        *(line.format(name=name) for line in _LOAD),
        f"vectors = difference({name}(data.test_inputs), data.test_outputs, data);",
        "stored = difference(htmpc_evaluate(data, data.test_inputs), data.test_outputs, data);",
        "",
        "in = data.loop_inputs(:, 1);",
        "moves = zeros(size(data.loop_outputs));",
        "for k = 1:size(moves, 2)",
        f"    moves(:, k) = {name}(in);",
        f"    in({x}) = data.A * in({x}) + data.B * moves(:, k);",
        *([f"    in({previous}) = moves(:, k);"] if task.problem.uses_previous_input else []),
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
        *(line.format(name=name) for line in _LOAD),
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


def _build_model(task: ExportTask) -> list[str]:
    name, problem = task.name, task.problem
    feeds = [_FEEDS[key] for key, part in problem.layout.parts.items() if part.labels]
    start = {part: f"mat2str(start({index_range(span)}), 17)" for part, span in problem.layout.spans.items()}

    def block(library: str, title: str, left: int, top: int, *settings: str) -> str:
        options = "".join(f", ...\n    {setting}" for setting in settings)
        position = f"[{left}, {top}, {left + (5 if library.endswith('Mux') else 90)}, {top + 60}]"
        return f"add_block('simulink/{library}', [model, '/{title}'], ...\n    'Position', {position}{options});"

    def port(title: str, size: int) -> list[str]:
        return [
            f"port = find(chart, '-isa', 'Stateflow.Data', 'Name', '{title}');",
            f"port.Props.Array.Size = '{size}';",
            "port.DataType = 'double';",
        ]

    def line(source: str, target: str, number: int = 1) -> str:
        return f"add_line(model, '{source}/1', '{target}/{number}', 'autorouting', 'on');"

    lines = [
        f"function model = {name}_build_model()",
        "% Builds and opens a closed-loop Simulink model, with the controller in a MATLAB Function block.",
        "% The model is not saved. The authors of htmpc have not run this script in MATLAB.",
        "",
        *(text.format(name=name) for text in _LOAD),
        f"model = '{name}_loop';",
        "if bdIsLoaded(model)",
        "    error('The model %s is open already: close it first.', model);",
        "end",
        "n = size(data.A, 1);",
        "m = size(data.B, 2);",
        "start = data.loop_inputs(:, 1);",
        "Ts = mat2str(data.Ts, 17);",
        "load_system('simulink');",
        "new_system(model);",
        "set_param(model, 'SolverType', 'Fixed-step', 'Solver', 'FixedStepDiscrete', ...",
        "    'FixedStep', Ts, 'StopTime', mat2str(100 * data.Ts, 17));",
        "",
        block("Signal Routing/Mux", "Input vector", 220, 100, f"'Inputs', '{len(feeds)}'"),
        block("User-Defined Functions/MATLAB Function", "Controller", 280, 100),
        "chart = find(sfroot, '-isa', 'Stateflow.EMChart', 'Path', [model, '/Controller']);",
        f"chart.Script = fileread(fullfile(folder, '{name}.m'));",
        "% Simulink cannot infer sizes around a feedback loop, so the ports declare theirs.",
        *port("in", problem.vector_size),
        *port("u", problem.n_inputs),
        block(
            "Discrete/Discrete State-Space",
            "Plant",
            460,
            100,
            "'A', mat2str(data.A, 17), 'B', mat2str(data.B, 17)",
            "'C', mat2str(eye(n)), 'D', mat2str(zeros(n, m))",
            f"'InitialCondition', {start['x']}, 'SampleTime', Ts",
        ),
        block("Math Operations/Gain", "C", 620, 200, "'Gain', mat2str(data.C, 17), 'Multiplication', 'Matrix(K*u)'"),
        block("Sinks/Scope", "States", 780, 100),
        block("Sinks/Scope", "Outputs", 780, 200),
        block("Sinks/Scope", "Inputs", 460, 10),
    ]
    if problem.tracked:
        lines.append(block("Sources/Constant", "Reference", 40, 100, f"'Value', {start['r']}, 'SampleTime', Ts"))
    if problem.uses_previous_input:
        value = f"'InitialCondition', {start['u_prev']}, 'SampleTime', Ts"
        lines += [block("Discrete/Unit Delay", "Previous input", 40, 200, value), line("Controller", "Previous input")]
    lines += ["", *(line(source, "Input vector", number) for number, source in enumerate(feeds, 1))]
    lines += [line("Input vector", "Controller"), line("Controller", "Plant"), line("Controller", "Inputs")]
    lines += [line("Plant", "States"), line("Plant", "C"), line("C", "Outputs")]
    return [*lines, "open_system(model);", "open_system([model, '/Outputs']);", "end"]


def render(task: ExportTask) -> Rendered:
    task = replace(task, stem=task.name)
    result = Rendered(next_steps=f"{task.name}_selfcheck;\nmodel = {task.name}_build_model;\nsim(model);")
    for part in (m_file.render(task), mat_file.render(task), onnx_file.render(task)):
        result.files |= part.files
        result.checks += part.checks
    for suffix, script in (("selfcheck", _self_check), ("build_model", _build_model), ("load_onnx", _load_onnx)):
        result.files[f"{task.name}_{suffix}.m"] = source_file(script(task))
    result.checks.append(Check(f"{task.name}_build_model.m, {task.name}_load_onnx.m", "not run, as they need MATLAB"))
    return result
