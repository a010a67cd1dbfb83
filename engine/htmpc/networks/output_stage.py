"""The last layers of every controller, which enforce the hard limits whatever comes before them."""

from collections.abc import Sequence

import numpy as np

from htmpc.common.tolerances import EPSILON
from htmpc.networks.layer import Layer
from htmpc.networks.network import Network
from htmpc.networks.simplify import simplify
from htmpc.networks.weights import dense, identity
from htmpc.problems.definition import Problem


def controller_network(problem: Problem, hidden: Sequence[Layer], move: Layer, *, tidy: bool = True) -> Network:
    """Finish a network whose layer `move` gives the wanted first move, in the user's units.

    The change from u_prev is clipped first and the move itself last, so the input bounds win.
    """
    layers, weights, bias = list(hidden), dict(move.weights), move.bias
    if problem.rate_limited.any():
        previous = problem.layout.selector("u_prev")[:, :-1]
        weights[0] = (dense(weights[0]) if 0 in weights else 0) - previous
        # Adding u_prev back rounds, so the limits give up a few units in the last place.
        margin = 4 * EPSILON * problem.layout.part(problem.domain_scale, "u_prev")
        lower, upper = np.minimum(problem.du_min + margin, 0), np.maximum(problem.du_max - margin, 0)
        layers.append(Layer.of(weights, bias, lower, upper, guard=True))
        weights, bias = {0: previous, len(layers): identity(problem.n_inputs)}, np.zeros(problem.n_inputs)
    layers.append(Layer.of(weights, bias, problem.u_min, problem.u_max, guard=True))
    network = Network(problem.vector_size, layers, problem)
    return simplify(network) if tidy else network
