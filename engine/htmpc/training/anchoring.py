"""The anchored network in NumPy: which rows it keeps, its ADMM weights, and its layers.

    s_1 = z,   c_k = clip(s_k),   s_(k+1) = z + W_k (s_k - c_k) + V_k (c_k - z)

z is the unconstrained optimum on some of the QP's rows. Where z is within its limits both brackets
vanish for any W and V, so the network is the unconstrained optimum there.
"""

from collections.abc import Sequence

import numpy as np

from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common.arrays import Array, ControlLaw, positive_or_one
from htmpc.common.progress import Progress
from htmpc.networks.layer import Layer
from htmpc.networks.weights import identity
from htmpc.problems.definition import Problem
from htmpc.qp.parametric import INPUT_ROW, parametric_qp
from htmpc.qp.solver import scaled_count

_RELAXATION = 1.7
_STEEPEST_RHO = 0.25
_NEGLIGIBLE_LOSS = 1e-48
"""The fourth power of an error of 1e-12, so that the search does not chase rounding."""
_SAMPLE = 600
_SEARCH_EVALUATIONS = 3000


def width_range(problem: Problem) -> tuple[int, int]:
    """The fewest and the most rows that a layer can keep."""
    qp = parametric_qp(problem)
    return problem.n_inputs, problem.n_inputs + int(qp.bounded[problem.n_inputs :].sum())


class Anchor:
    """The first `width` limited rows in order of time, since late moves matter least to the first."""

    def __init__(self, problem: Problem, width: int) -> None:
        qp = parametric_qp(problem)
        first_move = (qp.kind == INPUT_ROW) & (qp.step == 0)
        order = np.lexsort((qp.kind, qp.step))
        rows = order[(qp.bounded | first_move)[order]][:width]
        self._problem, self.width = problem, len(rows)
        self._is_input = qp.kind[rows] == INPUT_ROW
        self.gain = qp.gain[rows] * problem.domain_scale
        # The rows are taken less their offset, which the output adds back.
        self.lower, self.upper = (qp.lower - qp.offset)[rows], (qp.upper - qp.offset)[rows]
        self.move_offset = qp.offset[: problem.n_inputs]
        self._gram = qp.gram[np.ix_(rows, rows)]

    def admm_weights(self, steps: int, log_rho: Array) -> Array:
        """[W, V] of each over-relaxed ADMM step, with the penalty rho / diag(H^-1).

        `log_rho` has the logarithms of rho in the first and the last step, and of a further factor on
        the rate and output rows. s - c is the multiplier over rho, so it is rescaled as rho changes.
        """
        eye = np.eye(self.width)
        rho = np.exp(np.linspace(log_rho[0], log_rho[1], steps))[:, None, None]
        penalty = np.where(self._is_input, 1.0, np.exp(log_rho[2])) / positive_or_one(np.diag(self._gram))
        weighted = rho * self._gram * penalty
        M = _RELAXATION * np.linalg.solve(eye + weighted, weighted)
        carried = np.concatenate([rho[:1], rho[:-1]]) / rho
        return np.concatenate([(eye - M) * carried, (1 - _RELAXATION) * eye + M], axis=2)

    def controller(self, weights: Array) -> ControlLaw:
        problem = self._problem

        def first_move(vectors: Array) -> Array:
            z = s = problem.layout.scaled(vectors) @ self.gain.T
            for both in weights:
                c = s.clip(self.lower, self.upper)
                s = z + np.hstack([s - c, c - z]) @ both.T
            move = (s[:, : problem.n_inputs] + self.move_offset) * problem.input_scale + problem.u_op
            return np.clip(move, *problem.move_limits(vectors))

        return first_move

    def tuned_weights(self, steps: int, search: WorstCaseSearch, states: Labelled, progress: Progress) -> Array:
        """ADMM weights for the worst states, which want a much larger rho than typical ones do."""
        log_rho = np.array([1.0, 1.0, 0.0])
        sample = states[: scaled_count(self._problem, _SAMPLE)]
        strides = (2.0, 1.0) if steps else ()
        for stride in strides:
            untrained = self.controller(self.admm_weights(steps, log_rho))
            peaks = search.climb(untrained, states, _SEARCH_EVALUATIONS, progress)
            sample += peaks[: len(sample) // 8]
            log_rho = self._compass_search(steps, log_rho, stride, search, sample, progress)
        return self.admm_weights(steps, log_rho)

    def _compass_search(
        self, steps: int, log_rho: Array, stride: float, search: WorstCaseSearch, sample: Labelled, progress: Progress
    ) -> Array:
        def loss(trial: Array) -> float:
            errors = search.errors(self.controller(self.admm_weights(steps, trial)), sample)
            return float(np.mean(errors**4)) + _NEGLIGIBLE_LOSS

        directions = np.array([[1, 1, 0], [1, 0, 0], [0, 1, 0]])
        if not self._is_input.all():
            directions = np.vstack([directions, [0, 0, 1]])
        best = loss(log_rho)
        while stride > 0.3 and not progress.cancelled:
            before = best
            for move in (*(stride * directions), *(-stride * directions)):
                trial = np.clip(log_rho + move, -3, 8)
                # A steep change of rho makes large weights, which cost precision and loosen the certificates.
                if abs(trial[0] - trial[1]) > _STEEPEST_RHO * steps:
                    continue
                if not progress.cancelled and (value := loss(trial)) < 0.95 * best:
                    log_rho, best = trial, value
            if not best < before:
                stride /= 2
        return log_rho

    def layers(self, weights: Sequence[Array]) -> list[Layer]:
        """Layers over the scaled input, from each step's [W, V]. The last step gives the first move only."""
        Z = self.gain
        layers = [Layer.of({0: Z})]
        for step, both in enumerate(weights):
            W, V = np.hsplit(both, 2)
            s = len(layers)
            layers.append(Layer.of({s: identity(self.width)}, 0, self.lower, self.upper))
            if step == 0:
                terms = {0: Z[: len(W)] + (W - V) @ Z, s + 1: V - W}
            else:
                terms = {0: Z[: len(W)] - V @ Z, s: W, s + 1: V - W}
            layers.append(Layer.of(terms))
        last = layers.pop()
        return [*layers, Layer.of(last.weights, np.pad(self.move_offset, (0, last.size - len(self.move_offset))))]
