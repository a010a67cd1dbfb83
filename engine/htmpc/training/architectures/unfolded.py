"""The paper's unfolded networks: (A)PGD with its matrices learned, layer by layer."""

import numpy as np
import torch
from torch import Tensor

from htmpc.common.arrays import Array
from htmpc.networks.facts import UnfoldedFacts
from htmpc.networks.layer import Layer
from htmpc.problems.definition import Problem
from htmpc.qp.first_order import GradientMPC
from htmpc.training.architectures.base import Model, ModelSpec, numbers
from htmpc.training.settings import TrainingSettings


class Unfolded(Model):
    """`layers` - 1 iterations U+ = clip((I - alpha Q1) Y - alpha Q2 p), Y+ = U+ + beta (U+ - U).

    Subclasses say how Q1 and Q2 are parameterised. Constant factors bring every parameter to order
    one, so that one learning rate suits any units. They cancel in the iteration.
    """

    dtype = torch.float64

    @classmethod
    def size(cls, problem: Problem, width: int | None, settings: TrainingSettings) -> tuple[int, int]:
        moves = len(GradientMPC(problem, 0, precondition=settings.precondition).H)
        return moves, moves * moves

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        problem, momentum, self.count = spec.problem, spec.settings.momentum, spec.layers - 1
        method = GradientMPC(problem, self.count, momentum=momentum, precondition=spec.settings.precondition)
        self.method = method
        input_scale = np.tile(problem.input_scale, len(problem.blocks))
        size = float(np.mean(input_scale / method.scale))
        self.move_unit = method.scale * size
        """The moves are the iterate times this."""
        self.gradient_unit = method.alpha * method.scale / size
        """A step of the iterate is the gradient in the user's units times this."""
        self.alpha = self.parameter(np.ones(self.count))
        self.beta = self.parameter(np.full(self.count - 1, method.beta)).requires_grad_(momentum)
        self._limits = method.lower / size, method.upper / size
        self._start = method.start / size
        self._to_output = self.move_unit / input_scale
        self._push = -self.gradient_unit * method.qp.f
        """The constant part of each step, which is not learned."""
        self._constants = [self.tensor(v) for v in (*self._limits, self._start, self._to_output, self._push)]
        self._identity = self.tensor(np.eye(len(input_scale)))

    def per_layer(self, values: Array) -> torch.nn.Parameter:
        return self.parameter(np.tile(values, (self.count, 1, 1)))

    def factors(self) -> tuple[Tensor, Tensor]:
        """Q1 and Q2 of every iteration, stacked."""
        raise NotImplementedError

    def _iterations(self) -> tuple[Tensor, Tensor]:
        Q1, Q2 = self.factors()
        alpha = self.alpha[:, None, None]
        return self._identity - alpha * Q1, -alpha * Q2

    def forward(self, vectors: Tensor) -> Tensor:
        lower, upper, start, to_output, constant = self._constants
        steps, pushes = (stack.transpose(1, 2).unbind() for stack in self._iterations())
        moves = start.expand(len(vectors), -1)
        wanted = torch.addmm(start @ steps[0] + constant, vectors, pushes[0])
        for step, push, beta in zip(steps[1:], pushes[1:], self.beta.unbind()):
            earlier, moves = moves, wanted.clamp(lower, upper)
            wanted = torch.addmm(torch.addmm(constant, vectors, push), torch.lerp(moves, earlier, -beta), step)
        return wanted * to_output

    def facts(self) -> dict[str, float]:
        """The product of the norms of the paper's layers, each of which also carries the earlier iterate."""
        steps, eye = numbers(self._iterations()[0]), np.eye(len(self._start))
        weights = [np.vstack([eye, steps[0]])]
        for step, beta in zip(steps[1:], numbers(self.beta)):
            weights.append(np.block([[0 * eye, eye], [-beta * step, (1 + beta) * step]]))
        return UnfoldedFacts(float(np.prod([np.linalg.norm(weight, 2) for weight in weights])))

    def scaled_layers(self) -> list[Layer]:
        steps, pushes = map(numbers, self._iterations())
        layers = []
        for k, (step, push, beta) in enumerate(zip(steps, pushes, [0.0, *numbers(self.beta)])):
            weights, bias = {0: push}, self._push.copy()
            # Iterate j is layer j. Those before the first layer are the constant start.
            for source, weight in ((k, (1 + beta) * step), (k - 1, -beta * step)):
                if source >= 1:
                    weights[source] = weight
                else:
                    bias += weight @ self._start
            layers.append(Layer.of(weights, bias, *self._limits))
        last, scale = layers.pop(), self._to_output
        return [*layers, Layer.of({s: w * scale[:, None] for s, w in last.weights.items()}, last.bias * scale)]


class UHtnn(Unfolded):
    """Q1 and Q2 are free. They start as H and F."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        problem, qp, rows = spec.problem, self.method.qp, self.gradient_unit[:, None]
        self.Q1 = self.per_layer(rows * qp.H * self.move_unit)
        self.Q2 = self.per_layer(rows * qp.F * problem.domain_scale)

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.Q1, self.Q2


class SUHtnn(Unfolded):
    """The structured network: Q1 = R + Q11 Q12 and Q2 = Q11 Q21, where the input cost R stays a known term."""

    @classmethod
    def size(cls, problem: Problem, width: int | None, settings: TrainingSettings) -> tuple[int, int]:
        moves, _ = super().size(problem, width, settings)
        return moves, 2 * moves * problem.horizon * problem.n_states

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        problem, qp, rows = spec.problem, self.method.qp, self.gradient_unit[:, None]
        state_unit = np.tile(problem.state_scale, problem.horizon)[:, None]
        Q11 = rows * qp.weighted_response * state_unit.T
        Q12 = qp.response * self.move_unit / state_unit
        self._sizes = [float(np.linalg.norm(factor, 2)) or 1.0 for factor in (Q11, Q12)]
        self.Q11, self.Q12 = self.per_layer(Q11 / self._sizes[0]), self.per_layer(Q12 / self._sizes[1])
        self._known_Q1 = self.tensor(rows * qp.input_weight * self.move_unit)
        self._known_Q2 = self.tensor(rows * qp.input_gain * problem.domain_scale)
        self._add_free_response(qp.free_response * problem.domain_scale / state_unit)

    def _add_free_response(self, Q21: Array) -> None:
        self.Q21 = self.per_layer(Q21)

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.Q11, self.Q12, self.Q21

    def factors(self) -> tuple[Tensor, Tensor]:
        Q11, Q12, Q21 = self._parts()
        Q11 = Q11 * self._sizes[0]
        return self._known_Q1 + Q11 @ Q12 * self._sizes[1], self._known_Q2 + Q11 @ Q21


class SSUHtnn(SUHtnn):
    """Super-structured: Q11 and Q12 are block upper and lower triangular, and Q21 stacks the powers of a learned A."""

    def _add_free_response(self, Q21: Array) -> None:
        problem, n = self.problem, self.problem.n_states
        causal = np.kron(np.tri(problem.horizon)[:, problem.timing.block_starts], np.ones((n, problem.n_inputs)))
        self._causal = self.tensor(causal)
        self._structural_zeros = 2 * self.count * int((causal == 0).sum())
        self.A = self.per_layer(problem.Ad * problem.state_scale / problem.state_scale[:, None])
        self._to_state = self.tensor(problem.layout.selector("x")[:, :-1])
        # What the targets, the disturbances and the delayed inputs add to the powers of A is known, and stays.
        with torch.no_grad():
            self._known_Q21 = self.tensor(Q21) - self._powers()[0]

    def _powers(self) -> Tensor:
        powers: list[Tensor] = [self.A]
        while len(powers) < self.problem.horizon:
            powers.append(self.A @ powers[-1])
        return torch.cat(powers, dim=1) @ self._to_state

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.Q11 * self._causal.T, self.Q12 * self._causal, self._powers() + self._known_Q21

    def parameter_count(self) -> int:
        return super().parameter_count() - self._structural_zeros
