"""Closed-loop simulation of any controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from htmpc.closed_loop.rollout import roll_out
from htmpc.common import defaults
from htmpc.common.arrays import Array, ControlLaw
from htmpc.common.limits import MAX_SIMULATION_STEPS, random_seed, whole_number
from htmpc.common.progress import Progress
from htmpc.errors import InputError
from htmpc.networks.layer import Layer
from htmpc.networks.network import Network
from htmpc.networks.output_stage import controller_network
from htmpc.problems import fields
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.qp.solver import ExactMPC

TRUE_MPC = "MPC"
Reference: TypeAlias = ArrayLike | Mapping[int, ArrayLike] | None


def clipped_lqr(problem: Problem) -> Network:
    """The infinite-horizon LQR, clipped to the input and rate limits."""
    qp = parametric_qp(problem.replace(P="riccati", horizon=1))
    m = problem.n_inputs
    return controller_network(problem, [], Layer.of({0: qp.gain[:m] * qp.scale[:m, None]}, (qp.offset * qp.scale)[:m]))


@dataclass(frozen=True)
class Run:
    """One closed loop. `time`, `x` and `y` have one more row than `u`, `reference` and `measured`.

    After a divergence the rows are NaN and the cost is infinite. `violation` is each output's largest
    excursion beyond its limits. `relative_cost`, which `compare` sets, is the cost over the true MPC's.
    """

    time: Array
    x: Array
    u: Array
    y: Array
    reference: Array
    measured: Array
    cost: float
    violation: Array
    diverged: bool
    left_domain_at: int | None
    relative_cost: float | None = None

    @property
    def left_domain(self) -> bool:
        return self.left_domain_at is not None


def simulate(
    problem: Problem,
    controller: ControlLaw,
    x0: ArrayLike,
    steps: int = defaults.SIMULATION_STEPS,
    *,
    reference: Reference = None,
    u_prev: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    disturbance: ArrayLike = 0.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> Run:
    """Run `controller` on the plant from the state `x0`, which may also be a whole input vector.

    `reference` is one vector, one row per step, or a mapping from a step to the value from then on.
    `noise` and `disturbance` are the amplitudes, per state, of uniform noise on the measurement and on
    the next state. Either may instead be the values themselves, one row per step.
    """
    steps = whole_number("steps", steps, 1, MAX_SIMULATION_STEPS)
    own = getattr(controller, "problem", None)
    if own is not None and (own.vector_size, own.n_inputs) != (problem.vector_size, problem.n_inputs):
        raise InputError(f"The controller was made for {own.name!r}, whose sizes differ from this problem's.")
    start = start_vector(problem, x0, u_prev)
    references = _reference_rows(problem, reference, problem.layout.part(start, "r"), steps)
    random = np.random.default_rng(random_seed(seed))
    loop = roll_out(
        problem,
        controller,
        start[None],
        steps,
        reference=references[:, None],
        noise=_random_rows("noise", noise, steps, problem.n_states, random),
        disturbance=_random_rows("disturbance", disturbance, steps, problem.n_states, random),
        progress=progress,
    )
    x, measured = loop.x[:, 0], loop.measured[:, 0]
    true_vectors = measured.copy()
    problem.layout.part(true_vectors, "x")[:] = x[:-1]
    outside = ~problem.contains(true_vectors)
    return Run(
        time=np.arange(steps + 1) * problem.sample_time,
        x=x,
        u=loop.u[:, 0],
        y=x @ problem.C.T,
        reference=references,
        measured=measured,
        cost=float(loop.cost[0]),
        violation=np.fmax.reduce(loop.violation[:, 0], axis=0, initial=0.0),
        diverged=bool(loop.diverged[0]),
        left_domain_at=int(outside.argmax()) if outside.any() else None,
    )


def compare(
    problem: Problem,
    controllers: Mapping[str, ControlLaw],
    x0: ArrayLike,
    steps: int = defaults.SIMULATION_STEPS,
    *,
    reference: Reference = None,
    u_prev: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    disturbance: ArrayLike = 0.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> dict[str, Run]:
    """`simulate` the true MPC, under the name "MPC", and each controller with the same random numbers."""
    if TRUE_MPC in controllers:
        raise InputError(f"The name {TRUE_MPC!r} is taken by the true MPC.")
    everyone: dict[str, ControlLaw] = {TRUE_MPC: ExactMPC(problem), **controllers}
    scenario = partial(simulate, reference=reference, u_prev=u_prev, noise=noise, disturbance=disturbance, seed=seed)
    runs = {name: scenario(problem, one, x0, steps, progress=progress) for name, one in everyone.items()}
    best = runs[TRUE_MPC]
    if best.diverged or best.cost == 0:
        return runs
    return {name: replace(run, relative_cost=run.cost / best.cost) for name, run in runs.items()}


def example_start(problem: Problem) -> Array:
    """A state well out in the domain from which the true MPC does not run away, nor if possible leave it."""
    return calm_start(problem, ExactMPC(problem))


def calm_start(problem: Problem, controller: ControlLaw) -> Array:
    """The same for any controller. It tries states ever nearer the set point, on the way from a corner."""
    starts = np.tile(np.clip(problem.set_point(), problem.domain_min, problem.domain_max), (4, 1))
    states = problem.layout.part(starts, "x")
    corner = np.where(np.arange(problem.n_states) % 3 != 2, problem.x_max, problem.x_min)
    states += np.outer([0.6, 0.45, 0.3, 0.05], corner - states[0])
    loops = roll_out(problem, controller, starts, 60)
    calm = loops.distance[-1] < loops.distance[0]
    inside = np.array(problem.contains(loops.measured).all(axis=0))
    # The last start is too near the set point to be preferred for staying inside.
    inside[-1] = False
    good = np.flatnonzero(calm & inside if (calm & inside).any() else calm)
    return states[good[0] if len(good) else -1]


def start_vector(problem: Problem, x0: ArrayLike, u_prev: ArrayLike | None = None) -> Array:
    """Complete a state to an input vector. r and u_prev default to the values in range nearest zero."""
    given, start = fields.numbers("x0", x0).ravel(), problem.layout.nominal.copy()
    if len(given) == problem.vector_size:
        start[:] = given
    elif len(given) == problem.n_states:
        problem.layout.part(start, "x")[:] = given
    else:
        needed = f"{problem.n_states}: {', '.join(problem.states)}"
        raise InputError(f"The start has {len(given)} entries but needs {needed}.", "x0")
    if u_prev is not None and problem.uses_previous_input:
        problem.layout.part(start, "u_prev")[:] = fields.vector("u_prev", u_prev, problem.n_inputs, "input")
    return start


def _reference_rows(problem: Problem, reference: Reference, first: Array, steps: int) -> Array:
    rows = np.tile(first, (steps, 1))
    if reference is None:
        return rows
    if not problem.tracked:
        raise InputError("This problem tracks no output, so it takes no reference.", "reference")
    if not isinstance(reference, Mapping):
        values = fields.numbers("reference", reference)
        if values.shape == rows.shape or (problem.n_references == 1 and values.shape == (steps,)):
            return values.reshape(rows.shape)
        reference = {0: values}
    for step in sorted(reference):
        begin = whole_number("The step of a reference change", step, 0, MAX_SIMULATION_STEPS)
        rows[begin:] = fields.vector("reference", reference[step], problem.n_references, "tracked output")
    return rows


def _random_rows(field: str, value: ArrayLike, steps: int, n: int, random: np.random.Generator) -> Array | None:
    given = fields.numbers(field, value)
    if given.shape == (steps, n):
        return given[:, None]
    amplitude = fields.vector(field, given, n, "state")
    if (amplitude < 0).any():
        raise InputError(f"{field} is an amplitude, and cannot be negative.", field)
    unit = random.uniform(-1, 1, (steps, 1, n))
    return unit * amplitude if amplitude.any() else None
