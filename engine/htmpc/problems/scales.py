"""Which limits are real, and the sizes that follow from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from htmpc.arrays import Array, Mask, positive_or_one

FAR = 20.0
"""A limit stands for none if it is this many times further from a signal's middle than the signal goes."""


class Interval(NamedTuple):
    """One pair of ends for each signal. An end may be infinite."""

    lower: Array
    upper: Array

    @classmethod
    def around(cls, middle: Array, reach: Array) -> Interval:
        return cls(middle - reach, middle + reach)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def bounded(self) -> Mask:
        return np.isfinite(self.width)

    def image(self, gain: Array, offset: Array | float = 0.0) -> Interval:
        """The range of gain @ v + offset over this box."""
        return Interval.around(gain @ self.middle + offset, np.abs(gain) @ self.width / 2)

    def hull(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lower, other.lower), np.maximum(self.upper, other.upper))


class NearLimits(NamedTuple):
    """The limits on inputs, their changes and outputs, with every far one made infinite.

    Errors, penalties and sampling go by these. The MPC and the networks still enforce the limits as given.
    """

    u: Interval
    du: Interval
    y: Interval


def without_far_ends(limits: Interval, visited: Interval) -> Interval:
    """For signals that keep to `visited`. A signal that is pinned keeps its limits."""
    movable, near = limits.lower < limits.upper, Interval.around(visited.middle, FAR * visited.width / 2)
    return Interval(
        np.where(movable & (limits.lower < near.lower), -np.inf, limits.lower),
        np.where(movable & (limits.upper > near.upper), np.inf, limits.upper),
    )


def output_size(limits: Interval, fallback: Array) -> Array:
    """Half the allowed range, or for a one-sided limit its distance from zero."""
    ends = np.abs([limits.lower, limits.upper])
    size = np.where(limits.bounded, limits.width / 2, np.where(np.isfinite(ends), ends, 0).max(axis=0))
    return positive_or_one(np.where(size > 0, size, fallback))
