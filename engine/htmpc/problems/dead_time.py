"""Dead times in steps, and the exact sampling of a plant whose inputs have them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from htmpc.common.arrays import Array, Indices
from htmpc.common.tolerances import ROUNDING
from htmpc.problems.plant import zero_order_hold


class Delays(NamedTuple):
    """Each signal's dead time is `whole` + `fraction` steps, with a fraction below one."""

    whole: Indices
    fraction: Array

    @classmethod
    def of(cls, steps: Array) -> Self:
        """0.3 / 0.1 is not quite 3, and should not cost a fourth stored value."""
        steps = np.minimum(steps, 1 / ROUNDING)
        steps = np.where(np.abs(steps - np.round(steps)) <= ROUNDING, np.round(steps), steps)
        return cls(steps.astype(int), steps % 1)

    @property
    def stored(self) -> Indices:
        """How many past values of each signal are still on their way."""
        return self.whole + (self.fraction > 0)


class SampledPlant:
    """`A` and `B` are the plant without its delays, held for `time`, which is None for a plant that is discrete.

    With a fraction f of the time T, the older move acts for fT and then the newer one for (1 - f)T:
    B_newer = B((1 - f)T) and B_older = A((1 - f)T) B(fT), where A(t) and B(t) hold the input over t.
    """

    def __init__(self, A: Array, B: Array, delays: Delays, time: float | None, scale: Array) -> None:
        self.A, self.B = (A, B) if time is None else zero_order_hold(A, B, time, scale)
        self._delays, self._newer, self._older = delays, np.array(self.B), np.zeros_like(self.B)
        for index in np.flatnonzero(delays.fraction):
            assert time is not None
            column, fraction = B[:, [index]], delays.fraction[index]
            coasting, self._newer[:, [index]] = zero_order_hold(A, column, (1 - fraction) * time, scale)
            self._older[:, [index]] = coasting @ zero_order_hold(A, column, fraction * time, scale)[1]

    def next_state(self, x: Array, inputs: Callable[[Indices], Array]) -> Array:
        """Signals are matrices on any one basis. `inputs(ages)` gives each input as it was that many steps ago."""
        return self.A @ x + self._newer @ inputs(self._delays.whole) + self._older @ inputs(self._delays.stored)
