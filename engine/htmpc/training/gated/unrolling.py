"""Gated weights that start as projected gradient steps on the first moves, where the QP is well conditioned.

With v those moves, z the unconstrained optimum and e(v) the soft rows' excess over their limits, a step is
v+ = clip(v - alpha * (H (v - z) + C' (penalty * e(v)))). The later moves are left unconstrained.
"""

import numpy as np

from htmpc.common.arrays import Array
from htmpc.problems.constraint_rows import INPUT_ROW, OUTPUT_ROW
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.training.gated.weights import Front, GatedWeights

_MOST_CONDITION = 300.0
"""The most curvature with every soft limit active, over the least with none. Beyond it a few steps get nowhere."""
_STEP, _ACTIVE_SHARE = 0.7, 0.3
"""alpha is the first over the Hessian's diagonal, with that share of the soft limits taken as active."""
_SOFT_ROWS_PER_MOVE = 2


def gradient_steps(problem: Problem, front: Front, inputs: Array, layers: int, steps: int) -> GatedWeights | None:
    """On the moves of the horizon's first `steps`. `inputs` are scaled vectors from the domain.

    None unless the only hard limits are two bounds on each input.
    """
    qp, m = parametric_qp(problem), problem.n_inputs
    is_early, is_move = qp.step < steps, np.arange(len(qp.kind)) < qp.n_moves
    if not problem.near_limits.u.bounded.all() or problem.model.fixed_inputs.any() or problem.model.spare:
        return None
    if (qp.bounded & (qp.kind != INPUT_ROW) & (qp.kind < OUTPUT_ROW)).any():
        return None
    moves, soft = np.flatnonzero(is_move & is_early), np.flatnonzero(~is_move & is_early & qp.bounded)
    features = np.column_stack([inputs @ front.directions.T, np.ones(len(inputs))])
    values = inputs @ (qp.gain * problem.domain_scale).T + qp.offset
    z, middle = np.linalg.lstsq(features, values)[0].T, (qp.lower + qp.upper)[moves] / 2
    H = np.linalg.pinv(qp.gram[np.ix_(moves, moves)], hermitian=True)
    C = qp.gram[np.ix_(soft, moves)] @ H
    # The soft rows that are broken most often, and that the moves can do most about.
    broken = (values != values.clip(qp.lower, qp.upper))[:, soft].mean(axis=0) * np.linalg.norm(C, axis=1)
    kept = np.sort(np.argsort(-broken, kind="stable")[: min(_SOFT_ROWS_PER_MOVE * len(moves), (broken > 0).sum())])
    soft, C = soft[kept], C[kept]
    slack = qp.gram.diagonal()[soft] - (C * qp.gram[np.ix_(soft, moves)]).sum(axis=1)
    if not (slack > 0).all():
        return None
    curvature = C.T @ (C / slack[:, None])
    sizes = np.sqrt((H + curvature).diagonal())
    least, most = (np.linalg.eigvalsh(one / np.outer(sizes, sizes)) for one in (H, H + curvature))
    if not most[-1] <= _MOST_CONDITION * least[0]:
        return None
    # The neurons are the moves less the middle of their bounds.
    z[moves, -1] -= middle
    alpha = (_STEP / (H + _ACTIVE_SHARE * curvature).diagonal())[:, None]
    step = np.hstack([-alpha * (C / slack[:, None]).T, np.eye(len(moves)) - alpha * H, alpha * H @ z[moves]])
    last = step[:m].copy()
    last[:, -1] += middle[:m]
    first = np.hstack([np.zeros((len(moves), len(front.rows))), z[moves]])
    rows = np.tile(np.hstack([C, z[soft] - C @ z[moves]]), (layers, 1, 1))
    limits = np.array([qp.lower[soft], qp.upper[soft]])
    return GatedWeights(front, first, np.tile(step, (layers - 1, 1, 1)), last, rows, limits)
