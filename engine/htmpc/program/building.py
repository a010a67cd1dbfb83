"""What a controller does, written once: the guard around its law, its estimator and its memory.

The memory is [last move; last input vector], in departures from the operating point.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from htmpc.common.arrays import Array, Interval
from htmpc.networks.layer import Layer
from htmpc.networks.min_of_max import renumbered
from htmpc.networks.network import Network, stages
from htmpc.networks.single_precision import guarded_for_float32, round_inward
from htmpc.networks.weights import Weight, best_storage, identity, nonzeros
from htmpc.problems.definition import Problem
from htmpc.program.operations import Call, Function, IsFinite, Limit, Operation, Program, Read, Select, Shortcut
from htmpc.program.shortcut import find_shortcut


class _Builder:
    """Each method adds operations, and gives the number of the last."""

    def __init__(self, arguments: dict[str, int]) -> None:
        self._arguments, self._operations = arguments, list[Operation]()
        self._shortcut: Shortcut | None = None

    def add(self, operation: Operation) -> int:
        if isinstance(operation, Layer):
            used = {source: weight for source, weight in operation.weights.items() if nonzeros(weight)}
            operation = replace(operation, weights=used)
        self._operations.append(operation)
        return len(self._operations) - 1

    def size(self, value: int) -> int:
        return self._operations[value].size

    def read(self, argument: str, span: slice = slice(None)) -> int:
        entries = range(self._arguments[argument])[span]
        return self.add(Read(len(entries), argument, entries.start))

    def constant(self, values: Array) -> int:
        return self.add(Layer.of({}, values))

    def affine(self, size: int, terms: dict[int, Weight]) -> int:
        return self.add(Layer.of({source: best_storage(weight) for source, weight in terms.items()}, np.zeros(size)))

    def plus(self, value: int, shift: Array) -> int:
        return self.add(Layer.of({value: identity(len(shift))}, shift)) if shift.any() else value

    def clip(self, value: int, limits: Interval) -> int:
        return self.add(Layer.of({value: identity(self.size(value))}, 0, *limits, guard=True))

    def limit(self, value: int, limit: float) -> int:
        return self.add(Limit(self.size(value), value, limit))

    def is_finite(self, value: int, together: bool = False) -> int:
        return self.add(IsFinite(1 if together else self.size(value), value))

    def select(self, condition: int, chosen: int, otherwise: int) -> int:
        return self.add(Select(self.size(chosen), condition, chosen, otherwise))

    def finite_or(self, value: int, otherwise: Array) -> int:
        return self.select(self.is_finite(value), value, self.constant(otherwise))

    def departure(self, value: int, origin: Array, limit: float) -> int:
        """It is zero for an entry that is not finite."""
        return self.limit(self.plus(self.finite_or(value, origin), -origin), limit)

    def network(self, network: Network, vector: int, single: bool) -> int:
        own, problem = stages(network), network.problem
        own = guarded_for_float32(own, problem) if single else own
        numbers = [self.limit(vector, network.input_limit)]
        for stage in own:
            numbers.append(self.add(renumbered(stage, numbers)))
        if found := find_shortcut(own, problem.domain_scale if problem else np.ones(network.input_size)):
            self._shortcut = Shortcut(numbers[found.test], numbers[found.target], renumbered(found.layer, numbers))
        return numbers[-1]

    def function(self, **results: tuple[int, ...]) -> Function:
        return Function(self._arguments, tuple(self._operations), results, self._shortcut)


def _bounds(problem: Problem, single: bool) -> Interval:
    return Interval(*round_inward(problem.u_min, problem.u_max)) if single else Interval(problem.u_min, problem.u_max)


def law_function(network: Network, single: bool = False) -> Function:
    """The network alone, for finite inputs. For `single` precision its limits are rounded inward."""
    build = _Builder({"in": network.input_size})
    return build.function(u=(build.network(network, build.read("in"), single),))


def _step(network: Network, problem: Problem, single: bool) -> Function:
    """If any input is not finite, the move is the previous one where that is finite, and otherwise u_op."""
    build, bounds = _Builder({"in": network.input_size}), _bounds(problem, single)
    vector = build.read("in")
    valid, move = build.is_finite(vector, together=True), build.network(network, vector, single)
    if problem.uses_previous_input:
        safe = build.clip(build.finite_or(build.read("in", problem.layout.spans["u_prev"]), problem.u_op), bounds)
    else:
        safe = build.constant(np.clip(problem.u_op, *bounds))
    return build.function(u=(build.select(valid, move, safe),))


def reset_function(problem: Problem) -> Function:
    estimator, count = problem.estimator, len(problem.signal_names)
    build = _Builder({"signals": count, "u": problem.n_inputs})
    signals = build.departure(build.read("signals"), estimator.signal_origin, estimator.limit)
    move = build.departure(build.read("u"), problem.u_op, estimator.limit)
    terms = dict(zip((signals, move), np.hsplit(estimator.resting, [count])))
    return build.function(memory=(build.affine(estimator.memory_size, terms),))


class _Estimate(NamedTuple):
    build: _Builder
    memory: int
    vector: int


def _estimate(problem: Problem) -> _Estimate:
    """The departure of this sample's input vector: predicted, given the other signals, and corrected."""
    estimator, size, p = problem.estimator, problem.vector_size, problem.estimator.n_measured
    build = _Builder({"signals": len(problem.signal_names), "memory": estimator.memory_size})
    memory, places = build.finite_or(build.read("memory"), np.zeros(estimator.memory_size)), estimator.given_places
    terms = {memory: estimator.prediction.copy()}
    if places:
        given, last = build.read("signals", slice(p, None)), build.affine(len(places), {memory: terms[memory][places]})
        departure = build.departure(given, estimator.signal_origin[p:], estimator.limit)
        terms[memory][places] = 0
        terms[build.select(build.is_finite(given), departure, last)] = np.eye(size)[:, places]
    vector = build.affine(size, terms)
    if p:
        measured = build.read("signals", slice(p))
        departure = build.departure(measured, estimator.signal_origin[:p], estimator.limit)
        innovation = build.affine(p, {departure: identity(p), vector: -estimator.observation})
        used = build.select(build.is_finite(measured, together=True), innovation, build.constant(np.zeros(p)))
        vector = build.affine(size, {vector: identity(size), used: estimator.correction})
    return _Estimate(build, memory, build.limit(vector, estimator.limit))


def estimate_function(problem: Problem) -> Function:
    """The first half of an update, for simulations that call the law themselves."""
    build, _, vector = _estimate(problem)
    return build.function(vector=(vector,))


def _update(problem: Problem, single: bool) -> Function:
    """Where the law has no answer, the move is the last one."""
    (build, memory, vector), m = _estimate(problem), problem.n_inputs
    wanted = build.add(Call(m, build.plus(vector, problem.layout.origin), "step"))
    first = best_storage(np.eye(m, problem.estimator.memory_size))
    last = build.add(Layer.of({memory: first}, problem.u_op, *_bounds(problem, single), guard=True))
    move = build.select(build.is_finite(wanted, together=True), wanted, last)
    stored = build.limit(build.plus(move, -problem.u_op), problem.estimator.limit)
    return build.function(u=(move,), memory=(stored, vector))


def _override(problem: Problem) -> Function:
    """An entry of u that is not finite leaves that input at its move."""
    build, m = _Builder({"memory": problem.estimator.memory_size, "u": problem.n_inputs}), problem.n_inputs
    applied = build.read("u")
    departure = build.departure(applied, problem.u_op, problem.estimator.limit)
    move = build.select(build.is_finite(applied), departure, build.read("memory", slice(m)))
    return build.function(memory=(move, build.read("memory", slice(m, None))))


def memory_functions(problem: Problem, single: bool = False) -> Program:
    """All that keeps the memory. The update calls a function "step" for the law."""
    return {"reset": reset_function(problem), "update": _update(problem, single), "override": _override(problem)}


def law_program(network: Network, single: bool = False) -> Program:
    """The step alone, which is guarded if the network has a problem."""
    return {"step": _step(network, network.problem, single) if network.problem else law_function(network, single)}


def controller_program(network: Network, single: bool = False) -> Program:
    """What the exports hold: the step, and with an estimator the functions that keep the memory."""
    problem = network.problem
    memory = memory_functions(problem, single) if problem and problem.has_estimator else {}
    return {**law_program(network, single), **memory}
