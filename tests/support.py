"""Problems, networks and independent answers that several test files share."""

import os
import shutil
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import clarabel
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import htmpc
from htmpc.certificates.error_proof import ErrorProof

ROOT = Path(__file__).parents[1]
UNFOLDED = ("u-htnn", "s-u-htnn", "ss-u-htnn")
LEARNED = ("htnn", *UNFOLDED, "anchored")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wdouble-promotion", "-Wshadow"]
SMALL = htmpc.Recipe(trajectories=20, steps=20, fill=3000)

example = cache(htmpc.load_problem)


@cache
def awkward(name):
    """One of the small problems that each stand for a kind of trouble."""
    return htmpc.load_problem(ROOT / "tests" / "fixtures" / "problems" / f"{name}.toml")


def linear_law(problem, gain, bias=0.0):
    """The law u = gain @ p + bias, within the input and rate limits."""
    from htmpc.networks.lowering import controller_network

    return controller_network(problem, [], htmpc.Layer.of({0: np.atleast_2d(np.asarray(gain, dtype=float))}, bias))


def tool(name):
    """A program that CI must have. Elsewhere its tests skip."""
    path = shutil.which(name)
    if path is None:
        assert not os.environ.get("CI"), f"{name} must be installed in CI"
        pytest.skip(f"{name} is not installed")
    return path


def octave(code, folder):
    command = [tool("octave-cli"), "--norc", "--quiet", "--no-history", "--eval", code]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


def uniform(problem, count, seed=0, stretch=1.0):
    random = np.random.default_rng(seed)
    return stretch * random.uniform(problem.domain_min, problem.domain_max, (count, problem.vector_size))


def errors(controller, problem, points):
    gaps = np.abs(controller(points) - htmpc.solve(problem, points).first_move)
    return (gaps / (problem.u_max - problem.u_min)).max(axis=1)


@cache
def small_data(problem):
    return htmpc.generate_data(problem, SMALL)


def model_of(problem, architecture, layers=4, width=6, **settings):
    from htmpc.assessment.criteria import Goal
    from htmpc.training.architectures.base import ModelSpec
    from htmpc.training.architectures.registry import model_class
    from htmpc.training.setup import TrainingSetup

    size, setup = (layers, max(width, problem.n_inputs)), TrainingSetup.of(small_data(problem), Goal(), 0)
    others = htmpc.TrainingSettings(**settings), setup, np.random.default_rng(0), htmpc.Progress()
    return model_class(architecture)(ModelSpec(problem, *size, *others))


def shaken(model, size=0.1, seed=0):
    """The model with random weights."""
    import torch

    random = np.random.default_rng(seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += model.tensor(size * random.normal(size=parameter.shape))
    return model


def anchored_weights(problem, layers, width, form, shake=0.05):
    """ADMM with random changes where training makes them."""
    from htmpc.training.anchoring import Anchor, rows_in_time_order
    from htmpc.training.steps import Step

    weights = Anchor(problem, rows_in_time_order(problem)[:width]).admm(layers - 1, np.array([1.0, 1.5, 0.0]), form)
    random, steps = np.random.default_rng(0), []
    for matrix, gains in weights.steps:
        if gains is None or not weights.shared:
            matrix = matrix + shake * random.normal(size=matrix.shape)
        steps.append(Step(matrix, None if gains is None else gains + shake * random.normal(size=gains.shape)))
    return replace(weights, steps=tuple(steps))


def min_max_fit(problem, seed=0, count=1500):
    """A min-max network that is within 2% of the true MPC at some states."""
    from htmpc.assessment.worst_case import WorstCaseSearch
    from htmpc.min_max.fit import MinMaxFit
    from htmpc.networks.lowering import min_max_controller

    random, scale = np.random.default_rng(seed), small_data(problem).error_scale
    fit = MinMaxFit(problem, 0.02 * scale, random)
    fit.add(WorstCaseSearch(problem, scale, random).fresh(fit.law, count, htmpc.Progress()))
    fit.repair(htmpc.Progress())
    return min_max_controller(fit.law)


@cache
def gated_weights(problem, seed=0, layers=3, width=7, rows=12):
    """Random in every part, the soft rows and the biases too."""
    from htmpc.assessment.labels import Labelled
    from htmpc.training.gated.front import front_of
    from htmpc.training.gated.weights import GatedWeights

    data, random = small_data(problem), np.random.default_rng(seed)
    front = front_of(problem, Labelled(data.vectors, data.moves)).first(rows)
    after = width + len(front.directions) + 1
    shapes = (width, len(front.rows) + after - width), (layers - 1, width, 4 + after), (problem.n_inputs, 4 + after)
    parts = [0.4 * random.normal(size=shape) for shape in (*shapes, (layers, 4, after))]
    return GatedWeights(front, *parts, np.array([[-1, -np.inf, -0.5, 0], [1, 0.3, np.inf, 0.2]]))


def network_of(problem, architecture, seed=0):
    """A network with random weights, or the exact or a min-max one. "lean" and "shared" are anchored ones."""
    if architecture in ("lean", "shared"):
        from htmpc.training.lowering import anchored_network

        return anchored_network(
            problem, anchored_weights(problem, 5 if architecture == "lean" else 19, 10, architecture)
        )
    if architecture == "gated":
        from htmpc.training.gated.weights import gated_network

        return gated_network(problem, gated_weights(problem, seed))
    if architecture == "min-max":
        return min_max_fit(problem, seed)
    if architecture == "exact":
        from htmpc.exact.compiler import exact_network

        return exact_network(problem, htmpc.Budget(), htmpc.Progress())[0]
    return shaken(model_of(problem, architecture), seed=seed).lower()


@cache
def result_of(problem, architecture, steps=200, **options):
    settings = htmpc.TrainingSettings(max_steps=steps)
    return htmpc.train(small_data(problem), architecture, settings=settings, **options)


def verdicts(result):
    return {check.name: (check.status, check.text) for check in result.review.checks}


def random_problem(seed, *, tracking=False, rates=False, limits=False, horizon=None):
    random = np.random.default_rng(seed)
    n, m = int(random.integers(2, 5)), int(random.integers(1, 3))
    A = random.normal(size=(n, n))
    A *= random.uniform(0.6, 1.15) / np.abs(np.linalg.eigvals(A)).max()
    root = random.normal(size=(n, n))
    extra = {"C": random.normal(size=(2, n)), "outputs": ["a", "b"]}
    if tracking:
        extra |= {"tracked": ["a"], "r_min": -0.5, "r_max": 0.5}
    if rates:
        extra |= {"R_rate": random.uniform(0.1, 1, m), "du_min": -random.uniform(0.2, 1, m), "du_max": 0.4}
    if limits:
        extra |= {"y_min": [-1, -np.inf], "y_max": [1.5, 0.7], "y_penalty": random.uniform(1, 50)}
    return htmpc.Problem(
        A,
        random.normal(size=(n, m)),
        root @ root.T,
        random.uniform(0.1, 1, m),
        horizon or int(random.integers(2, 7)),
        u_min=-random.uniform(0.3, 1, m),
        u_max=random.uniform(0.3, 1, m),
        x_min=-2,
        x_max=2,
        **extra,
    )


def with_states_as_variables(problem, vector):
    """The moves from a second formulation, solved by Clarabel.

    It takes nothing that the engine computed but the sampled plant, and P where that is not the Riccati solution.
    """
    A, B, n, m, N = problem.Ad, problem.Bd, problem.n_states, problem.n_inputs, problem.horizon
    x0, r, previous = problem.split(np.asarray(vector, dtype=float))
    steady = np.zeros(n + m)
    if problem.tracked:
        held = np.block([[A - np.eye(n), B], [problem.C[list(problem.tracked_rows)], np.zeros((len(r), m))]])
        system = np.block(
            [[scipy.linalg.block_diag(np.zeros((n, n)), problem.R), held.T], [held, np.zeros((len(held),) * 2)]]
        )
        steady = np.linalg.solve(system, np.concatenate([np.zeros(2 * n + m), r]))[: n + m]
    P = scipy.linalg.block_diag(problem.P, np.zeros((m, m)))[: n + m, : n + m]
    if problem.to_dict()["P"] == "riccati":
        rate = problem.R_rate
        augmented = scipy.linalg.block_diag(A, np.zeros((m, m))), np.vstack([B, np.eye(m)])
        cross = np.vstack([np.zeros((n, m)), -rate])
        P = scipy.linalg.solve_discrete_are(
            *augmented, scipy.linalg.block_diag(problem.Q, rate), problem.R + rate, s=cross
        )

    # Each signal is an affine map of the variables: [x_1..x_N, u_0..u_(N-1), slacks, 1].
    ny = len(problem.C)
    basis = np.eye(N * (n + m + ny) + 1)
    one = basis[-1]
    x = [np.outer(x0, one), *basis[: N * n].reshape(N, n, -1)]
    u = [*basis[N * n : N * (n + m)].reshape(N, m, -1), np.outer(previous if len(previous) else np.zeros(m), one)]
    slack = basis[N * (n + m) : -1].reshape(N, ny, -1)
    x_s, u_s = np.outer(steady[:n], one), np.outer(steady[n:], one)
    terms = [(np.vstack([x[N] - x_s, u[N - 1] - u_s]), P)]
    equal, below = [], []
    for t in range(N):
        terms += [(x[t] - x_s, problem.Q), (u[t] - u_s, problem.R), (u[t] - u[t - 1], problem.R_rate)]
        terms.append((slack[t], np.diag(problem.y_penalty)))
        equal.append(A @ x[t] + B @ u[t] - x[t + 1])
        for signal, low, high in (
            (u[t], problem.u_min, problem.u_max),
            (u[t] - u[t - 1], problem.du_min, problem.du_max),
            (problem.C @ x[t + 1] + slack[t], problem.y_min, problem.y_max),
        ):
            below += [signal[i] - high[i] * one for i in np.flatnonzero(np.isfinite(high))]
            below += [low[i] * one - signal[i] for i in np.flatnonzero(np.isfinite(low))]
    cost, rows = sum(signal.T @ weight @ signal for signal, weight in terms), np.vstack(equal + below)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-13, 1e-13, 1e-13
    cones = [clarabel.ZeroConeT(N * n), clarabel.NonnegativeConeT(len(below))]
    hessian, constraints = scipy.sparse.csc_matrix(np.triu(cost[:-1, :-1])), scipy.sparse.csc_matrix(rows[:, :-1])
    found = clarabel.DefaultSolver(hessian, cost[:-1, -1], constraints, -rows[:, -1], cones, settings).solve()
    assert "Solved" in str(found.status)
    return np.array(found.x)[N * n : N * (n + m)].reshape(N, m)


EVERY_KEY = htmpc.Problem(
    A=[[-0.5, 1], [-0.3, -0.8]],
    B=[[0.2, 0], [1, -0.6]],
    C=[[1, 0], [0.5, 1]],
    D=[[0, 0], [0.3, 0.2]],
    E=[[0.4], [0]],
    F=[[0.1], [0]],
    continuous=True,
    sample_time=0.5,
    time_unit="min",
    input_delay=[1.2, 0],
    x_op=[20, -5],
    u_op=[7, 30],
    d_op=[3],
    y_op=[100, 1],
    Q_y=[4, 0.1],
    R=0.3,
    R_rate=0.2,
    horizon=8,
    control_horizon=[1, 2, 5],
    u_min=[6, 29],
    u_max=[8.5, 31],
    x_min=[18, -7],
    x_max=[22, -3],
    tracked=["y1"],
    r_min=99.5,
    r_max=100.6,
    preview=2,
    disturbances=["load"],
    d_min=2.6,
    d_max=3.3,
    state_units=["m", "m/s"],
    input_units=["V", "K"],
    output_units=["mm", ""],
    disturbance_units="kg",
)
"""Its QP has input bounds only. `EVERY_LIMIT` has the others too."""
EVERY_LIMIT = EVERY_KEY.replace(du_min=-0.8, du_max=0.7, y_max=[np.inf, 2])

WITH_SENSORS = EVERY_LIMIT.replace(
    C=[[1, 0], [0.5, 1], [0.2, 1]],
    D=[[0, 0], [0.3, 0.2], [0, 0]],
    F=[[0.1], [0], [0]],
    y_op=[100, 1, -40],
    y_max=[np.inf, 2, np.inf],
    Q_y=[4, 0.1, 0],
    output_units=["mm", "", "m/s"],
    measured_outputs=["y3", "y1"],
    measured_disturbances=["load"],
)
"""Every key, with an estimator that adds two loads."""

ODD_BOUNDS = {
    "asymmetric": ([-0.3, -2], [1.7, 0.1]),
    "one-sided": ([-0.5, -np.inf], [np.inf, 0.5]),
    "infinite": (-np.inf, np.inf),
    "equal": ([-1, 0.25], [1, 0.25]),
    "without zero": ([0.2, -1], [1.1, -0.3]),
    "at zero": (0, 1),
}


def odd_bounds(name):
    return example("masses2").replace(u_min=ODD_BOUNDS[name][0], u_max=ODD_BOUNDS[name][1], P="stage")


def hostile_names(problem):
    nasty = "'); system('touch pwned'); % */ \\\n#endif\n</script><b>&\"\u00e9\u4e2d ??/"
    names = {key: [f"{nasty}{key}{i}" for i in range(len(getattr(problem, key)))] for key in ("states", "inputs")}
    return problem.replace(name=nasty, state_units=nasty, input_units=nasty, time_unit=nasty, **names)


def from_matlab(name):
    """Files that MATLAB itself wrote carry no licence, so they are kept in a folder beside the checkout."""
    found = list(ROOT.parent.glob(f"*/matlab-files/{name}.mat"))
    return found[0] if found else pytest.skip("the files written by MATLAB are not there")


def error_bounds(network, scale, found=0.0):
    """Every bound over the whole domain that the proof goes through, and the proof."""
    proof = ErrorProof(network, network.problem, np.array(scale, dtype=float), found)
    steps = proof.bounds(np.random.default_rng(0), htmpc.Progress())
    return [step.upper for step in steps if step.share is None], proof
