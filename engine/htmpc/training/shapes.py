"""Which shapes the search tries next."""

from collections.abc import Collection, Iterator

from htmpc.common.arrays import Indices
from htmpc.problems.definition import Problem
from htmpc.training.anchoring import rows_in_time_order
from htmpc.training.attempts import Attempt
from htmpc.training.lowering import operations
from htmpc.training.size_limit import SizeLimit
from htmpc.training.steps import FULL, LEAN, SHARED, AnchoredWeights
from htmpc.training.widths import WidthGuide

WARM_EFFORT = 0.7
"""Trained weights need fewer steps than ADMM's."""
_FULL_WORTH = 1.35
_RUNGS = (2, 4, 7, 12, 20, 26, 36, 48, 64)
_LOOP_RUNGS = (2, 4, 7, 12, 20, 32, 64)
_RUNGS_WITHIN_A_LIMIT = (2, 3, 4, 5, 7, 9, 12, 16, 22, 32, 48, 64)
_MOST_WITHIN_A_LIMIT = 6
_PAST_THE_GUIDE, _DEEP = 12, 24
_UNTRAINED = (14, 32, 64)
_CUTS = (0.45, 0.7, 0.85, 1.0)
"""Shares of the layers or rows to keep. At least one goes. The first is for a network that passes with ease."""


def best_form(problem: Problem, width: int) -> str:
    """Full steps have twice the weights to train, and cost little more where layers are narrow."""
    lean, full = (operations(problem, 5, width, form) - operations(problem, 4, width, form) for form in (LEAN, FULL))
    return FULL if full <= _FULL_WORTH * lean else LEAN


def _rows(problem: Problem, guide: WidthGuide, layers: int, error: float) -> Indices:
    """Each layer can use about one more step of the horizon, and no network needs more than the cut QP does."""
    per_step = max(len(guide.rows) / problem.horizon, problem.n_inputs)
    width = guide.used if layers >= _DEEP else guide.width_for(error)
    # The guide's sample can miss a limit that is seldom active, so if it used few, deep shapes take more.
    if layers >= _PAST_THE_GUIDE and width == guide.used:
        width += min(layers // 6, max(len(guide.rows) // 2 - width, 0))
    return guide.rows[: width if layers == 2 else min(width, round(per_step * (layers + 4)))]


def ladder(problem: Problem, guide: WidthGuide, error: float, for_loop: bool) -> list[Attempt]:
    """Ever deeper shapes, which the search climbs until one passes."""
    rows = {layers: _rows(problem, guide, layers, error) for layers in (_LOOP_RUNGS if for_loop else _RUNGS)}
    return [Attempt(layers, len(kept), best_form(problem, len(kept)), kept) for layers, kept in rows.items()]


def untrained(problem: Problem) -> list[Attempt]:
    """Plain ADMM on every row. It costs little to try, and it keeps converging far outside the domain."""
    rows = rows_in_time_order(problem)
    return [Attempt(layers, len(rows), LEAN, rows, effort=0) for layers in _UNTRAINED]


def within_limit(problem: Problem, guide: WidthGuide, error: float, limit: SizeLimit) -> Iterator[Attempt]:
    """For each depth, the widest shape that fits. Of those that the limit narrows, the wider ones.

    Each is sized by building networks, which takes a while, so they come one at a time.
    """
    narrowed = 0
    for layers in _RUNGS_WITHIN_A_LIMIT:
        rows = _rows(problem, guide, layers, error)
        forms = [best_form(problem, len(rows)), LEAN, *([SHARED] if limit.flash and layers > 4 else [])]
        widths = {form: limit.widest(problem, rows, layers, form) for form in dict.fromkeys(forms)}
        # Shared steps learn least, so they are for where the flash leaves the others far too narrow.
        form = max(widths, key=lambda form: widths[form] * (0.7 if form == SHARED else 1))
        narrowed += widths[form] < len(rows)
        if widths[form] < problem.n_inputs + (layers > 2) or narrowed > _MOST_WITHIN_A_LIMIT:
            break
        yield Attempt(layers, widths[form], form, rows, gives_up=False)


def cuts(
    problem: Problem, base: AnchoredWeights, ceiling: float, failed: Collection[tuple[int, int]], bold: bool
) -> list[Attempt]:
    """Smaller neighbours of `base`, the boldest first. None is within a shape that has `failed`."""
    attempts: dict[tuple[int, int], Attempt] = {}
    for share in _CUTS[0 if bold else 1 :]:
        fewer_layers = min(round(share * base.layers), base.layers - 1), base.width
        fewer_rows = base.layers, min(round(share**0.8 * base.width), base.width - 1)
        for layers, width in (fewer_layers, fewer_rows):
            layers, width = max(layers, 2), max(width, problem.n_inputs)
            forms = [best_form(problem, width)] if base.form == LEAN else []
            fitting = [form for form in (*forms, base.form) if operations(problem, layers, width, form) < ceiling]
            known = (layers, width) == (base.layers, base.width) or any(layers <= a and width <= b for a, b in failed)
            if fitting and not known:
                attempts.setdefault(
                    (layers, width), Attempt(layers, width, fitting[0], parent=base, effort=WARM_EFFORT)
                )
    return list(attempts.values())


def again(weights: AnchoredWeights, effort: float) -> Attempt:
    """More training for the same weights."""
    return Attempt(weights.layers, weights.width, weights.form, parent=weights, effort=effort, gives_up=False)
