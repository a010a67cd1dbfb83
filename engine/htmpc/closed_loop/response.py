"""Overshoot, settling time and offset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from htmpc.common.arrays import Array

_BAND = 0.02
_LAST_SHARE = 0.05
_NO_ERROR = 1e-6
"""Of an output's range. An output that never strays further was not disturbed."""


@dataclass(frozen=True)
class Response:
    """How one output of the true plant answers a scenario. For a loop that was stopped, the figures are infinite.

    Attributes
    ----------
    output : str
        A tracked output, or without tracking any that is measured, whose reference is then its operating value.
    overshoot : float or None
        How far it passes the reference after the reference's last change and before the next event, as a fraction of
        that change. It is None if the reference does not change.
    peak : float
        Its largest distance from the reference since the scenario's last event, in its own unit.
    settling_time : float
        From that event until it stays within 2% of `peak` from the reference. It is infinite if it does not.
    offset : float
        Its mean distance above the reference over the last twentieth of the run.
    """

    output: str
    overshoot: float | None
    peak: float
    settling_time: float
    offset: float


def last_part(values: Array) -> Array:
    return values[-max(round(_LAST_SHARE * len(values)), 1) :]


def response(name: str, time: Array, y: Array, reference: Array, events: Sequence[int], size: float) -> Response:
    """`reference` begins with its value before the start. `events` are the steps at which any change begins."""
    errors, moving = y - reference[1:], np.flatnonzero(np.diff(reference))
    if not np.isfinite(errors).all():
        return Response(name, np.inf if len(moving) else None, np.inf, np.inf, np.inf)
    overshoot = None
    if len(moving):
        # The last change is one step, or the ramp that ends there.
        end = moving[-1]
        begin = moving[moving - np.arange(len(moving)) == end - len(moving) + 1][0]
        change, stop = reference[end + 1] - reference[begin], min((one for one in events if one > end), default=len(y))
        overshoot = max(0.0, float((errors[end:stop] / change).max())) if change else None
    last = max(events, default=0)
    gaps = np.abs(errors[last:])
    outside = np.flatnonzero(gaps > max(_BAND * gaps.max(), _NO_ERROR * size))
    settled = outside[-1] + 1 if len(outside) else 0
    settling_time = float(time[settled]) if settled <= len(gaps) - len(last_part(gaps)) else np.inf
    return Response(name, overshoot, float(gaps.max()), settling_time, float(last_part(errors).mean()))
