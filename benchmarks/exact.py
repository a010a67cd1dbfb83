"""The exact network: its errors, its regions beside PPOPT's, and the law of three masses."""

import contextlib
import io
import resource
import time

import numpy as np

import htmpc
from _common import CACHE, command, fresh_states, heading, row
from htmpc.exact.compiler import network_needs
from htmpc.exporters.onnx_file import load_onnxruntime


def networks():
    onnxruntime = load_onnxruntime()
    masses = htmpc.load_problem("masses2")
    problems = {name: htmpc.load_problem(name) for name in ("mpt-scalar", "mpt-regulation")}
    columns = ("problem", "regions", "terms", "literals", "layers", "neurons", "neuron bound")
    heading(
        "Largest difference in the move, on 100,000 states and all vertices", *columns, "float64", "ONNX", "s", "MB"
    )
    for name, problem in (problems | {"masses2, P = Q": masses.replace(P="stage"), "masses2": masses}).items():
        folder = CACHE / "exact"
        found, _, seconds, megabytes = command(
            "design", htmpc.save_problem(problem, folder / "p.toml"), "--arch", "exact", "--out", folder
        )
        law, network = htmpc.explicit_law(problem), htmpc.load_design(folder / "design.htmpc").network
        states = np.vstack([fresh_states(problem), *map(law.vertices, range(len(law)))])
        session, true = (
            onnxruntime.InferenceSession(folder / "controller.onnx"),
            htmpc.solve(problem, states).first_move,
        )
        single = np.vstack([session.run(None, {"input": part})[0] for part in np.array_split(states.astype("f4"), 100)])
        sizes = (found[key] for key in ("regions", "terms", "literals", "layers", "neurons", "neurons_bound"))
        row(
            name,
            *sizes,
            *(float(np.abs(moves - true).max()) for moves in (network(states), single)),
            seconds,
            megabytes,
        )


def against_ppopt():
    from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
    from ppopt.mpqp_program import MPQP_Program
    from ppopt.solver import Solver

    problem = htmpc.load_problem("masses2")
    qp, moves, states = htmpc.condense(problem), np.eye(10), np.eye(4)
    heading("Regions of masses2", "method", "regions", "s", "htmpc's time over it")
    started = time.perf_counter()
    count, ours = len(htmpc.explicit_law(problem)), time.perf_counter() - started
    row("htmpc", count, ours, None)
    # The first run lets PPOPT compile its Numba code, and is not reported.
    for index, method in enumerate(("geometric", "geometric", "graph", "combinatorial_graph")):
        with contextlib.redirect_stdout(io.StringIO()):
            program = MPQP_Program(
                np.vstack([moves, -moves]),
                np.concatenate([qp.upper, -qp.lower])[:, None],
                np.zeros((10, 1)),
                qp.F,
                qp.H,
                np.vstack([states, -states]),
                np.concatenate([problem.x_max, -problem.x_min])[:, None],
                np.zeros((20, 4)),
                solver=Solver({"lp": "glpk", "qp": "daqp"}),
            )
            started = time.perf_counter()
            count = len(solve_mpqp(program, getattr(mpqp_algorithm, method)).critical_regions)
        seconds = time.perf_counter() - started
        if index:
            row(f"PPOPT, {method}", count, seconds, ours / seconds)


def three_masses():
    started = time.perf_counter()
    law = htmpc.explicit_law(htmpc.load_problem("masses3"))
    heading("The explicit law of masses3", "regions", "s", "MB, this whole run")
    row(len(law), time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000)
    print(f"\n{network_needs(law)}")


if __name__ == "__main__":
    networks()
    against_ppopt()
    three_masses()
