"""What measurement noise can do to the inputs, proved, and to the states, sampled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from htmpc.certificates.lipschitz import local_slopes
from htmpc.certificates.slope_bounds import bound_for_slopes, fast_lipschitz_bound
from htmpc.closed_loop.rollout import roll_out
from htmpc.closed_loop.simulation import Run
from htmpc.common.arrays import Array
from htmpc.common.limits import positive_number, random_seed, whole_number
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.errors import InputError
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem


@dataclass(frozen=True)
class NoiseBands:
    """For a measurement error of 2-norm at most `epsilon`. Arrays have time first, and then the run.

    Proved: at each state of the noise-free run, the move lies from `input_lower` to `input_upper`, which
    is +-`local_bound` * epsilon within the bounds. `noisy_inputs` are sampled moves at those same states.

    Sampled: with the noise in the loop the states drift too, and the moves can then leave that band.
    `loop_states` and `loop_inputs` are such runs, and `state_lower` and `state_upper` their envelope.
    """

    epsilon: float
    lipschitz: float
    local_bound: Array
    input_lower: Array
    input_upper: Array
    noisy_inputs: Array
    loop_states: Array
    loop_inputs: Array
    state_lower: Array
    state_upper: Array


def default_epsilon(problem: Problem) -> float:
    """One percent of the domain's width in its narrowest state. A state with one value is left out."""
    return 0.01 * float(problem.state_width[problem.x_min < problem.x_max].min())


def noise_bands(
    network: Network,
    run: Run,
    epsilon: float,
    *,
    lipschitz: float | None = None,
    local: bool = True,
    runs: int = 20,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> NoiseBands:
    """Bands around `run`, a noise-free simulation of `network`.

    `lipschitz` must be a proved bound over all inputs, and is by default the fast one.
    Without `local` the band is that bound times epsilon throughout, which is quick. So it is for the
    steps that are left after `time_limit` seconds.
    """
    problem = network.problem_or_error("simulated with noise")
    epsilon = positive_number("epsilon", epsilon, or_zero=True)
    runs, progress = whole_number("runs", runs, 1, 10_000), progress or Progress()
    given = None if lipschitz is None else positive_number("lipschitz", lipschitz, or_zero=True)
    bound = fast_lipschitz_bound(network) if given is None else given
    steps = int(np.isfinite(run.u).all(axis=1).sum())
    vectors = run.measured[:steps]
    if steps == 0 or vectors.shape[1] != network.input_size:
        raise InputError("run must be a simulation of this network.", "run")
    bounds, known = np.full(steps, bound), dict[bytes, float]()
    limit = TimeLimit.given(time_limit, progress)
    for step in range(steps if local else 0):
        progress.check()
        if limit.left == 0:
            break
        slopes = local_slopes(network, vectors[step], epsilon)
        # A loop that has settled meets the same slopes at every step.
        if (key := np.hstack(slopes).tobytes()) not in known:
            known[key] = min(bound, bound_for_slopes(network, slopes))
        bounds[step] = known[key]
    moves, reach = network(vectors), bounds[:, None] * epsilon
    lower, upper = network.layers[-1].lower, network.layers[-1].upper

    # Errors on the sphere are the largest allowed, and so the most telling.
    noise = np.random.default_rng(random_seed(seed)).normal(size=(steps, runs, problem.n_states))
    noise *= epsilon / np.linalg.norm(noise, axis=2, keepdims=True)
    disturbed = np.repeat(vectors[:, None], runs, axis=1)
    problem.layout.part(disturbed, "x")[:] += noise
    noisy = network(disturbed.reshape(steps * runs, -1)).reshape(steps, runs, -1)
    reference = np.repeat(run.reference[:steps, None], runs, axis=1)
    loops = roll_out(problem, network, np.tile(vectors[0], (runs, 1)), steps, reference=reference, noise=noise)
    band = np.maximum(moves - reach, lower), np.minimum(moves + reach, upper)
    envelope = loops.x.min(axis=1), loops.x.max(axis=1)
    return NoiseBands(epsilon, bound, bounds, *band, noisy, loops.x, loops.u, *envelope)
