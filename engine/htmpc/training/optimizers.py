"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of each weight's gradient statistics.

torch does not ship it. On these small, badly conditioned regressions it reaches far lower errors
than Adam in the same time.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

LinAlgError: type[RuntimeError] = torch.linalg.LinAlgError  # type: ignore[attr-defined]

_MOMENTUM = 0.95
_MEMORY = 0.99
_REFRESH_EVERY = 20
_LARGEST_ROTATED_SIDE = 600
_LEAST_STATISTIC, _RIDGE = 1e-30, 1e-7
"""They keep the eigenproblem defined for a gradient that is zero, or of low rank, in single precision."""
_LEAST_ROOT = 1e-8
"""Adam's epsilon."""


class _State:
    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter
        shape = (1,) * (3 - parameter.dim()) + tuple(parameter.shape)
        self.values = parameter.detach().view(shape)
        self.mean, self.square = torch.zeros_like(self.values), torch.zeros_like(self.values)
        self.rotated = max(shape[1:]) <= _LARGEST_ROTATED_SIDE
        sides = shape[1:] if self.rotated else ()
        self.statistics = [self.values.new_zeros(shape[0], side, side) for side in sides]
        self.bases = [torch.eye(side, dtype=parameter.dtype).expand(shape[0], -1, -1) for side in sides]

    def refresh_bases(self) -> None:
        for side, statistic in enumerate(self.statistics):
            size = statistic.diagonal(dim1=1, dim2=2).amax(dim=1)[:, None, None] + _LEAST_STATISTIC
            ridge = _RIDGE * torch.eye(statistic.shape[1], dtype=torch.float64)
            try:
                basis = torch.linalg.eigh((statistic / size).double() + ridge)[1].to(statistic.dtype)
            except LinAlgError:
                # LAPACK can fail on many equal eigenvalues. Any orthogonal basis will do, so the old one stays.
                continue
            # Carry the second moments over, as if the old directions were uncorrelated.
            overlap = (basis.mT @ self.bases[side]).square()
            self.square = overlap @ self.square if side == 0 else self.square @ overlap.mT
            self.bases[side] = basis


class Soap:
    """A parameter with three axes is a stack of matrices, each with bases of its own."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._states = [_State(p) for p in parameters if p.requires_grad and p.numel()]
        self._steps = 0

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        self._steps += 1
        steps = self._steps
        size = learning_rate * (1 - _MEMORY**steps) ** 0.5 / (1 - _MOMENTUM**steps)
        for state in self._states:
            if state.parameter.grad is None:
                continue
            gradient, state.parameter.grad = state.parameter.grad.reshape(state.values.shape), None
            mean = state.mean.lerp_(gradient, 1 - _MOMENTUM)
            if state.rotated:
                state.statistics[0].baddbmm_(gradient, gradient.mT, beta=_MEMORY)
                state.statistics[1].baddbmm_(gradient.mT, gradient, beta=_MEMORY)
                if steps % _REFRESH_EVERY == 0 or steps <= 3:
                    state.refresh_bases()
                left, right = state.bases
                gradient, mean = (left.mT.bmm(part).bmm(right) for part in (gradient, mean))
            state.square.lerp_(gradient.square(), 1 - _MEMORY)
            update = mean / state.square.sqrt().add_(_LEAST_ROOT)
            state.values.sub_(left.bmm(update).bmm(right.mT) if state.rotated else update, alpha=size)


class Adam:
    """torch's Adam behind the same interface."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._adam = torch.optim.Adam([p for p in parameters if p.requires_grad])

    def step(self, learning_rate: float) -> None:
        self._adam.param_groups[0]["lr"] = learning_rate
        self._adam.step()
        self._adam.zero_grad()
