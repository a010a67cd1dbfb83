"""Closed-loop simulation of any controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from htmpc.arrays import Array, Controller, Mask, quadratic
from htmpc.errors import InputError
from htmpc.limits import MAX_SIMULATION_STEPS, random_seed, whole_number
from htmpc.networks.model import Layer, Network
from htmpc.networks.output_stage import controller_network
from htmpc.problems import fields
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.parametric import parametric_qp
from htmpc.qp.solver import ExactMPC

TRUE_MPC = "MPC"
_RUNAWAY = 1e4
_GROWTH = 10.0


def clipped_lqr(problem: Problem) -> Network:
    """The infinite-horizon LQR, clipped to the input and rate limits."""
    qp = parametric_qp(problem.replace(P="riccati", horizon=1))
    m = problem.n_inputs
    return controller_network(problem, [], Layer.of({0: qp.gain[:m] * qp.scale[:m, None]}))


@dataclass(frozen=True)
class Rollout:
    """Many closed loops at once, with time as the first axis. A loop that has stopped holds NaN."""

    problem: Problem
    x: Array
    u: Array
    reference: Array
    measured: Array
    """The input vectors that the controller saw."""
    first_previous: Array

    @property
    def violation(self) -> Array:
        """How far each output is outside its limits, at steps 1 and later."""
        y = self.x[1:] @ self.problem.C.T
        return np.maximum(np.maximum(self.problem.y_min - y, y - self.problem.y_max), 0)

    @property
    def cost(self) -> Array:
        """The sum of the stage costs. It is infinite for a loop that stopped."""
        problem = self.problem
        x_s, u_s = problem.steady_state(self.reference)
        change = np.diff(self.u, axis=0, prepend=self.first_previous[None])
        stage = quadratic(self.x[:-1] - x_s, problem.Q) + quadratic(self.u - u_s, problem.R)
        stage += quadratic(change, problem.R_rate) + self.violation**2 @ problem.y_penalty
        return np.where(np.isnan(self.x[-1, :, 0]), np.inf, stage.sum(axis=0) / 2)

    @property
    def distance(self) -> Array:
        """From the current steady state, in the largest state as a fraction of the domain's size."""
        x_s = self.problem.steady_state(np.concatenate([self.reference, self.reference[-1:]]))[0]
        return np.abs((self.x - x_s) / self.problem.state_scale).max(axis=-1)

    @property
    def diverged(self) -> Mask:
        """Stopped, or ended far outside the domain and still moving away."""
        distance = self.distance
        late = distance[-max(len(distance) // 4, 2) :]
        running_away = (distance[-1] > _GROWTH * np.maximum(distance[0], 1)) & (distance[-1] >= late.max(axis=0))
        return np.isnan(distance[-1]) | running_away


def roll_out(
    problem: Problem,
    controller: Controller,
    starts: Array,
    steps: int,
    *,
    reference: Array | None = None,
    noise: Array | None = None,
    disturbance: Array | None = None,
    progress: Progress | None = None,
) -> Rollout:
    """Simulate from the input vectors `starts`. The optional arrays are [step, loop, signal]."""
    n, count = problem.n_states, len(starts)
    state, first_reference, previous = problem.split(starts)
    if reference is None:
        reference = np.broadcast_to(first_reference, (steps, *first_reference.shape))
    x, u = np.full((steps + 1, count, n), np.nan), np.full((steps, count, problem.n_inputs), np.nan)
    measured = np.full((steps, count, problem.vector_size), np.nan)
    seen_x, seen_r, seen_previous = problem.split(measured)
    seen_r[:] = reference
    first_previous = previous if problem.uses_previous_input else np.zeros((count, problem.n_inputs))
    x[0], previous = state, first_previous
    far = _RUNAWAY * np.maximum(problem.state_scale, np.abs(state / problem.state_scale).max() * problem.state_scale)
    A, B = problem.Ad.T, problem.Bd.T
    alive: slice | Mask = slice(None)
    for t in range(steps):
        if progress is not None:
            progress.check()
        seen_x[t] = x[t] if noise is None else x[t] + noise[t]
        if problem.uses_previous_input:
            seen_previous[t] = previous
        u[t, alive] = controller(measured[t, alive])
        previous = u[t]
        x[t + 1] = x[t] @ A + previous @ B
        if disturbance is not None:
            x[t + 1] += disturbance[t]
        inside = np.abs(x[t + 1]) <= far
        if not inside.all():
            alive = inside.all(axis=1)
            x[t + 1, ~alive] = np.nan
            if not alive.any():
                break
    return Rollout(problem, x, u, reference, measured, first_previous)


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
    controller: Controller,
    x0: ArrayLike,
    steps: int = 100,
    *,
    reference: ArrayLike | Mapping[int, ArrayLike] | None = None,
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
    references = _reference_rows(problem, reference, problem.split(start)[1], steps)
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
    outside = ~problem.contains(np.hstack([x[:-1], measured[:, problem.n_states :]]))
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
    controllers: Mapping[str, Controller],
    x0: ArrayLike,
    steps: int = 100,
    *,
    reference: ArrayLike | Mapping[int, ArrayLike] | None = None,
    u_prev: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    disturbance: ArrayLike = 0.0,
    seed: int = 0,
    progress: Progress | None = None,
) -> dict[str, Run]:
    """`simulate` the true MPC, under the name "MPC", and each controller with the same random numbers."""
    if TRUE_MPC in controllers:
        raise InputError(f"The name {TRUE_MPC!r} is taken by the true MPC.")
    everyone: dict[str, Controller] = {TRUE_MPC: ExactMPC(problem), **controllers}
    runs = {
        name: simulate(
            problem,
            controller,
            x0,
            steps,
            reference=reference,
            u_prev=u_prev,
            noise=noise,
            disturbance=disturbance,
            seed=seed,
            progress=progress,
        )
        for name, controller in everyone.items()
    }
    best = runs[TRUE_MPC]
    if best.diverged or best.cost == 0:
        return runs
    return {name: replace(run, relative_cost=run.cost / best.cost) for name, run in runs.items()}


def example_start(problem: Problem) -> Array:
    """A state well out in the domain from which the true MPC does not run away, nor if possible leave it."""
    rest = problem.set_point()
    corner = np.where(np.arange(problem.vector_size) % 3 != 2, problem.domain_max, problem.domain_min)
    starts = np.tile(np.clip(rest, problem.domain_min, problem.domain_max), (4, 1))
    n = problem.n_states
    starts[:, :n] += np.outer([0.6, 0.45, 0.3, 0.05], (corner - starts[0])[:n])
    loops = roll_out(problem, ExactMPC(problem), starts, 60)
    calm = loops.distance[-1] < loops.distance[0]
    inside = problem.contains(loops.measured).all(axis=0) & (np.arange(len(starts)) < 3)
    good = np.flatnonzero(calm & inside if (calm & inside).any() else calm)
    return starts[good[0] if len(good) else -1, :n]


def start_vector(problem: Problem, x0: ArrayLike, u_prev: ArrayLike | None = None) -> Array:
    """Complete a state to an input vector. r and u_prev default to the values in range nearest zero."""
    given = fields.numbers("x0", x0).ravel()
    start = np.clip(0, problem.domain_min, problem.domain_max)
    if len(given) not in (problem.n_states, problem.vector_size):
        raise InputError(
            f"The start has {len(given)} entries but needs {problem.n_states}: {', '.join(problem.states)}.", "x0"
        )
    start[: len(given)] = given
    if u_prev is not None and problem.uses_previous_input:
        problem.split(start)[2][:] = fields.vector("u_prev", u_prev, problem.n_inputs, "input")
    return start


def _reference_rows(
    problem: Problem, reference: ArrayLike | Mapping[int, ArrayLike] | None, first: Array, steps: int
) -> Array:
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
