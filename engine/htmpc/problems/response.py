"""Where a problem's signals go in the unconstrained closed loop, from anywhere in the domain."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from htmpc.arrays import Array, magnitude, spectral_radius
from htmpc.problems.scales import FAR, Interval

if TYPE_CHECKING:
    from htmpc.problems.definition import Problem

_STEPS = 200
_IDLE = 1e-12
"""An input that is asked for less than this share of what moves the state is not used at all."""


class SignalRanges(NamedTuple):
    """`inputs` and `outputs` are what the rule on far limits goes by. Neither has a width of zero."""

    inputs: Interval
    outputs: Interval
    state_reach: Array


def signal_ranges(problem: Problem) -> SignalRanges:
    n, m, scaled = problem.n_states, problem.n_inputs, problem.regulator
    resting = np.clip(0, problem.u_min, problem.u_max)[: m * problem.uses_previous_input]
    starts = Interval(
        np.concatenate([problem.x_min, problem.r_min, resting]), np.concatenate([problem.x_max, problem.r_max, resting])
    )
    steady = starts.image(problem.steady_map.gain, problem.steady_map.offset)
    states = np.eye(n, len(scaled.A)) * problem.state_scale[:, None]
    moves = problem.riccati_steps[0][0] * scaled.input_scale[:, None]
    state_peak, move_peak, output_peak = np.split(
        _peak_departures(problem, starts, np.vstack([states, moves, problem.C @ states])), [n, n + m]
    )

    reach = move_peak + steady.width[n:] / 2
    # An input that the cost leaves idle can be called on by output limits, or when another one saturates.
    may_be_called = (reach <= _IDLE * scaled.input_scale) | (m > 1) | problem.output_limited.any()
    inputs = Interval.around(steady.middle[n:], np.maximum(reach, may_be_called * scaled.input_scale / problem.horizon))

    at_rest = Interval(steady.lower[:n], steady.upper[:n])
    outputs = (
        Interval.around((problem.x_min + problem.x_max) / 2, problem.state_width / 2).hull(at_rest).image(problem.C)
    )
    # A limit within twice the response's peak is in use, however narrow the domain.
    outputs = Interval.around(outputs.middle, np.maximum(outputs.width / 2, 2 * output_peak / FAR))
    return SignalRanges(inputs, outputs, np.maximum(problem.state_width / 2, state_peak))


def _peak_departures(problem: Problem, starts: Interval, rows: Array) -> Array:
    """The largest |rows @ s| along the loop. s is the regulator's state, and begins with u_prev at rest."""
    n, scaled = problem.n_states, problem.regulator
    embedding = np.eye(len(scaled.A), n) / problem.state_scale
    to_state = embedding @ (np.eye(n, problem.vector_size) - problem.steady_map.gain[:n])
    shift = -embedding @ problem.steady_map.offset[:n]
    closed_loop = scaled.A + scaled.B @ problem.riccati_steps[0][0]
    closed_loop = closed_loop / max(spectral_radius(closed_loop), 1)
    peak = np.zeros(len(rows))
    for _ in range(_STEPS):
        peak = np.maximum(peak, magnitude(*starts.image(rows @ to_state, rows @ shift)))
        rows = rows @ closed_loop
    return peak


def previous_input_range(problem: Problem, near: Interval, used: Interval) -> Interval:
    """The input bounds. For one that is missing or far, the range that the input `used` stands in."""
    lower = np.where(np.isfinite(near.lower), near.lower, np.minimum(used.lower, near.upper - used.width / 2))
    upper = np.where(np.isfinite(near.upper), near.upper, np.maximum(used.upper, near.lower + used.width / 2))
    # Certificates of format version 1 hold up to these ends only, so the domain must not grow beyond them.
    demand = _first_move_demand(problem)
    lowest = np.where(np.isinf(problem.u_min), np.minimum(problem.u_max, 0) - demand, problem.u_min)
    highest = np.where(np.isinf(problem.u_max), np.maximum(problem.u_min, 0) + demand, problem.u_max)
    return Interval(np.clip(lower, lowest, highest), np.clip(upper, lowest, highest))


def _first_move_demand(problem: Problem) -> Array:
    """A bound on the size of the unconstrained first move, with u_prev at rest."""
    n, scaled = problem.n_states, problem.regulator
    steady = np.abs(problem.steady_state_gain) @ magnitude(problem.r_min, problem.r_max)
    steady += np.abs(problem.steady_map.gain[:, :n]) @ problem.state_scale + np.abs(problem.steady_map.offset)
    demand = np.abs(problem.riccati_steps[0][0][:, :n]) @ (1 + steady[:n] / problem.state_scale)
    demand = demand * scaled.input_scale + steady[n:]
    demand = np.where(demand > _IDLE * scaled.input_scale, demand, scaled.input_scale)
    return np.maximum(demand, np.abs(np.clip(0, problem.u_min, problem.u_max)))
