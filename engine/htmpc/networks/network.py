"""A HardTanh network in plain NumPy."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array
from htmpc.common.tolerances import INPUT_HEADROOM
from htmpc.errors import InputError
from htmpc.networks.evaluation import BatchEvaluator, step_evaluator
from htmpc.networks.layer import Layer
from htmpc.networks.weights import nonzeros
from htmpc.problems.definition import Problem
from htmpc.problems.fields import input_vectors


class Network:
    """Maps the law's input vector to the first move, in the user's units. The last layer is the output.

    Inputs are first clipped to +-`input_limit`, far outside the domain, so that no finite input can
    overflow into a NaN. `problem` is the problem that the network was made for, if there is one.
    """

    def __init__(
        self, input_size: int, layers: Sequence[Layer], problem: Problem | None = None, input_limit: float | None = None
    ) -> None:
        self.input_size, self.layers, self.problem = input_size, tuple(layers), problem
        if input_limit is None:
            input_limit = INPUT_HEADROOM * (1.0 if problem is None else float(problem.domain_scale.max()))
        self.input_limit = float(input_limit)
        self.sizes = (input_size, *(layer.size for layer in self.layers))
        self.output_size = self.sizes[-1]
        self.input_names = problem.vector_names if problem else tuple(f"x{i + 1}" for i in range(input_size))
        self._check()

    def _check(self) -> None:
        if not self.layers or not self.input_limit > 0:
            raise InputError("A network needs at least one layer and a positive input limit.")
        for number, layer in enumerate(self.layers, 1):
            for source, weight in layer.weights.items():
                if not 0 <= source < number or weight.shape != (layer.size, self.sizes[source]):
                    raise InputError(f"Layer {number} has a weight that does not fit its source, {source}.")
                if not np.isfinite(weight.data if scipy.sparse.issparse(weight) else weight).all():
                    raise InputError(f"Layer {number} has a weight that is not finite.")
            ordered = (layer.lower <= layer.upper) & (layer.lower < np.inf) & (layer.upper > -np.inf)
            if not (np.isfinite(layer.bias).all() and ordered.all()):
                raise InputError(f"Layer {number} has a bias that is not finite, or limits out of order.")
        problem = self.problem
        if problem and (self.input_size, self.output_size) != (problem.vector_size, problem.n_inputs):
            raise InputError("The network's input and output sizes do not fit its problem.")

    def __call__(self, vectors: ArrayLike) -> Array:
        """The output for one input vector, or for one in each row."""
        points = input_vectors(vectors, self.input_names)
        if points.size == self.input_size:
            return self.unchecked_step(points.ravel()).reshape(*points.shape[:-1], -1)
        return self._batch(points)

    @cached_property
    def unchecked_step(self) -> Callable[[Array], Array]:
        """The quickest way to the output for one finite float64 vector of the right length."""
        return step_evaluator(self.layers, self.sizes, self.input_limit)

    @cached_property
    def _batch(self) -> BatchEvaluator:
        return BatchEvaluator(self.layers, self.sizes, self.input_limit)

    @cached_property
    def multiply_adds(self) -> int:
        """Operations per step: the number of non-zero weights."""
        return sum(nonzeros(weight) for layer in self.layers for weight in layer.weights.values())

    @property
    def depth(self) -> int:
        """The number of layers that clip."""
        return sum(layer.clips for layer in self.layers)

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever a weight, a limit or the problem does."""
        digest = hashlib.sha256(repr((self.sizes, self.input_limit)).encode())
        digest.update((self.problem.fingerprint if self.problem else "").encode())
        for layer in self.layers:
            parts = [layer.bias, layer.lower, layer.upper]
            for source, weight in layer.weights.items():
                entries = scipy.sparse.csr_array(weight)
                parts += [np.array([source]), entries.indptr, entries.indices, entries.data]
            digest.update(b"".join(np.asarray(part, dtype="<f8").tobytes() for part in parts))
        return digest.hexdigest()

    def with_layers(self, layers: Sequence[Layer]) -> Network:
        return Network(self.input_size, layers, self.problem, self.input_limit)

    def problem_or_error(self, action: str) -> Problem:
        if self.problem is None:
            raise InputError(f"Only a network that was made for a problem can be {action}.")
        return self.problem

    def __getstate__(self) -> dict[str, Any]:
        # Evaluators are rebuilt on demand, so they need not travel between processes.
        return {key: value for key, value in self.__dict__.items() if key not in ("unchecked_step", "_batch")}

    def __repr__(self) -> str:
        size = f"{self.depth} clip layers, {self.multiply_adds} multiply-adds"
        return f"<Network {self.input_size} -> {self.output_size}: {size}>"
