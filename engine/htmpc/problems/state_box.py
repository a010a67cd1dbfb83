"""A box of states for a problem that gives none. It sizes the states, and so the default penalties and noise."""

import numpy as np

from htmpc.common.arrays import Array, Interval, spectral_radius
from htmpc.common.tolerances import ON_THE_UNIT_CIRCLE, ROUNDING

_STEPS, _DOUBLINGS = 100, 12
"""A response is looked at in each of its first steps, and then after ever twice as many."""
_MARGIN = 1.2
_UNMOVED = 1e-12
"""Of the state that moves furthest."""


def open_loop_sizes(A: Array, effects: Array, steps: int) -> Array:
    """How far steps of the columns of `effects` take each state of a discrete plant, as if it were stable."""
    A, x, peak = A / max(spectral_radius(A), 1), np.zeros_like(effects), np.zeros(len(A))
    for _ in range(max(steps, len(A))):
        x = A @ x + effects
        peak = np.maximum(peak, np.abs(x).sum(axis=1))
    return np.where(peak > _UNMOVED * peak.max(), peak, 1.0)


def after_steps(step: Array, loop: list[int], ranges: Interval, steps: int, fallback: Array) -> Interval:
    """Where the first entries of q go, if q+ = step @ q rests and then its held entries step within their `ranges`.

    `loop` are the entries that the closed loop changes. If that is not stable, it is followed for `steps` alone.
    """
    held = [place for place in range(len(step)) if place not in loop and step[place, place] == 1]
    ranges, n = Interval(*(end[held] for end in ranges)), len(fallback)
    radius = spectral_radius(step[np.ix_(loop, loop)])
    settles, responses = radius < 1 - ON_THE_UNIT_CIRCLE, [np.eye(len(step))[:, held]]
    for _ in range(_STEPS if settles else steps):
        responses.append(step @ responses[-1])
    power = np.linalg.matrix_power(step, _STEPS) if settles else step
    for _ in range(_DOUBLINGS * settles):
        responses.append(power @ responses[-1])
        power = power @ power
    new = np.array(responses)[:, :n]
    both = Interval(*(np.tile(end, 2) for end in ranges)).image(np.concatenate([new, new[-1] - new], axis=2))
    seen = Interval(both.lower.min(axis=0), both.upper.max(axis=0))
    return Interval.around(seen.middle, np.where(seen.width > ROUNDING * fallback, _MARGIN * seen.width / 2, fallback))
