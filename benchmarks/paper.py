"""The paper's Figure 2 and Table 2, with its data recipe and its optimiser. Writes docs/figure-2.svg."""

from pathlib import Path

import numpy as np

import htmpc
from _common import best_time, fresh_states, heading, largest_error, row
from htmpc.reporting.svg_plot import Plot

SIZES = [("htnn", 7, 4), ("htnn", 10, 8)] + [
    (name, layers, None) for name in ("u-htnn", "s-u-htnn", "ss-u-htnn") for layers in (3, 7)
]
IN_FIGURE = ("Explicit MPC", "APGD", "HTNN 7 x 4", "U-HTNN 3", "S-U-HTNN 3", "SS-U-HTNN 3")
COLOURS = ("#222222", "#e69f00", "#d55e00", "#0072b2", "#009e73", "#cc79a7")


def table(name):
    problem = htmpc.load_problem(name)
    data, states = htmpc.generate_data(problem, "paper"), fresh_states(problem)
    iterations = next(k for k in range(1, 999) if htmpc.GradientMPC(problem, k).error_bound(states[:1000]).max() < 1e-6)
    # The paper's start leaves the sampling box, so the law that has to follow it covers a wider one.
    law = htmpc.explicit_law(problem.widened(1.5) if name == "masses2" else problem)
    controllers = {"Explicit MPC": law, "APGD": htmpc.GradientMPC(problem, iterations)}
    for architecture, layers, width in SIZES:
        result = htmpc.train(data, architecture, layers=layers, width=width, settings="paper")
        controllers[result.name] = result.network
    title = f"{name}: {len(law):,} regions, and {iterations} APGD iterations for a bound of 1e-6"
    heading(title, "controller", "µs per step", "test RMS error", "largest error in the box")
    test = data.in_domain(data.split.test)
    for label, controller in controllers.items():
        # The largest law is searched region by region, so it gets fewer states.
        every = 50 if controller is law and len(law) > 10_000 else 1
        seconds = best_time(lambda c=controller: [c(state) for state in test.vectors[:200]], 3) / 200
        rms = float(np.sqrt(np.mean(((controller(test.vectors[::every]) - test.moves[::every]) / 2) ** 2)))
        row(label, 1e6 * seconds, rms, largest_error(controller, problem, states[::every]))
    return problem, controllers


def figure(problem, controllers):
    runs = htmpc.compare(problem, {name: controllers[name] for name in IN_FIGURE}, [4, 10, -1, -1])
    true, parts = runs.pop("MPC"), []
    heading("Figure 2", "controller", "largest difference in u", "in x", "cost over the true MPC's")
    for name, run in runs.items():
        row(name, float(np.abs(run.u - true.u).max()), float(np.abs(run.x - true.x).max()), f"{run.relative_cost:.6f}")
    signals = [("u", i, name) for i, name in enumerate(problem.inputs)] + [
        ("x", i, name) for i, name in enumerate(problem.states)
    ]
    for place, (kind, column, name) in enumerate(signals):
        plot = Plot("", "time", name, [true.time], [getattr(true, kind)[:, column]])
        for index, (run, colour) in enumerate(zip(runs.values(), COLOURS)):
            values = getattr(run, kind)[:, column]
            curve = (np.repeat(run.time, 2)[1:-1], np.repeat(values, 2)) if kind == "u" else (run.time, values)
            plot.line(*curve, colour, dashed=index % 2 == 1)
        box = f'<svg x="{330 * (place % 2)}" y="{20 + 190 * (place // 2)}" width="330" height="190" '
        parts.append(plot.svg().replace("<svg ", box, 1))
    parts += [
        f'<text x="{52 + 100 * i}" y="18" font-size="11" fill="{c}">{name}</text>'
        for i, (name, c) in enumerate(zip(runs, COLOURS))
    ]
    page = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 660 590" font-family="sans-serif">'
    page += f'<rect width="660" height="590" fill="#fff"/>{"".join(parts)}</svg>\n'
    (Path(__file__).parents[1] / "docs" / "figure-2.svg").write_text(page)


if __name__ == "__main__":
    figure(*table("masses2"))
    table("masses3")
