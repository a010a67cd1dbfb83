"""The estimator and the memory around the law, as ONNX models."""

import numpy as np
import onnx

from htmpc.common.arrays import Array
from htmpc.exporters.onnx_graph import Graph
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem


def _limited(graph: Graph, tensor: str, limit: float) -> str:
    return graph.node("Min", graph.node("Max", tensor, graph.constant(-limit)), graph.constant(limit))


def _departures(graph: Graph, origin: Array, limit: float) -> tuple[str, str]:
    """The input less its origin, and which of its entries are finite. The others become zero, before any product."""
    finite = graph.node("Less", graph.node("Abs", "input"), graph.constant(np.inf))
    gaps = graph.node("Where", finite, graph.node("Sub", "input", graph.constant(origin)), graph.constant(0))
    return _limited(graph, gaps, limit), finite


def _times(graph: Graph, matrix: Array, tensor: str, bias: float = 0.0) -> str:
    return graph.gemm(tensor, matrix, np.full(len(matrix), bias))


def reset_model(problem: Problem, name: str) -> onnx.ModelProto:
    """From [signals, u] to the memory."""
    graph, estimator = Graph(relu=False), problem.estimator
    gaps, _ = _departures(graph, np.concatenate([estimator.signal_origin, problem.u_op]), estimator.limit)
    _times(graph, estimator.resting, gaps)
    return graph.model(name, (estimator.resting.shape[1], estimator.memory_size), "memory")


def update_model(network: Network, problem: Problem, name: str, relu: bool) -> onnx.ModelProto:
    """From [signals, memory] to [u, memory]."""
    graph, estimator, p = Graph(relu), problem.estimator, problem.estimator.n_measured
    origin = np.pad(estimator.signal_origin, (0, estimator.memory_size))
    measured, others, memory = np.vsplit(np.eye(len(origin)), [p, len(estimator.signal_origin)])
    placed = np.eye(problem.vector_size)[:, estimator.given_places] @ others
    gaps, finite = _departures(graph, origin, estimator.limit)
    ones = graph.node("Cast", finite, to=onnx.TensorProto.FLOAT)

    # Masks of zeros and ones choose between a signal and its prediction, and drop the correction.
    kept = graph.node("Mul", _times(graph, estimator.prediction @ memory, gaps), _times(graph, -placed, ones, 1))
    prior = graph.node("Add", kept, _times(graph, placed, gaps))
    errors = graph.node("Sub", _times(graph, measured, gaps), _times(graph, estimator.observation, prior))
    all_finite = graph.node("Relu", _times(graph, np.ones((p, p)) @ measured, ones, 1 - p))
    change = _times(graph, estimator.correction, graph.node("Mul", errors, all_finite))
    vector = _limited(graph, graph.node("Add", prior, change), estimator.limit)
    move = graph.add_network(network, graph.node("Add", vector, graph.constant(problem.layout.origin)))
    graph.node("Concat", move, graph.node("Sub", move, graph.constant(problem.u_op)), vector, axis=1)
    return graph.model(name, (len(origin), problem.n_inputs + estimator.memory_size), "output")
