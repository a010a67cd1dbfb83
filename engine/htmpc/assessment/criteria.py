"""What is asked of a network. The search for one aims at this, and the review judges by it."""

from collections.abc import Sequence

import numpy as np

from htmpc.assessment.records import EstimatorFindings, LoopFindings
from htmpc.common import defaults
from htmpc.common.arrays import positive_or_one
from htmpc.problems.definition import Problem
from htmpc.problems.scales import FAR

EXACT_TOLERANCE = 1e-6
"""An exact network may be this far from the true MPC, which leaves room for rounding and for slivers."""


def allowance(tolerance: float | None) -> float:
    """How far output limits may be broken beyond the true MPC, as a fraction. The cost may be up by half that."""
    return max(tolerance or 0.0, defaults.TOLERANCE)


def excess_violation(problem: Problem, loops: LoopFindings | EstimatorFindings) -> tuple[int, float]:
    """The output whose limits are broken furthest beyond the true MPC, and that excess over their size."""
    # A one-sided limit's size is its distance from the operating point, which may dwarf a narrow domain.
    size = np.minimum(problem.output_scale, positive_or_one(problem.scales.output_reach))
    shares = np.where(problem.output_limited, np.array(loops.excess_violation) / size, -1)
    return int(shares.argmax()), float(shares.max())


def is_inflated(problem: Problem, error_scale: Sequence[float]) -> bool:
    """Whether a scale from format version 1 is far beyond the range that its input uses, as with a far bound."""
    far = (problem.u_max - problem.u_min == error_scale) | (FAR * problem.input_scale < error_scale)
    return bool((far & ~problem.near_limits.u.bounded).any())
