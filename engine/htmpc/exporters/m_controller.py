"""The estimator and the memory around the law, as MATLAB functions, and the closed loop that tests them."""

import numpy as np

from htmpc.exporters.matlab_text import matrix, number
from htmpc.exporters.task import ExportTask

_INDENT = " " * 8


def functions(task: ExportTask) -> dict[str, list[str]]:
    """The lines of each function, by its name."""
    problem, name, estimator = task.problem, task.name, task.problem.estimator
    p, limit, u_op = estimator.n_measured, number(estimator.limit), matrix(problem.u_op, _INDENT)

    def departures(values: str, origin: str) -> list[str]:
        return [
            f"valid = isfinite({values});",
            f"gaps = min(max(double({values}) - {origin}, -{limit}), {limit});",
            "gaps(~valid) = 0;",
        ]

    put_in = []
    if estimator.given_places:
        put_in = [
            f"places = {matrix(np.array(estimator.given_places) + 1, _INDENT)};",
            "for k = 1:numel(places)",
            *(f"    if valid({p} + k)", f"        q(places(k)) = gaps({p} + k);", "    end", "end"),
        ]
    reset = [
        f"function memory = {name}_reset(signals, u) %#codegen",
        f"% The memory for {name}_update, at rest with these signals and this input.",
        "",
        "stored = [signals(:); u(:)];",
        *departures("stored", matrix(np.concatenate([estimator.signal_origin, problem.u_op]), _INDENT)),
        f"memory = {matrix(estimator.resting, _INDENT)} * gaps;",
    ]
    update = [
        f"function [u, memory] = {name}_update(signals, memory) %#codegen",
        f"% One sample of the controller with its estimator. See also {name}, {name}_reset and {name}_override.",
        *(f"% {line}" for line in task.signals_description(1, "()")),
        "",
        *departures("signals(:)", matrix(estimator.signal_origin, _INDENT)),
        f"q = {matrix(estimator.prediction, _INDENT)} * memory(:);",
        *put_in,
        f"if all(valid(1:{p}))",
        f"    innovation = gaps(1:{p}) - {matrix(estimator.observation, _INDENT)} * q;",
        f"    q = q + {matrix(estimator.correction, _INDENT)} * innovation;",
        "end",
        f"q = min(max(q, -{limit}), {limit});",
        f"u = {name}(q + {matrix(problem.layout.origin, _INDENT)});",
        f"memory(:) = [u - {u_op}; q];",
    ]
    override = [
        f"function memory = {name}_override(memory, u) %#codegen",
        f"% Says, after {name}_update, that the plant was given u in place of the move.",
        "",
        *departures("u(:)", u_op),
        *("for k = 1:numel(gaps)", "    if valid(k)", "        memory(k) = gaps(k);", "    end", "end"),
    ]
    return {
        f"{name}_{key}": [*lines, "end"]
        for key, lines in (("reset", reset), ("update", update), ("override", override))
    }


def loop_statements(name: str, update: str | None = None) -> list[str]:
    """Runs the `Replay` in the struct `loop`, and leaves its `moves`. `update` is a call with {} for the signals."""
    call = (update or f"{name}_update({{}}, memory)").format("loop.sensors * z + loop.signals(:, k)")
    return [
        "z = loop.start;",
        f"memory = {name}_reset(loop.sensors * z + loop.signals(:, 1), loop.u0);",
        "moves = zeros(size(loop.moves));",
        "for k = 1:size(moves, 2)",
        f"    [moves(:, k), memory] = {call};",
        "    z = loop.A * z + loop.B * (moves(:, k) - loop.u_op) + loop.drive(:, k);",
        "end",
    ]
