"""The script that builds a closed-loop Simulink model around the controller."""

from collections.abc import Iterator

from htmpc.exporters.matlab_text import index_range, load_lines
from htmpc.exporters.task import ExportTask
from htmpc.problems.definition import Problem

_FEEDS = {
    "x": "Plant",
    "r": "Reference",
    "u_prev": "Previous input",
    "d": "Disturbances",
    "preview": "Preview",
    "delayed": "Delayed inputs",
}
"""The block that gives each part of the input vector."""


def build_model(task: ExportTask) -> list[str]:
    name, problem = task.name, task.problem
    feeds = [_FEEDS[key] for key, part in problem.layout.parts.items() if part.labels]
    is_plain = not (problem.has_operating_point or problem.disturbances or problem.input_delay.any() or problem.D.any())
    return [
        f"function model = {name}_build_model()",
        "% Builds and opens a closed-loop Simulink model, with the controller in a MATLAB Function block.",
        "% The model is not saved. The authors of htmpc have not run this script in MATLAB.",
        "",
        *load_lines(name),
        f"model = '{name}_loop';",
        "if bdIsLoaded(model)",
        "    error('The model %s is open already: close it first.', model);",
        "end",
        "start = data.loop_inputs(:, 1);",
        "Ts = mat2str(data.Ts, 17);",
        "load_system('simulink');",
        "new_system(model);",
        "set_param(model, 'SolverType', 'Fixed-step', 'Solver', 'FixedStepDiscrete', ...",
        "    'FixedStep', Ts, 'StopTime', mat2str(100 * data.Ts, 17));",
        "",
        _block("Signal Routing/Mux", "Input vector", 220, 100, f"'Inputs', '{len(feeds)}'"),
        _block("User-Defined Functions/MATLAB Function", "Controller", 280, 100),
        "chart = find(sfroot, '-isa', 'Stateflow.EMChart', 'Path', [model, '/Controller']);",
        f"chart.Script = fileread(fullfile(folder, '{name}.m'));",
        "% Simulink cannot infer sizes around a feedback loop, so the ports declare theirs.",
        *_port("in", problem.vector_size),
        *_port("u", problem.n_inputs),
        *(_plain_plant(problem) if is_plain else _full_plant(problem)),
        *_sources(problem),
        _block("Sinks/Scope", "States", 780, 100),
        _block("Sinks/Scope", "Outputs", 780, 200),
        _block("Sinks/Scope", "Inputs", 460, 10),
        "",
        *(_line(source, "Input vector", number) for number, source in enumerate(feeds, 1)),
        _line("Input vector", "Controller"),
        _line("Controller", "Inputs"),
        _line("Plant", "States"),
        _line("C", "Outputs"),
        "open_system(model);",
        "open_system([model, '/Outputs']);",
        "end",
    ]


def _plain_plant(problem: Problem) -> Iterator[str]:
    yield _state_space(problem, "x", 460, 100, "data.A", "data.B")
    yield _gain("C", "data.C")
    yield from (_line("Controller", "Plant"), _line("Plant", "C"))


def _full_plant(problem: Problem) -> Iterator[str]:
    x, delayed = (index_range(problem.layout.spans[part]) for part in ("x", "delayed"))
    yield "% The next input vector and the outputs are these matrices times Signals, which is [input vector; move; 1]."
    yield "absolute = @(gain, rest) [gain, rest - gain * [data.input_op; data.u_op]];"
    yield "next = absolute([data.transition, data.control], data.input_op);"
    yield f"drive = next({x}, :);"
    yield f"drive(:, {x}) = 0;"
    yield _block("Sources/Constant", "One", 280, 200, "'Value', '1', 'SampleTime', Ts")
    yield _block("Signal Routing/Mux", "Signals", 420, 100, "'Inputs', '3'")
    yield _state_space(problem, "x", 460, 100, "data.A", "drive")
    yield _gain("C", "absolute([data.observation, data.feedthrough], data.y_op)")
    yield from (_line(source, "Signals", port) for port, source in enumerate(("Input vector", "Controller", "One"), 1))
    yield from (_line("Signals", "Plant"), _line("Signals", "C"))
    if count := len(problem.layout.parts["delayed"].labels):
        yield _state_space(problem, "delayed", 40, 500, f"zeros({count})", f"next({delayed}, :)")
        yield _line("Signals", _FEEDS["delayed"])


def _sources(problem: Problem) -> Iterator[str]:
    reference = _start(problem, "r")
    values = {"r": reference, "d": _start(problem, "d"), "preview": f"repmat({reference}, {problem.preview}, 1)"}
    for (part, value), top in zip(values.items(), (100, 300, 400)):
        if problem.layout.parts[part].labels:
            yield _block("Sources/Constant", _FEEDS[part], 40, top, f"'Value', mat2str({value}, 17), 'SampleTime', Ts")
    if problem.uses_previous_input:
        value = f"'InitialCondition', mat2str({_start(problem, 'u_prev')}, 17), 'SampleTime', Ts"
        yield _block("Discrete/Unit Delay", _FEEDS["u_prev"], 40, 200, value)
        yield _line("Controller", _FEEDS["u_prev"])


def _start(problem: Problem, part: str) -> str:
    return f"start({index_range(problem.layout.spans[part])})"


def _state_space(problem: Problem, part: str, left: int, top: int, A: str, B: str) -> str:
    """A block whose output is its state, which is that part of the input vector."""
    settings = (
        f"'A', mat2str({A}, 17), 'B', mat2str({B}, 17)",
        f"'C', mat2str(eye(size({A}))), 'D', mat2str(zeros(size({B})))",
        f"'InitialCondition', mat2str({_start(problem, part)}, 17), 'SampleTime', Ts",
    )
    return _block("Discrete/Discrete State-Space", _FEEDS[part], left, top, *settings)


def _gain(title: str, matrix: str) -> str:
    return _block(
        "Math Operations/Gain", title, 620, 200, f"'Gain', mat2str({matrix}, 17), 'Multiplication', 'Matrix(K*u)'"
    )


def _block(library: str, title: str, left: int, top: int, *settings: str) -> str:
    options = "".join(f", ...\n    {setting}" for setting in settings)
    position = f"[{left}, {top}, {left + (5 if library.endswith('Mux') else 90)}, {top + 60}]"
    return f"add_block('simulink/{library}', [model, '/{title}'], ...\n    'Position', {position}{options});"


def _port(title: str, size: int) -> list[str]:
    return [
        f"port = find(chart, '-isa', 'Stateflow.Data', 'Name', '{title}');",
        f"port.Props.Array.Size = '{size}';",
        "port.DataType = 'double';",
    ]


def _line(source: str, target: str, number: int = 1) -> str:
    return f"add_line(model, '{source}/1', '{target}/{number}', 'autorouting', 'on');"
