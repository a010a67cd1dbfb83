"""Encloses a network's activations over a set of inputs, as affine functions plus bounded slack."""

from typing import NamedTuple

import numpy as np

from htmpc.common.arrays import Array


class Relaxation(NamedTuple):
    """On an interval, clip(s) is within `slack` of `slope` * s + `shift`."""

    slope: Array
    shift: Array
    slack: Array


def relax_clip(low: Array, high: Array, lower: Array, upper: Array) -> Relaxation:
    """The chord over [low, high]. The clip departs from it most at its own two corners."""
    at_low, at_high = np.minimum(np.maximum(low, lower), upper), np.minimum(np.maximum(high, lower), upper)
    span = high - low
    slope = np.divide(at_high - at_low, span, out=np.zeros(span.shape), where=span > 0)
    shift = at_low - slope * low
    dip = np.minimum(at_low - slope * np.minimum(np.maximum(lower, low), high) - shift, 0)
    bump = np.maximum(at_high - slope * np.minimum(np.maximum(upper, low), high) - shift, 0)
    return Relaxation(slope, shift + (dip + bump) / 2, (bump - dip) / 2)
