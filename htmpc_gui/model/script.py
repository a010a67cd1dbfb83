"""A Python script that repeats a session with the engine alone."""

from __future__ import annotations

from dataclasses import asdict

import htmpc
from htmpc_gui.model.draft import python_source
from htmpc_gui.model.session import Session, trial_name


def _call(name: str, value: htmpc.Recipe | htmpc.TrainingSettings) -> str:
    defaults = asdict(type(value)())
    changed = ", ".join(f"{key}={item!r}" for key, item in asdict(value).items() if item != defaults[key])
    return f"htmpc.{name}({changed})"


def session_script(session: Session) -> str:
    """Names appear only inside string literals, so they stay text."""
    lines = [
        "from math import inf",
        "",
        "import htmpc",
        "",
        f"problem = {python_source(session.problem)}",
        "results = {}",
    ]
    results, recipe = session.current_results, None
    for result in results:
        if result.recipe != recipe:
            recipe = result.recipe
            lines.append(f"data = htmpc.generate_data(problem, {_call('Recipe', recipe)})")
        options = "".join(f", {key}={value!r}" for key, value in result.request.items())
        if result.settings != htmpc.TrainingSettings():
            options += f", settings={_call('TrainingSettings', result.settings)}"
        remark = "  # this run was stopped early, and the script's is not" if result.stopped else ""
        if result.started_from and not remark:
            remark = "  # this run started from an earlier design, and the script's does not"
        call = f"htmpc.train(data{options})"
        if result.picked:
            call = f"htmpc.pick({call}, {trial_name(result)!r})"
        lines.append(f"results[{result.name!r}] = {call}{remark}")
    scenario = ", ".join(f"{key}={value!r}" for key, value in session.scenario.arguments(session.problem).items())
    lines += [
        "",
        "networks = {name: result.network for name, result in results.items()}",
        f"runs = htmpc.compare(problem, networks, {scenario})",
        "for name, run in runs.items():",
        '    print(name, "closed-loop cost", run.cost)',
    ]
    for own in session.scenarios:
        lines.append(f"runs = htmpc.run_scenario(problem, networks, htmpc.{own!r})")
        lines.append("print({name: run.responses for name, run in runs.items()})")
    if chosen := session.chosen:
        lines += ["", f"chosen = results[{chosen.name!r}]"]
        if chosen.certificate is not None:
            lines += ["certificate = htmpc.certify(chosen)", 'print("Lipschitz bound", certificate.lipschitz.upper)']
        formats = [report.format for report in session.exports] or ["onnx", "mat"]
        lines += [f'htmpc.export(chosen, "exports/{format}", {format!r})' for format in formats]
    return "\n".join(lines) + "\n"
