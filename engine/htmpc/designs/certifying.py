"""Certificates for a network, or for a result, which knows more about it."""

from htmpc.certificates.certifier import Prior, certify_network
from htmpc.certificates.lipschitz import layer_norm_product
from htmpc.certificates.records import Certificate
from htmpc.common import defaults
from htmpc.common.limits import positive_number, random_seed
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.designs.result import Result, network_of, trusted_error_scale
from htmpc.networks.facts import ExactFacts, UnfoldedFacts
from htmpc.networks.network import Network


def certify(
    controller: Network | Result,
    *,
    time_limit: float = defaults.CERTIFY_SECONDS,
    seed: int = 0,
    progress: Progress | None = None,
) -> Certificate:
    limit = TimeLimit(positive_number("time_limit", time_limit), progress or Progress())
    prior = Prior(product_of_norms(controller))
    if isinstance(controller, Result) and controller.is_measured:
        slope = controller.facts.law_lipschitz if isinstance(controller.facts, ExactFacts) else None
        prior = Prior(prior.product_of_norms, slope, trusted_error_scale(controller), controller.metrics.worst_vector)
    return certify_network(network_of(controller), prior, random_seed(seed), limit)


def product_of_norms(controller: Network | Result) -> float:
    if isinstance(controller, Result) and isinstance(controller.facts, UnfoldedFacts):
        return controller.facts.product_of_norms
    return layer_norm_product(network_of(controller))
