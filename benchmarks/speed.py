"""The generated C against DAQP and OSQP in C, with the same compiler and flags. Needs gcc.

Name examples, or leave them out for all. DAQP's source package is fetched with pip.
"""

import contextlib
import importlib.metadata
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import osqp
import scipy.sparse

import htmpc
from _common import CACHE, best_time, default_design, fresh_states, heading, row
from htmpc.closed_loop.rollout import roll_out
from htmpc.qp.parametric import parametric_qp

RACE = Path(__file__).parent / "race"
OSQP_STATES = 150
FLAGS = {"-O2": ["-O2"], "-O3 -march=native": ["-O3", "-march=native"]}


def daqp_source():
    version = importlib.metadata.version("daqp")
    folder = CACHE / f"daqp-{version}"
    if not folder.exists():
        fetch = ["download", "--quiet", "--no-deps", "--no-binary", "daqp", "--dest", CACHE, f"daqp=={version}"]
        subprocess.run([sys.executable, "-m", "pip", *fetch], check=True)
        with tarfile.open(CACHE / f"daqp-{version}.tar.gz") as archive:
            archive.extractall(CACHE, filter="data")
    return folder / "csrc"


def write_qp(problem, folder):
    """Plain bounds on the condensed QP where that is well posed, and otherwise the least-distance form."""
    qp = parametric_qp(problem)
    simple = problem.has_input_bounds_only and htmpc.summarise(problem).condition < 1e9
    hessian = htmpc.condense(problem).H * np.outer(qp.scale, qp.scale) if simple else np.eye(qp.factor.shape[1])
    hessian, constraints = hessian / np.diag(hessian).mean(), np.eye(len(hessian)) if simple else qp.factor
    tables = {"hessian": hessian, "constraints": constraints, "gain": qp.gain.T, "scale": qp.scale}
    tables |= {"lower": qp.lower.clip(-1e30), "upper": qp.upper.clip(None, 1e30)}
    lines = [f"enum {{ VARIABLES = {len(hessian)}, ROWS = {len(qp.gain)}, SIMPLE_BOUNDS = {simple * len(hessian)} }};"]
    lines += [
        f"static double {name}[] = {{{', '.join(map(repr, table.ravel().tolist()))}}};"
        for name, table in tables.items()
    ]
    (folder / "qp_numbers.h").write_text("\n".join(lines) + "\n")
    solver, sparse = osqp.OSQP(), scipy.sparse.csc_matrix
    with contextlib.redirect_stdout(io.StringIO()):
        solver.setup(
            sparse(np.triu(hessian)), np.zeros(len(hessian)), sparse(constraints), qp.lower, qp.upper, verbose=False
        )
        solver.codegen(str(folder / "osqp"), force_rewrite=True, extension_name=None)


def library(name, sources, includes, flags, folder):
    """A solver's own sources are compiled once for each set of flags."""
    target = folder / f"{name}{''.join(flags)}"
    if not target.exists():
        target.mkdir()
        subprocess.run(["gcc", *flags, "-w", "-c", *includes, *sources], cwd=target, check=True)
    return list(target.glob("*.o"))


def contenders(problem, flags, folder):
    """Builds the programs. Gives each contender's program, number type and whether it starts warm."""
    daqp, generated = daqp_source(), folder / "osqp"
    daqp_includes = [f"-I{daqp / 'include'}"]
    osqp_includes = [f"-I{generated / part}" for part in ("", "inc/public", "inc/private")]
    sources = {
        "network": [RACE / "network.c", folder / "controller.c"],
        "daqp": [
            RACE / "with_daqp.c",
            *daqp_includes,
            *library("daqp", daqp.glob("src/*.c"), daqp_includes, flags, folder),
        ],
        "osqp": [RACE / "with_osqp.c", generated / "workspace.c", *osqp_includes],
    }
    sources["osqp"] += library("osqp", generated.glob("src/*.c"), osqp_includes, flags, folder)
    for name, files in sources.items():
        real = "float" if name == "network" else "double"
        sizes = [f"-DREAL={real}", f"-DINPUTS={problem.vector_size}", f"-DOUTPUTS={problem.n_inputs}", f"-I{folder}"]
        subprocess.run(
            ["gcc", *flags, *sizes, RACE / "harness.c", *files, "-lm", "-o", folder / f"{name}.out"], check=True
        )
    return {
        "network": ("network", "f4", 0),
        "DAQP cold": ("daqp", "f8", 0),
        "DAQP warm": ("daqp", "f8", 1),
        "OSQP": ("osqp", "f8", 1),
    }


def race(program, real, warm, states, problem, folder):
    """Mean ns, ns at the slowest state, and largest error."""
    if program == "osqp":
        states = states[:OSQP_STATES]
    # The solvers are given departures from the operating point, which the network works out for itself.
    origin, rest = (0, 0) if program == "network" else (problem.layout.origin, problem.u_op)
    (states - origin).astype(real).tofile(folder / "states")
    subprocess.run([folder / f"{program}.out", folder / "states", folder / "results", str(warm)], check=True)
    results = np.fromfile(folder / "results")
    each = results[1:].reshape(len(states), -1)
    errors = np.abs(each[:, 1:] + rest - htmpc.ExactMPC(problem)(states)) / (problem.u_max - problem.u_min)
    return float(results[0]), float(each[:, 0].max()), float(errors.max())


def kilobytes(program, folder):
    """Code and data of the whole test program, harness included."""
    text, data = subprocess.run(
        ["size", folder / f"{program}.out"], capture_output=True, text=True, check=True
    ).stdout.split()[6:8]
    return (int(text) + int(data)) / 1000


def main(names, folder):
    timings, qualities, networks = {}, {}, {}
    for name in names:
        networks[name] = network = htmpc.load_design(default_design(name)).network
        problem = network.problem
        htmpc.export(network, folder, "c")
        write_qp(problem, folder)
        loops = roll_out(problem, htmpc.ExactMPC(problem), fresh_states(problem, 40), 50)
        visited = loops.measured.swapaxes(0, 1)[~loops.diverged].reshape(-1, problem.vector_size)
        for label, flags in FLAGS.items():
            entries = contenders(problem, flags, folder)
            for kind, states in (("random states", fresh_states(problem, 2000)), ("closed loops", visited)):
                results = [race(*entry, states, problem, folder) for entry in entries.values()]
                timings.setdefault(f"{label}, {kind}", {})[name] = results
            sizes = [kilobytes(entry[0], folder) for entry in entries.values()]
            qualities[name] = [
                f"{found[2]:.1e}, {size:.0f} kB" for found, size in zip(timings[f"{label}, random states"][name], sizes)
            ]
    for title, by_name in timings.items():
        heading(f"{title}: mean / slowest, in ns", "problem", *entries, "better DAQP over network")
        for name, results in by_name.items():
            gains = (min(results[1][i], results[2][i]) / results[0][i] for i in (0, 1))
            row(
                name,
                *(f"{mean:,.0f} / {slowest:,.0f}" for mean, slowest, _ in results),
                " / ".join(f"{gain:.1f}" for gain in gains),
            )
    heading("Largest error on the random states, and program size at -O3", "problem", *entries)
    for name, cells in qualities.items():
        row(name, *cells)
    heading(
        "In Python, µs per input vector",
        "problem",
        "network, one",
        "true MPC, one",
        "network, batch",
        "true MPC, batch",
    )
    for name, network in networks.items():
        states, both = fresh_states(network.problem, 5000), (network, htmpc.ExactMPC(network.problem))
        single = [best_time(lambda c=c, s=states: [c(state) for state in s[:500]]) / 500 for c in both]
        row(name, *(1e6 * seconds for seconds in single + [best_time(lambda c=c, s=states: c(s)) / 5000 for c in both]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:] or htmpc.example_names(), Path(scratch))
