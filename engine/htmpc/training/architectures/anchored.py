"""The anchored network: unrolled ADMM that equals the unconstrained optimum for any weights."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from htmpc.arrays import Array
from htmpc.networks.model import Layer
from htmpc.problems.definition import Problem
from htmpc.training.anchoring import Anchor
from htmpc.training.architectures.base import Model, numbers


class Anchored(Model):
    """One clip for each step's weights in `start`, and the output's. See `anchoring` for the equations."""

    def __init__(self, problem: Problem, anchor: Anchor, start: Array) -> None:
        super().__init__(problem)
        self.anchor, self._steps = anchor, len(start)
        self.inner = self.parameter(start[:-1])
        self.last = self.parameter(start[-1:, : problem.n_inputs].reshape(-1, 2 * anchor.width))
        # A change of one layer's weights is magnified by all later ones.
        self.largest_rate = min(5e-3, 0.15 / (len(start) + 1) ** 2)
        # Centring does not change the brackets, and lets two-sided rows use the quicker scalar clip.
        self._two_sided = bool(np.allclose(anchor.upper - anchor.lower, 2))
        centre = anchor.lower + 1 if self._two_sided else np.zeros(anchor.width)
        self._constants = [self.tensor(v) for v in (anchor.gain.T, -centre, anchor.lower, anchor.upper)]

    def forward(self, vectors: Tensor) -> Tensor:
        gain, shift, lower, upper = self._constants
        m = self.problem.n_inputs
        z = s = torch.addmm(shift, vectors, gain)
        for step, weights in enumerate([*self.inner.mT.unbind(), self.last.T][: self._steps], 1):
            c = torch.nn.functional.hardtanh(s) if self._two_sided else s.clamp(lower, upper)
            s = torch.addmm(z[:, :m] if step == self._steps else z, torch.cat([s - c, c - z], dim=1), weights)
        return s[:, :m] - shift[:m]

    def scaled_layers(self) -> list[Layer]:
        return self.anchor.layers([*numbers(self.inner), numbers(self.last)][: self._steps])
