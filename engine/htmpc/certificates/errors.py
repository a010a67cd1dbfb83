"""The error from all sides: found by search, guaranteed statistically, and proved."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.certificates.clip_form import clips_its_input
from htmpc.certificates.error_proof import ErrorProof
from htmpc.certificates.records import ErrorBracket
from htmpc.certificates.statistical import Draws
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.networks.network import Network

_SEARCH_STATES = 60_000
# Each stage's share of the time that is left when it starts.
_SEARCH_SHARE, _DRAWS_SHARE = 0.12, 0.15
_LEAST_SECONDS = 0.2
_PROVED = "branch and bound on the explicit law's regions"


def error_parts(
    network: Network,
    error_scale: Array | None,
    worst_vector: Sequence[float] | None,
    random: np.random.Generator,
    limit: TimeLimit,
) -> Iterator[dict[str, Any]]:
    """The fields `error` and `statistical` of a certificate, as they improve."""
    problem = network.problem_or_error("certified")
    search = WorstCaseSearch(problem, np.ones(network.output_size), random)
    if (bracket := _searched(network, search, error_scale, worst_vector, limit)) is None:
        return
    yield {"error": bracket}

    def with_witness(bracket: ErrorBracket, vector: Array) -> ErrorBracket:
        """The solver, and not the explicit law, has the last word on an error that is reported."""
        if len(vector) == 0 or len(inside := search.domain.inside(vector[None])) == 0:
            return bracket
        vector = inside[0]
        found = float(search.errors(network, search.label(vector[None], Progress())).max(initial=0.0))
        return replace(bracket, lower=found, witness=vector) if found > bracket.lower else bracket

    draws = Draws(network, problem, search.error_scale)
    for drawing in (draws.states, draws.starts):
        for bounds in drawing(limit.stage(_DRAWS_SHARE, _LEAST_SECONDS)):
            bracket = with_witness(bracket, draws.worst)
            yield {"statistical": bounds, "error": bracket}
    if clips_its_input(network, problem):
        return
    if why := search.domain.why_no_proof:
        yield {"error": replace(bracket, method=f"{bracket.method}; no tighter proof is tried, as {why}")}
        return
    proof, witness = ErrorProof(network, problem, search.error_scale, bracket.lower), None
    for upper, share in proof.bounds(random, limit.stage()):
        if proof.prover.witness is not witness:
            bracket = with_witness(bracket, witness := proof.prover.witness)
        if share is not None:
            bracket = bracket._with_part(upper if share else None, share)
        elif upper < (np.inf if bracket.upper is None else bracket.upper):
            bracket = replace(bracket, upper=upper, method=_PROVED)
            bracket = bracket._with_part(bracket.partial_upper, bracket.partial_share)
        yield {"error": bracket}
    if bracket.method != _PROVED:
        why = proof.failure or "the time ran out before a tighter proof covered the domain"
        yield {"error": replace(bracket, method=f"{bracket.method}; {why}")}


def _searched(
    network: Network,
    search: WorstCaseSearch,
    error_scale: Array | None,
    worst_vector: Sequence[float] | None,
    limit: TimeLimit,
) -> ErrorBracket | None:
    """With the trivial upper bound, if there is one. None if no state could be solved."""
    problem, stage = search.problem, limit.stage(_SEARCH_SHARE)
    states = search.fresh(network, _SEARCH_STATES, stage)
    if len(states) == 0:
        return None
    search.error_scale = problem.error_scale(states.moves) if error_scale is None else error_scale
    if worst_vector is not None:
        known = np.array([worst_vector])
        states += search.label(known[search.domain.contains(known)], stage)
    worst = search.climb(network, states, _SEARCH_STATES, limit.stage(_SEARCH_SHARE))[:1]
    lower, last = float(search.errors(network, worst)[0]), network.layers[-1]
    bracket = ErrorBracket(lower, None, worst.vectors[0], "not proved", tuple(search.error_scale.tolist()))
    within_bounds = (last.lower >= problem.u_min) & (last.upper <= problem.u_max)
    if (within_bounds & (problem.u_max - problem.u_min <= search.error_scale)).all():
        return replace(bracket, upper=1.0, method="both moves are within the input bounds")
    return bracket
