"""Every limit of a problem as one kind of record."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from htmpc.common.arrays import Array, Indices, Interval, Mask

INPUT_ROW, RATE_ROW, OUTPUT_ROW = range(3)


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower <= U u + V u_prev + Y y <= upper, in absolute values. `weights` has U, V and Y by those signals' names.

    Row i holds at step t of the horizon where `holds`[t, i], and depends on no move after step t - `lag`[i].
    """

    kind: int
    weights: dict[str, Array]
    limits: Interval
    holds: Mask
    lag: Indices
    scale: Array = field(default_factory=lambda: np.zeros(0))
    """The size of each row. `Scales` sets this and the penalty."""
    penalty: Array = field(default_factory=lambda: np.zeros(0))
    """Each step costs penalty * violation^2 / 2. It is infinite for a hard row."""

    @property
    def is_hard(self) -> bool:
        return "y" not in self.weights

    def rows(self, cast: Callable[[Array], Any] = np.asarray, **signals: Any) -> Any:
        """The rows' values, for signals along the last axis. `cast` turns a matrix into their type of number."""
        first, *others = (
            signals[name] if name in self._copied else signals[name] @ cast(weights.T)
            for name, weights in self.weights.items()
        )
        return sum(others, first)

    @cached_property
    def _copied(self) -> set[str]:
        return {name for name, weights in self.weights.items() if np.array_equal(weights, np.eye(len(weights)))}

    def violation(self, **signals: Any) -> Array:
        """How far each row is outside its limits."""
        rows = self.rows(**signals)
        return np.maximum(np.maximum(self.limits.lower - rows, rows - self.limits.upper), 0)

    def move_limits(self, u_prev: Array) -> Interval:
        """Of a hard constraint that has a row for each input."""
        return self.limits.shifted(-u_prev @ self.weights["u_prev"].T) if "u_prev" in self.weights else self.limits
