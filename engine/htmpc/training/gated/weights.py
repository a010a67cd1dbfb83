"""The weights of a gated network, the law that they give, and its layers.

    f = D x,   z = G f,   d = z - clip(z),   g = gains' |d|,   h_1 = hardtanh(W_0 [scales * d; f; 1])
    y_k = S_k [h_k; f; 1],   e_k = y_k - clip(y_k),   h_(k+1) = hardtanh(W_k [e_k; h_k; f; 1])
    u = u_lqr + clip(W_last [e; h; f; 1] - u_lqr, -g, g)

Only a network that starts as gradient steps has the soft rows y. z is the unconstrained optimum on some rows of the QP.
Where it is within its limits the gate g is shut, so the network is the LQR there, whatever the weights are.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from htmpc.common.arrays import Array, Indices, Interval
from htmpc.networks.layer import Layer
from htmpc.networks.min_max_law import base_rows, gives_change
from htmpc.networks.network import Network
from htmpc.networks.weights import Weight, best_storage, identity
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import parametric_qp
from htmpc.training.lowering import in_user_units

_FIRST_OUTPUT = 0.01
"""The size of the last matrix's first weights."""


class Front(NamedTuple):
    """What the layers read. `directions` is D, on the scaled vector, and `to_rows` is G, for those `rows` of the QP."""

    directions: Array
    rows: Indices
    to_rows: Array
    scales: Array
    gains: Array

    def first(self, count: int) -> "Front":
        return Front(self.directions, *(part[:count] for part in self[1:]))  # type: ignore[arg-type]

    def limits(self, problem: Problem) -> Interval:
        qp = parametric_qp(problem)
        return Interval(*((end - qp.offset)[self.rows] for end in (qp.lower, qp.upper)))


def output_map(problem: Problem) -> tuple[Array, Array]:
    """The move over `input_scale` is the first times the network's output, plus the second times the scaled vector."""
    window = np.where(gives_change(problem), problem.du_max - problem.du_min, np.inf) / 2 / problem.input_scale
    base = base_rows(problem)[:, :-1] * problem.domain_scale / problem.input_scale[:, None]
    return np.where(window > 0, np.minimum(window, 1), 1), base


@dataclass(frozen=True, eq=False)
class GatedWeights:
    """`middle` stacks the matrices between the `first` and the `last`, and `soft` stacks the S_k."""

    front: Front
    first: Array
    middle: Array
    last: Array
    soft: Array
    soft_limits: Array

    @classmethod
    def drawn(cls, front: Front, layers: int, width: int, moves: int, random: np.random.Generator) -> Self:
        """With no bias, so that an odd law starts odd."""
        rows, count = front.to_rows.shape

        def matrix(*shape: int) -> Array:
            weights = random.normal(size=(*shape[:-1], shape[-1] + count + 1)) / np.sqrt(shape[-1] + count)
            weights[..., -1] = 0
            return weights

        plain = matrix(width, rows), matrix(layers - 1, width, width), _FIRST_OUTPUT * matrix(moves, width)
        return cls(front, *plain, matrix(layers, 0, width), np.zeros((2, 0)))

    @property
    def layers(self) -> int:
        return len(self.middle) + 1

    @property
    def width(self) -> int:
        return len(self.first)

    @property
    def matrices(self) -> list[Array]:
        return [self.first, *self.middle, self.last]

    @property
    def trained(self) -> tuple[Array, ...]:
        return self.first, self.middle, self.last, self.soft

    @property
    def parameter_count(self) -> int:
        return sum(part.size for part in self.trained)

    def operations(self, problem: Problem) -> int:
        """Before the network is built, and without the output stage."""
        (rows, count), m = self.front.to_rows.shape, problem.n_inputs
        weights = self.parameter_count - self.layers * (self.width - 2 * self.soft.shape[1]) - m
        return (count + 2 * m) * problem.vector_size + rows * (count + 6) + weights + 10 * m

    def astype(self, dtype: type[np.floating[Any]]) -> Self:
        """A copy."""
        first, middle, last, soft = (part.astype(dtype) for part in self.trained)
        return replace(self, first=first, middle=middle, last=last, soft=soft)

    def grown(self, front: Front, layers: int, width: int, random: np.random.Generator) -> Self:
        """Of one with no soft rows: the same function with more rows, layers and neurons."""
        new, own = self.drawn(front, layers, width, len(self.last), random), self.width
        shared = len(front.directions) + 1
        # A new layer passes on what the one before it gives.
        passing = [np.eye(own, own + shared)] * (layers - self.layers)
        for matrix, old in zip(new.matrices, [*self.matrices[:-1], *passing, self.last]):
            matrix[: len(old)] = 0
            matrix[: len(old), : old.shape[1] - shared], matrix[: len(old), -shared:] = np.hsplit(old, [-shared])
        return new

    def fits(self, problem: Problem) -> bool:
        """Whether stored weights are whole, and of the problem's sizes."""
        front, (count, width) = self.front, (len(self.front.directions), self.width)
        rows, soft, after = len(front.rows), self.soft_limits.shape[-1], width + count + 1
        parts = *front, *self.trained, self.soft_limits
        shapes = [(count, problem.vector_size), (rows,), (rows, count), (rows,), (rows,), (width, rows + count + 1)]
        shapes += [(self.layers - 1, width, soft + after), (problem.n_inputs, soft + after)]
        shapes += [(self.layers, soft, after), (2, soft)]
        is_row = front.rows.dtype.kind == "i" and np.isin(front.rows, range(len(parametric_qp(problem).kind))).all()
        return [part.shape for part in parts] == shapes and bool(is_row)


class GatedLaw:
    """The control law, with its hidden layers in the precision of the weights. It has one column for each state."""

    def __init__(self, problem: Problem, weights: GatedWeights) -> None:
        qp, m, front, dtype = parametric_qp(problem), problem.n_inputs, weights.front, weights.first.dtype
        self._problem, self._matrices, self._dtype = problem, weights.matrices, dtype
        self._directions, self._to_rows, self._gains = (
            one.astype(dtype) for one in (front.directions, front.to_rows, front.gains)
        )
        self._lower, self._upper, self._scales = (
            one.astype(dtype)[:, None] for one in (*front.limits(problem), front.scales)
        )
        self._soft, self._soft_limits = weights.soft, weights.soft_limits.astype(dtype)[:, :, None]
        self._lqr, self._offset = qp.gain[:m] * problem.domain_scale, qp.offset[:m, None]
        self._output, self._base = output_map(problem)

    def excess(self, inputs: Array) -> tuple[Array, Array]:
        """The values of f and d."""
        features = self._directions @ inputs
        rows = self._to_rows @ features
        rows -= np.minimum(np.maximum(rows, self._lower), self._upper)
        return features, rows

    def output(self, features: Array, excess: Array, operands: list[Array] | None = None) -> Array:
        """Before the gate. `operands` gets what each matrix multiplies."""
        operand = np.empty((len(excess) + len(features) + 1, features.shape[1]), self._dtype)
        np.multiply(excess, self._scales, out=operand[: len(excess)])
        operand[len(excess) : -1], operand[-1] = features, 1
        for matrix, soft in zip(self._matrices, self._soft):
            if operands is not None:
                operands.append(operand)
            count, end = len(soft), len(soft) + len(matrix)
            following = np.empty((end + len(features) + 1, features.shape[1]), self._dtype)
            hidden = np.matmul(matrix, operand, out=following[count:end])
            hidden.clip(-1, 1, out=hidden)
            following[end:], operand = operand[-len(features) - 1 :], following
            if count:
                rows = np.matmul(soft, operand[count:], out=operand[:count])
                rows -= np.minimum(np.maximum(rows, self._soft_limits[0]), self._soft_limits[1])
        if operands is not None:
            operands.append(operand)
        return self._matrices[-1] @ operand

    def __call__(self, vectors: Array) -> Array:
        problem = self._problem
        inputs = problem.layout.scaled(vectors).T
        moves = self._lqr @ inputs + self._offset
        for start in range(0, len(vectors), 1000):
            features, excess = self.excess(inputs[:, start : start + 1000].astype(self._dtype))
            gate = self._gains @ np.abs(excess)
            if len(opened := np.flatnonzero(gate)):
                output = self.output(features.take(opened, axis=1), excess.take(opened, axis=1))
                places, gate = start + opened, gate[opened]
                change = self._output[:, None] * output + self._base @ inputs[:, places] - moves[:, places]
                moves[:, places] += np.minimum(np.maximum(change, -gate), gate)
        return problem.feasible.enforced(vectors, moves.T * problem.input_scale + problem.u_op)


def gated_network(problem: Problem, weights: GatedWeights) -> Network:
    """It is not simplified, since each difference must be formed as it stands to be exactly zero at a shut gate."""
    front, qp, m, layers = weights.front, parametric_qp(problem), problem.n_inputs, list[Layer]()
    count, ones, minus = len(front.directions), identity(len(front.rows)), identity(len(front.rows), -1)

    def add(terms: dict[int, Weight], bias: Any = 0, lower: Any = -np.inf, upper: Any = np.inf) -> int:
        layers.append(Layer.of(terms, bias, lower, upper))
        return len(layers)

    f = add({0: best_storage(front.directions)})
    z = add({f: front.to_rows})
    d = add({z: ones, add({z: ones}, 0, *front.limits(problem)): minus})
    # |d| = 2 max(d, 0) - d
    gate = add({d: -front.gains[None], add({d: ones}, 0, 0): 2 * front.gains[None]})
    reads, (output, base) = [d], output_map(problem)

    def product(matrix: Array) -> dict[int, Weight]:
        """Of the layers that it `reads`, and of f. Its last column is the bias."""
        ends = np.cumsum([layers[source - 1].size for source in reads])
        return dict(zip([*reads, f], np.hsplit(matrix[:, :-1], ends)))

    first = weights.first * np.append(front.scales, np.ones(count + 1))
    for matrix, soft in zip([first, *weights.middle], weights.soft):
        reads = [add(product(matrix), matrix[:, -1], -1, 1)]
        if len(soft):
            y, each = add(product(soft), soft[:, -1]), identity(len(soft))
            reads = [add({y: each, add({y: each}, 0, *weights.soft_limits): -each}), *reads]
    lqr, each = add({0: qp.gain[:m] * problem.domain_scale}, qp.offset[:m]), identity(m)
    last = output[:, None] * weights.last
    change = add(product(last) | {lqr: -each} | ({0: base} if base.any() else {}), last[:, -1])
    # One end after the other: side by side, both clips would tie at a set point, and give a wrong gain there.
    for sign in (-1, 1):
        beyond = add({change: sign * each, gate: -np.ones((m, 1))}, 0, 0)
        change = add({change: each, beyond: -sign * each})
    add({lqr: each, change: each})
    return in_user_units(problem, layers, tidy=False)
