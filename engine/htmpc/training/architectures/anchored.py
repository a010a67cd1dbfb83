"""The anchored network: unrolled ADMM that equals the unconstrained optimum for any weights."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from htmpc.networks.model import Layer
from htmpc.problems.definition import Problem
from htmpc.training.anchoring import Anchor
from htmpc.training.architectures.base import Model, numbers
from htmpc.worst_case import Labelled

_RHO_GRID = np.logspace(-1, 2.5, 15)


class Anchored(Model):
    """`layers` clips, of which the last is the output's. See `anchoring` for the equations."""

    def __init__(self, problem: Problem, layers: int, width: int, sample: Labelled) -> None:
        super().__init__(problem)
        self.anchor = anchor = Anchor(problem, width)
        self._steps = layers - 1
        start = anchor.admm_weights(self._best_rho(layers, sample))
        self.inner = self.parameter(np.tile(start, (max(layers - 2, 0), 1, 1)))
        self.last = self.parameter(start[: problem.n_inputs if layers > 1 else 0])
        # Centring does not change the brackets, and lets two-sided rows use the quicker scalar clip.
        self._two_sided = bool(np.allclose(anchor.upper - anchor.lower, 2))
        centre = anchor.lower + 1 if self._two_sided else np.zeros(anchor.width)
        self._constants = [self.tensor(v) for v in (anchor.gain.T, -centre, anchor.lower, anchor.upper)]

    def _best_rho(self, layers: int, sample: Labelled) -> float:
        problem = self.problem
        lower, upper = problem.move_limits(sample.vectors)

        def error(rho: float) -> float:
            moves = self.anchor.admm_moves(rho, layers, sample.vectors / problem.domain_scale)
            moves = np.clip(moves * problem.input_scale, lower, upper)
            return float(np.square((moves - sample.moves) / problem.input_scale).mean())

        return float(min(_RHO_GRID, key=lambda rho: np.float32(error(rho) + 1e-24)))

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
