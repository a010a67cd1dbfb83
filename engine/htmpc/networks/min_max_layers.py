"""A min-max law as HardTanh layers that equal it for every input, and the law that such layers stand for.

    max(a, b, c) = c + clip(b - c + clip(a - b, 0, inf), 0, inf)

So a chain of comparisons takes three weights for each. The terms are such chains over the pieces, and their minimum is
a tree of short ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from htmpc.common.arrays import Array, Indices, positive_or_one
from htmpc.networks.layer import Layer
from htmpc.networks.min_max import MinMax
from htmpc.networks.min_max_law import MinMaxLaw, base_rows, gives_change
from htmpc.networks.min_of_max import MinOfMax, Stage, are_equal, operation_count, renumbered
from htmpc.networks.output_stage import with_output_stage, without_constraint_layers
from htmpc.networks.weights import Weight, best_storage, dense, identity
from htmpc.problems.definition import Problem

_NO_DIRECTION = 1e-11
"""Of the largest singular value. Below it, a direction is the rounding of the pieces."""
_TERMS_IN_A_CHAIN = 4
"""As shallow a tree as pairs give, with a sixth fewer weights."""


def layers_of(law: MinMaxLaw) -> list[Layer]:
    """The definition of its network."""
    pieces, comparisons = _pieces_and_comparisons(law)
    return _with_output_stage(law.problem, comparison_layers(pieces, comparisons))


def stages_of(law: MinMaxLaw) -> list[Stage]:
    """The same function as it is computed. With symmetric limits, many pieces differ only in their offsets."""
    pieces, comparisons = _pieces_and_comparisons(law)
    shared, places = _with_shared_gains(pieces)
    alone, shared = (_through_few_directions(one, law.problem.domain_scale) for one in ([pieces], shared))
    hidden = min(alone, shared, key=_operations)
    if hidden is shared:
        terms = tuple([places[term].tolist() for term in own] for own in comparisons.terms)
        comparisons = replace(comparisons, terms=terms)
    stand_in = Layer.of({}, np.zeros(comparisons.size))
    stages: list[Stage] = [*_with_output_stage(law.problem, [*hidden, stand_in])]
    place = len(hidden) + int(law.problem.layout.origin.any())
    stages[place] = replace(comparisons, source=place)
    return stages


def _operations(stages: Sequence[Stage]) -> int:
    return sum(map(operation_count, stages))


def _through_few_directions(layers: list[Layer], scale: Array) -> list[Layer]:
    """The same with the first layer in two, if its gains span so few directions that this saves a third of the work.

    They do with dead time or few free moves: the law then depends on the vector through a few predictions alone.
    """
    first, *others = layers
    gains = dense(first.weights[0]) * scale
    _, sizes, right = np.linalg.svd(gains / positive_or_one(np.linalg.norm(gains, axis=1))[:, None], False)
    directions = right[sizes > _NO_DIRECTION * sizes[0]]
    if not len(directions) or 3 * len(directions) * sum(gains.shape) > 2 * operation_count(first):
        return layers
    # What no piece reads stays unread, whatever the rounding.
    directions = directions * gains.any(axis=0)
    parted = Layer.of({0: directions / scale}), Layer.of({1: gains @ directions.T}, first.bias)
    return [*parted, *(renumbered(one, (0, 2)) for one in others)]


def _with_shared_gains(pieces: Layer) -> tuple[list[Layer], Indices]:
    """Layers that multiply by each gain once, and the new place of each piece.

    The first piece of every gain comes first, then the second, and so on. So they are read in a few straight runs.
    """
    gains, member, counts = np.unique(pieces.weights[0], axis=0, return_inverse=True, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")
    member = np.argsort(commonest)[member.ravel()]
    by_gain = np.argsort(member, kind="stable")
    rank = np.arange(len(member)) - np.searchsorted(member[by_gain], member[by_gain])
    order = by_gain[np.argsort(rank, kind="stable")]
    spread = Layer.of({1: _picking(member[order].tolist(), len(gains))}, pieces.bias[order])
    return [Layer.of({0: gains[commonest]}), spread], np.argsort(order)


def operations(law: MinMaxLaw) -> int:
    """The network's `multiply_adds`, without building its layers."""
    return _operations(stages_of(law))


def _pieces_and_comparisons(law: MinMaxLaw) -> tuple[Layer, MinOfMax]:
    problem, forms, relative = law.problem, law.forms, gives_change(law.problem)
    lower = np.where(relative, problem.du_min, problem.u_min - problem.u_op)
    upper = np.where(relative, problem.du_max, problem.u_max - problem.u_op)
    gains, offsets = np.vstack([form.gains for form in forms]), np.concatenate([form.offsets for form in forms])
    starts = np.cumsum([0, *(len(form.gains) for form in forms)]).tolist()
    terms = tuple([[start + j for j in term] for term in form.terms] for form, start in zip(forms, starts))
    return Layer.of({0: gains}, offsets), MinOfMax(1, terms, lower, upper)


def _with_output_stage(problem: Problem, hidden: Sequence[Layer]) -> list[Layer]:
    move = {len(hidden): identity(problem.n_inputs)}
    move |= {0: base_rows(problem)[:, :-1]} if gives_change(problem).any() else {}
    return with_output_stage(problem, hidden, Layer.of(move))


def comparison_layers(pieces: Layer, comparisons: MinOfMax) -> list[Layer]:
    """Layers for the `comparisons` of those `pieces`, which become the first.

    Each piece is first clipped to the limits, so that no comparison is a small difference of large numbers.
    """
    owner = np.zeros(pieces.size, dtype=int)
    for entry, terms in enumerate(comparisons.terms):
        owner[np.concatenate(terms)] = entry
    layers = [Layer.of(pieces.weights, pieces.bias, comparisons.lower[owner], comparisons.upper[owner])]
    _add_chains(layers, [term for terms in comparisons.terms for term in terms], 1)
    counts = list(map(len, comparisons.terms))
    while max(counts) > 1:
        owned = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        counts = [-(-count // _TERMS_IN_A_CHAIN) for count in counts]
        _add_chains(layers, [list(part) for own, k in zip(owned, counts) for part in np.array_split(own, k)], -1)
    return layers


def _add_chains(layers: list[Layer], groups: Sequence[Sequence[int]], sign: int) -> None:
    """Adds layers that end in the maximum of each group of the last layer's neurons, or for -1 the minimum.

    All chains end in one layer, so that each layer reads two others at most.
    """
    source, size, before = len(layers), layers[-1].size, list[int]()
    for left in reversed(range(max(map(len, groups)))):
        rows = [row for row, group in enumerate(groups) if len(group) > left]
        places = {row: place for place, row in enumerate(rows)}
        own = _picking([groups[row][-1 - left] for row in rows], size)
        weights = {source: sign * (own - _picking([groups[row][-left] for row in rows], size)) if left else own}
        if before:
            weights[len(layers)] = (1 if left else sign) * _picking([places[row] for row in before], len(rows)).T
        layers.append(Layer.of({key: best_storage(w) for key, w in weights.items()}, lower=0 if left else -np.inf))
        before = rows


def _picking(columns: Sequence[int], size: int) -> Weight:
    count = len(columns)
    return scipy.sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, size))


def law_of(problem: Problem, layers: Sequence[Layer]) -> MinMaxLaw | None:
    """The law whose `layers_of` are exactly these, if there is one. So all that holds for it holds for them."""
    whole, layers = layers, layers[: without_constraint_layers(problem, layers)]
    first = int(problem.layout.origin.any())
    linear = [number for number in range(first + 1, len(layers)) if not layers[number].clips]
    if not linear or list(layers[first].weights) != [first] or not all(map(_only_compares, layers[first + 1 : -2])):
        return None
    terms = _dependence(layers, first, linear[0])
    owned = _dependence(layers, linear[0], len(layers) - 1)
    pieces, forms = layers[first], []
    for row in range(problem.n_inputs):
        own = terms[owned[[row]].indices]
        if not len(used := np.unique(own.indices)) or not np.diff(own.indptr).all():
            return None
        members = np.split(np.searchsorted(used, own.indices), own.indptr[1:-1])
        forms.append(MinMax(dense(pieces.weights[first])[used], pieces.bias[used], [one.tolist() for one in members]))
    law = MinMaxLaw(problem, forms)
    rebuilt = layers_of(law)
    return law if len(rebuilt) == len(whole) and all(map(are_equal, rebuilt, whole)) else None


def _only_compares(layer: Layer) -> bool:
    entries = (scipy.sparse.csr_array(weight).data for weight in layer.weights.values())
    return bool(np.isinf(layer.upper).all()) and all((np.abs(values) == 1).all() for values in entries)


def _dependence(layers: Sequence[Layer], first: int, last: int) -> Weight:
    """Is non-zero where a neuron of `layers[last]` depends on one of `layers[first]`."""
    found = {first + 1: identity(layers[first].size)}
    for number in range(first + 1, last + 1):
        total = scipy.sparse.csr_array((layers[number].size, layers[first].size))
        for source in layers[number].weights.keys() & found.keys():
            total += abs(scipy.sparse.csr_array(layers[number].weights[source])) @ found[source]
        found[number + 1] = total.sign().sorted_indices()
    return found[last + 1]
