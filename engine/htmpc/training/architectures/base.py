"""What the training loop needs from an architecture."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from htmpc.arrays import Array
from htmpc.networks.model import Layer, Network
from htmpc.networks.output_stage import controller_network
from htmpc.problems.definition import Problem


class Model(torch.nn.Module):
    """`forward` takes input vectors over `problem.domain_scale`, and gives moves over
    `problem.input_scale` before their last clip. It gives at least the first move.
    """

    dtype = torch.float32
    largest_rate = 3e-3

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem

    def tensor(self, values: ArrayLike) -> Tensor:
        return torch.tensor(np.array(values, dtype=float), dtype=self.dtype)

    def parameter(self, values: ArrayLike) -> torch.nn.Parameter:
        return torch.nn.Parameter(self.tensor(values))

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)

    def facts(self) -> dict[str, float]:
        """Figures that cannot be read off the Network."""
        return {}

    def scaled_layers(self) -> list[Layer]:
        """`forward` as layers over the scaled input. The last one has no clip."""
        raise NotImplementedError

    def lower(self) -> Network:
        problem, m = self.problem, self.problem.n_inputs
        *hidden, last = (
            Layer.of(
                {source: w if source else w / problem.domain_scale for source, w in layer.weights.items()},
                layer.bias,
                layer.lower,
                layer.upper,
            )
            for layer in self.scaled_layers()
        )
        to_user = np.eye(m, last.size) * problem.input_scale[:, None]
        move = Layer.of({source: to_user @ w for source, w in last.weights.items()}, to_user @ last.bias)
        return controller_network(problem, hidden, move)


def numbers(tensor: Tensor) -> Array:
    return tensor.detach().numpy().astype(np.float64)
