"""What a figure holds on, in words."""

from typing import NamedTuple

from htmpc.problems.definition import Problem

_LARGE = 20_000
"""Operations. A network for a box that is larger than this is worth a try on the reachable states."""
SUGGESTION = 'The box holds many states that no loop visits: try reachable = true under [domain], with the goal "loop".'


class DomainWords(NamedTuple):
    """Proofs and slopes are always for the `box`. Errors, closed loops and statistics are for the problem's domain."""

    kind: str
    description: str
    box: str
    sampled_box: str
    """What a share of the box is a share of."""
    errors: str
    starts: str
    all_starts: str
    guarantee: str
    """Where the error's statistical bound holds, with a place for the share that it leaves out."""
    how_drawn: str
    wider: str


def domain_words(problem: Problem) -> DomainWords:
    box = "the box" if problem.reachable else "the domain"
    sampled = (
        box if problem.feasible.exist_all_over(problem.layout.domain) else f"the part of {box} that has a feasible move"
    )
    if not problem.reachable:
        previews = " over all previews in the reference range" if problem.preview else ""
        previews = " over all previews in their ranges" if problem.disturbance_preview else previews
        whole = "the whole box of input vectors"
        guarantee = f"on all but {{}} of {sampled}, for uniform states"
        return DomainWords("box", whole, box, sampled, previews, "", sampled, guarantee, "uniform", "Widen the domain")
    if problem.tracked or problem.disturbances:
        signals = " and ".join(["references"] * bool(problem.tracked) + ["disturbances"] * bool(problem.disturbances))
        origin, starts, wider = f"from rest, under steps and ramps of the {signals}", "the reachable states", signals
        among = f" among {starts}"
    else:
        origin, starts, wider = "from anywhere in the box of states", "the box of states", "states"
        among = f" in {starts}" + ", with the past moves at rest" * bool(problem.layout.past)
    description = f"the reachable states: those that the true MPC's loop visits {origin}"
    guarantee = "throughout all but {} of the episodes that the true MPC holds"
    words = " on the reachable states", among, starts, guarantee, "random", f"Widen the ranges of the {wider}"
    return DomainWords("reachable", description, box, sampled, *words)


def would_gain_from_reachable(problem: Problem, has_failed: bool, operations: int) -> bool:
    """A regulator that is given the state alone starts anywhere in its box, and so visits all of it."""
    has_unvisited_states = bool(problem.tracked or problem.disturbances or problem.layout.past)
    return not problem.reachable and has_unvisited_states and (has_failed or operations > _LARGE)
