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
    """The infinite-horizon LQR, clipped to the input and rate limits.

    Parameters
    ----------
    problem : Problem
        The MPC problem.

    Returns
    -------
    Network
        A controller to compare with. It ignores output limits.

    Raises
    ------
    InputError
        If the Riccati equation has no accurate solution.
    """
    qp = parametric_qp(problem.replace(P="riccati", horizon=1))
    m = problem.n_inputs
    return controller_network(problem, [], Layer.of({0: qp.gain[:m] * qp.scale[:m, None]}, (qp.offset * qp.scale)[:m]))


@dataclass(frozen=True)
class Run:
    """One closed loop, in the problem's units. If it was stopped for running away, its later rows are NaN.

    Attributes
    ----------
    time : ndarray, shape (steps + 1,)
        In the unit of the sample time.
    x, y : ndarray, shapes (steps + 1, n_states) and (steps + 1, n_outputs)
        The true states and outputs, from the start on.
    u : ndarray, shape (steps, n_inputs)
        The moves.
    reference : ndarray, shape (steps, n_references)
        The reference at each move.
    measured : ndarray, shape (steps, vector_size)
        The input vectors that the controller saw, noise included.
    cost : float
        The problem's stage costs, added up. It is infinite if the loop was stopped.
    violation : ndarray, shape (n_outputs,)
        Each output's largest excursion beyond its limits.
    diverged : bool
        Whether the loop was stopped, or ended far outside the domain and still moving away.
    left_domain_at : int or None
        The first step at which the true input vector is outside the domain.
    relative_cost : float or None
        The cost over the true MPC's. `compare` sets it, unless the true MPC diverges or costs nothing.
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
        """Whether the loop was ever outside the domain, where no error was measured."""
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
    """Run one controller on the plant.

    Parameters
    ----------
    problem : Problem
        Gives the plant and the cost.
    controller : callable
        Maps input vectors of shape (count, vector_size) to first moves of shape (count, n_inputs), as `Network`,
        `ExactMPC`, `GradientMPC` and `ExplicitLaw` do.
    x0 : array_like, shape (n_states,) or (vector_size,)
        The first state, or a whole input vector.
    steps : int, default 100
        The number of moves.
    reference : array_like or mapping, optional
        One value of shape (n_references,), one for each step of shape (steps, n_references), or a mapping from a step
        to the value from then on. The default is the one in `x0`, or else the one in range nearest zero.
    u_prev : array_like, shape (n_inputs,), optional
        The input before the first move. Its default is found in the same way.
    noise, disturbance : float or array_like, shape (n_states,) or (steps, n_states), default 0
        The amplitude of uniform noise on the measured state, and on the next state, in the states' units. With a row
        for each step, they are the values themselves.
    seed : int, default 0
        Of the random numbers, from 0 to 2**32 - 1.
    progress : Progress, optional
        Can cancel the work.

    Returns
    -------
    Run
        The curves and their cost.

    Raises
    ------
    InputError
        If an argument has the wrong size, or the controller was made for a problem of other sizes.
    Cancelled
        If `progress` is cancelled.

    Examples
    --------
    >>> import htmpc
    >>> problem = htmpc.load_problem("masses2")
    >>> run = htmpc.simulate(problem, htmpc.ExactMPC(problem), x0=[2, 1, -1, 0], steps=200)
    >>> run.x.shape, run.u.shape, bool(abs(run.x[-1]).max() < 1e-3)
    ((201, 4), (200, 2), True)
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
    """`simulate` the true MPC and other controllers, with the same start and the same random numbers.

    Parameters
    ----------
    problem : Problem
        Gives the plant and the cost.
    controllers : mapping of str to callable
        The controllers, by name.
    x0, steps, reference, u_prev, noise, disturbance, seed, progress
        As for `simulate`.

    Returns
    -------
    dict of str to Run
        First the true MPC, as "MPC", and then each controller, with `relative_cost` set.

    Raises
    ------
    InputError
        If a controller is called "MPC", and as for `simulate`.
    Cancelled
        If `progress` is cancelled.

    Examples
    --------
    >>> import htmpc
    >>> problem = htmpc.load_problem("double-integrator")
    >>> runs = htmpc.compare(problem, {"LQR": htmpc.clipped_lqr(problem)}, htmpc.example_start(problem))
    >>> list(runs), runs["MPC"].relative_cost
    (['MPC', 'LQR'], 1.0)
    """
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
    """A start for a first simulation.

    Parameters
    ----------
    problem : Problem
        The MPC problem.

    Returns
    -------
    ndarray, shape (n_states,)
        A state well out in the domain from which the true MPC does not run away, nor if possible leave it. If none of
        those tried will do, it is a state near the set point.
    """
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
