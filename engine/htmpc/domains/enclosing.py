"""Fits an `Envelope` around sampled states."""

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, Interval, positive_or_one
from htmpc.networks.envelope import Envelope
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp

_SLACK = 0.05
"""Of each sampled range, to each side, for the episodes that the sample lacks."""
_MOST_DIRECTIONS = 5
"""Of each kind. Each costs the status one multiply-add for every entry of the vector."""
_THIN = 0.5
"""A direction is kept if the states span less than this share of what their box does."""
_LEAST_SHARE = 0.02
"""Of that box, to each side. Noise that the episodes lack must not set the status."""
_NO_EFFECT = 1e-6
"""Of the direction that the QP depends on most."""


def envelope_around(problem: Problem, states: Array, starts: Interval | None) -> Envelope:
    """A box, cut along the directions in which the states spread least: of those that the law depends on, and of all.

    It holds the whole box of `starts`, whose corners no sample would meet.
    """
    origin = problem.layout.origin
    departures, around = states - origin, starts and starts.shifted(-origin)

    def spanned(rows: Array) -> Interval:
        values = departures @ rows.T
        seen = Interval(values.min(axis=0), values.max(axis=0))
        return seen.hull(around.image(rows)) if around else seen

    box = spanned(np.eye(len(origin)))
    box = Interval.around(box.middle, np.maximum((0.5 + _SLACK) * box.width, _LEAST_SHARE * problem.domain_scale))
    half, gain = box.width / 2, parametric_qp(problem).gain * box.width / 2
    relevant = scipy.linalg.orth((gain / positive_or_one(np.linalg.norm(gain, axis=1))[:, None]).T, _NO_EFFECT)
    scaled, kept = (departures - departures.mean(axis=0)) / half, []
    for basis in (relevant, np.eye(len(origin)))[: 1 + (relevant.shape[1] < len(origin))]:
        directions = (basis @ np.linalg.eigh(basis.T @ (scaled.T @ scaled) @ basis)[1]).T / half
        seen, whole = spanned(directions), np.abs(directions) @ half
        reach = (0.5 + _SLACK) * seen.width + _LEAST_SHARE * whole
        thinnest = np.argsort(reach / whole, kind="stable")[: min((reach < _THIN * whole).sum(), _MOST_DIRECTIONS)]
        kept.append(np.column_stack([directions, *Interval.around(seen.middle, reach)])[thinnest])
    rows = np.vstack(kept)
    ends = np.clip(box, *given_ranges(problem).shifted(-origin))
    return Envelope(rows[:, :-2], *np.hstack([ends, rows[:, -2:].T]))


def given_ranges(problem: Problem) -> Interval:
    """No episode takes a given signal beyond its range, nor a move beyond its bounds. The rest have no end."""
    layout, ends = problem.layout, np.array(problem.layout.domain)
    layout.hold(ends, np.array([problem.u_min, problem.u_max]))
    estimated = [name not in problem.measured_disturbances for name in problem.disturbances * problem.has_estimator]
    for part in (layout.part(ends, "x"), layout.part(ends, "added")):
        part[:] = [[-np.inf], [np.inf]]
    layout.part(ends, "d")[:, np.flatnonzero(estimated)] = [[-np.inf], [np.inf]]
    return Interval(*ends)
