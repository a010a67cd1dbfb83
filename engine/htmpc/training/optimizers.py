"""The optimisers of the networks that torch differentiates."""

from collections.abc import Iterable

import torch
from torch import Tensor

from htmpc.training import soap


class Soap:
    """Works on the parameters' own memory."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._parameters = [p for p in parameters if p.requires_grad and p.numel()]
        self._soap = soap.Soap([p.detach().numpy() for p in self._parameters])

    def step(self, learning_rate: float) -> None:
        self._soap.step([None if p.grad is None else p.grad.numpy() for p in self._parameters], learning_rate)
        for parameter in self._parameters:
            parameter.grad = None


class Adam:
    """torch's Adam behind the same interface."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._adam = torch.optim.Adam([p for p in parameters if p.requires_grad])

    def step(self, learning_rate: float) -> None:
        self._adam.param_groups[0]["lr"] = learning_rate
        self._adam.step()
        self._adam.zero_grad()
