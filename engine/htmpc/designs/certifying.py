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
    """Prove from where a network's loop converges, and bracket its largest error and its slopes.

    Proofs are for the nominal plant and the double-precision network, and are checked in floating point. At the time
    limit or on a cancel, the bounds so far are returned, and they hold.

    Parameters
    ----------
    controller : Network or Result
        A network that was made for a problem. A result adds what its final test found.
    time_limit : float, default 60
        In seconds. More time proves more. With 10 or more, the work is shared among the cores.
    seed : int, default 0
        Of the searches and the sampled starts. The statistical draws do not depend on it.
    progress : Progress, optional
        Receives updates, most with the certificate so far, and can cancel the work.

    Returns
    -------
    Certificate
        `Result.with_certificate` attaches it.

    Raises
    ------
    InputError
        If the network has no problem, or the time limit or the seed is wrong.
    ProofError
        If a value found by search contradicts a bound.

    Examples
    --------
    >>> import htmpc
    >>> problem = htmpc.Problem(A=1, B=1, Q=1, R=1, horizon=3, u_min=-1, u_max=1, x_min=-5, x_max=5)
    >>> certificate = htmpc.certify(htmpc.clipped_lqr(problem))
    >>> round(certificate.lipschitz.upper, 3), certificate.error.upper < 1e-6
    (0.618, True)
    """
    limit = TimeLimit(positive_number("time_limit", time_limit), progress or Progress())
    prior = Prior(product_of_norms(controller))
    if isinstance(controller, Result) and controller.is_measured:
        slope = controller.facts.law_lipschitz if isinstance(controller.facts, ExactFacts) else None
        prior = Prior(prior.product_of_norms, slope, trusted_error_scale(controller), controller.metrics.worst_vector)
    return certify_network(network_of(controller), prior, random_seed(seed), limit)


def product_of_norms(controller: Network | Result) -> float:
    """The paper's estimate of the Lipschitz constant: the product of the layers' spectral norms.

    It counts the input's entries into later layers as biases, so it is not a bound in general.

    Parameters
    ----------
    controller : Network or Result
        For the result of an unfolded network, the layers are the paper's own, from before they were simplified.

    Returns
    -------
    float
        The estimate.
    """
    if isinstance(controller, Result) and isinstance(controller.facts, UnfoldedFacts):
        return controller.facts.product_of_norms
    return layer_norm_product(network_of(controller))
