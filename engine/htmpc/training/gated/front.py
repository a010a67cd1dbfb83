"""Chooses what a gated network reads: the few directions that the law depends on, and the limits that matter."""

import numpy as np

from htmpc.assessment.labels import Labelled
from htmpc.common.arrays import Array, Indices, positive_or_one
from htmpc.common.tolerances import ROUNDING
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.training.anchoring import rows_in_time_order
from htmpc.training.gated.weights import Front, output_map

_ROW_ERROR = 0.003
"""Of half a row's range: the root mean square error that leaving out directions may give it."""
_FEATURE_SIZE, _EXCESS_SIZE = 0.6, 0.5
"""Root mean squares, at which about a tenth of the first neurons clip."""
_GATE_GAIN = 5.0
"""Times what one limit's excess changes the move by, if that limit alone is active. Several can add to that."""
_MOST_VALUES = 400_000
"""Of the table of states and rows that each greedy choice reads."""


def front_of(problem: Problem, states: Labelled) -> Front:
    """With every row that the unconstrained optimum breaks at any of the states, those that matter most first."""
    qp, m, inputs = parametric_qp(problem), problem.n_inputs, problem.layout.scaled(states.vectors)
    values = qp.unconstrained(states.vectors)
    excess, rows = np.abs(values - values.clip(qp.lower, qp.upper)), rows_in_time_order(problem)
    rows = rows[excess[:, rows].any(axis=0) | (rows < m)]
    response = np.abs(qp.gram[rows, :m]).max(axis=1) / positive_or_one(qp.gram.diagonal()[rows])
    gains, few = _GATE_GAIN * np.maximum(response, 1), slice(max(_MOST_VALUES // len(rows), 500))
    order = _by_need(problem, states[few], excess[few, rows] * gains)
    rows, gains = rows[order], gains[order]
    directions, to_rows = _directions(qp.gain[rows] * problem.domain_scale, inputs)
    sizes = np.sqrt(np.square(excess[:, rows]).sum(axis=0) / np.maximum(np.count_nonzero(excess[:, rows], axis=0), 1))
    return Front(directions, rows, to_rows, _EXCESS_SIZE / np.maximum(sizes, 1), gains)


def _by_need(problem: Problem, states: Labelled, openings: Array) -> Indices:
    """First the rows without which the gate would not open far enough, by a greedy cover. The rest keep their order."""
    qp, m = parametric_qp(problem), problem.n_inputs
    lqr, moves = qp.unconstrained(states.vectors)[:, :m], (states.moves - problem.u_op) / problem.input_scale
    lower, upper = (
        (end - problem.u_op) / problem.input_scale for end in problem.feasible.intervals(states.vectors, states.moves)
    )
    is_clipped = np.abs(lqr.clip(lower, upper) - moves) <= ROUNDING**0.5 * output_map(problem)[0]
    needed, chosen = np.where(is_clipped, 0, np.abs(moves - lqr)).max(axis=1), list[int]()
    while (needed > 0).any():
        needed, openings = needed[needed > 0], openings[needed > 0]
        gained = np.minimum(openings, needed[:, None]).T @ (1 / np.sqrt(needed))
        gained[chosen] = 0
        if not gained.any():
            break
        chosen.append(int(gained.argmax()))
        needed = needed - openings[:, chosen[-1]]
    return np.array(chosen + [row for row in range(openings.shape[1]) if row not in chosen])


def _directions(gain: Array, inputs: Array) -> tuple[Array, Array]:
    """D and G, where G D x is close to gain x at those inputs. They are principal components of the rows."""
    weighted = gain / positive_or_one(np.sqrt(np.square(inputs @ gain.T).mean(axis=0)))[:, None]
    root = np.asarray(np.linalg.qr(inputs / np.sqrt(len(inputs)), mode="r"))
    left, sizes, _ = np.linalg.svd(weighted @ root.T, full_matrices=False)
    kept = sizes > ROUNDING * sizes[0]
    if not kept.any():
        return np.eye(1, gain.shape[1]), 0 * gain[:, :1]
    directions = _FEATURE_SIZE * left[:, kept].T @ weighted / sizes[kept, None]
    to_rows = (inputs @ gain.T).T @ (inputs @ directions.T) / len(inputs) / _FEATURE_SIZE**2
    left_out = _FEATURE_SIZE * np.sqrt(np.square(to_rows[:, ::-1]).cumsum(axis=1).max(axis=0))[::-1]
    count = max(int((left_out > _ROW_ERROR).sum()), 1)
    # Whitening them in full lets the least of them disturb the training, and not at all makes them slow to learn.
    spread = np.sqrt(sizes[:count] / sizes[0])
    return directions[:count] * spread[:, None], to_rows[:, :count] / spread
