"""Overshoot, settling time and offset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from htmpc.common.arrays import Array

_BAND = 0.02
_LAST_SHARE = 0.05


@dataclass(frozen=True)
class Response:
    """How one output of the true plant answers a scenario. For a loop that was stopped, the figures are infinite.

    Attributes
    ----------
    output : str
        A tracked output, or without tracking any that is measured, whose reference is then its operating value.
    overshoot : float or None
        How far it passes the reference after the reference's last change, until any later event, as a fraction of that
        change. It is None if the reference does not change.
    peak : float
        Its largest distance from the reference since the scenario's last event, in its own unit.
    settling_time : float
        From that event until it stays within 2% of `peak` from the reference, or three deviations of its sensor's
        noise. It is infinite if it does not.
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


def response(name: str, time: Array, y: Array, reference: Array, events: Sequence[int], least_band: float) -> Response:
    """`reference` begins with its value before the start. `events` are the steps at which any change begins."""
    errors, changes = y - reference[1:], np.diff(reference)
    if not np.isfinite(errors).all():
        return Response(name, np.inf if changes.any() else None, np.inf, np.inf, np.inf)
    gaps = np.abs(errors[max(events, default=0) :])
    outside = np.flatnonzero(gaps > max(_BAND * gaps.max(), least_band))
    settled = outside[-1] + 1 if len(outside) else 0
    settling_time = float(time[settled]) if settled <= len(gaps) - len(last_part(gaps)) else np.inf
    overshoot = _overshoot(errors, changes, events) if changes.any() else None
    return Response(name, overshoot, float(gaps.max()), settling_time, float(last_part(errors).mean()))


def _overshoot(errors: Array, changes: Array, events: Sequence[int]) -> float:
    """The last change is a step, or the ramp that ends there."""
    begin = end = int(np.flatnonzero(changes)[-1])
    while begin > 0 and changes[begin - 1] * changes[end] > 0:
        begin -= 1
    beyond = errors[end:] / changes[begin : end + 1].sum()
    # An event ends the overshoot only once the output has arrived.
    arrival = end + int(np.argmax(beyond >= -_BAND))
    stop = min((event for event in events if event > arrival), default=len(errors))
    return max(0.0, float(beyond[: stop - end].max()))
