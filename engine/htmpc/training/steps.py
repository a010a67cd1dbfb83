"""The weights of an anchored network, step by step, and those of its neighbours in size.

A full step is s+ = z + W d + V e. A lean one is s+ = z + b * e + M (p * e + g * d), which is an ADMM step in half the
work. The first step has d = -e, and so one matrix. The last gives the first move alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from htmpc.common.arrays import Array, Indices

FULL, LEAN, SHARED = "full", "lean", "shared"
"""The forms of the middle steps. Shared ones are lean, and train their gains alone, so that matrices repeat."""


class Step(NamedTuple):
    """`gains` are the rows b, p and g of a lean step. Without them `matrix` is [W, V], or V - W in the first step."""

    matrix: Array
    gains: Array | None = None

    def in_full(self) -> "Step":
        if self.gains is None:
            return self
        b, p, g = self.gains
        return Step(np.hstack([self.matrix * g, self.matrix * p + np.diag(b)]))


@dataclass(frozen=True, eq=False)
class AnchoredWeights:
    """`rows` are those of the parametric QP that the network keeps."""

    rows: Indices
    steps: tuple[Step, ...]
    shared: bool = False

    @classmethod
    def of_steps(cls, rows: Indices, steps: Sequence[Step], moves: int, shared: bool = False) -> Self:
        """From steps that are all alike, lean or full. The first and the last take their own forms."""
        steps = list(steps)
        if steps:
            W, V = np.hsplit(steps[0].in_full().matrix, 2)
            steps[0] = Step(V - W)
            steps[-1] = Step(steps[-1].in_full().matrix[:moves])
        return cls(rows, tuple(steps), shared)

    @property
    def layers(self) -> int:
        return len(self.steps) + 1

    @property
    def width(self) -> int:
        return len(self.rows)

    @property
    def form(self) -> str:
        return SHARED if self.shared else LEAN if any(step.gains is not None for step in self.steps) else FULL

    @property
    def parameter_count(self) -> int:
        matrices = {step.matrix.tobytes(): step.matrix.size for step in self.steps}
        return sum(matrices.values()) + sum(step.gains.size for step in self.steps if step.gains is not None)

    def in_full(self) -> Self:
        return replace(self, steps=tuple(step.in_full() for step in self.steps), shared=False)

    def without_steps(self, numbers: Sequence[int]) -> Self:
        """Middle steps only."""
        return replace(self, steps=tuple(step for k, step in enumerate(self.steps) if k not in numbers))

    def with_rows(self, places: Indices) -> Self:
        """Keeps those places of `rows`, which start with the first move's."""
        steps = []
        for step in self.steps:
            both = step.matrix.shape[1] > self.width
            matrix = step.matrix[:, np.concatenate([places, self.width + places]) if both else places]
            matrix = matrix if step is self.steps[-1] else matrix[places]
            steps.append(Step(matrix, None if step.gains is None else step.gains[:, places]))
        return replace(self, rows=self.rows[places], steps=tuple(steps))
