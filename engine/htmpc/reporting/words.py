"""Results in words, shared by the command line, the report and the app so that they cannot disagree."""

import decimal
import math
from collections.abc import Iterable, Mapping

import numpy as np

from htmpc.certificates.noise import NoiseBands
from htmpc.certificates.records import Certificate, Stability
from htmpc.closed_loop.margins import WholeLoop
from htmpc.closed_loop.simulation import Run
from htmpc.common.tolerances import ROUNDING
from htmpc.designs.estimator_checks import margin_text, noise_text
from htmpc.designs.result import Result
from htmpc.designs.review import Review
from htmpc.errors import require_choice
from htmpc.networks.facts import ExactFacts
from htmpc.problems.definition import Problem
from htmpc.problems.fields import absolute_text

_WORTH_SHOWING = 0.999
"""A bound over the domain gets a row of its own if it is below this share of the one over all inputs."""
_NO_OFFSET = 1e-12
"""Of a state's size: the rounding of the equilibrium itself."""
_SHOWN_POLES = 6
Rows = list[tuple[str, str]]


def rounded(value: float, direction: str) -> str:
    """A bound in four digits, rounded so that it is still a bound.

    Parameters
    ----------
    value : float
        The bound.
    direction : {"up", "down"}
        Up for an upper bound, and down for a lower one.

    Returns
    -------
    str
        Such as "1.235".

    Raises
    ------
    InputError
        If `direction` is neither.
    """
    require_choice("direction", direction, ("up", "down"))
    if not math.isfinite(value):
        return str(value)
    mode = decimal.ROUND_CEILING if direction == "up" else decimal.ROUND_FLOOR
    return f"{float(decimal.Context(prec=4, rounding=mode).create_decimal(repr(float(value)))):.4g}"


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value + 0.0:.4g}" for value in values)


def _absolute(values: Iterable[float], scales: Iterable[float]) -> str:
    return ", ".join(map(absolute_text, values, scales))


def cost_text(ratio: float | None) -> str:
    """A closed-loop cost beside the true MPC's.

    Parameters
    ----------
    ratio : float or None
        A relative cost.

    Returns
    -------
    str
        Such as "+0.125%", "runs away" or "not measured".
    """
    if ratio is None:
        return "not measured"
    return "runs away" if math.isinf(ratio) else f"{round(100 * (ratio - 1), 3) + 0.0:+.3f}%"


def review_line(review: Review) -> str:
    """A review in a few words.

    Parameters
    ----------
    review : Review
        A result's review.

    Returns
    -------
    str
        Such as "passes all 5 checks".
    """
    failures, warnings = (sum(check.status == status for check in review.checks) for status in ("fail", "warn"))
    if failures:
        return f"FAILS {failures} of {len(review.checks)} checks"
    if warnings:
        return f"no check fails, but {warnings} of {len(review.checks)} {'warns' if warnings == 1 else 'warn'}"
    return f"passes all {len(review.checks)} checks"


def review_rows(review: Review) -> Rows:
    """A review as a table.

    Parameters
    ----------
    review : Review
        A result's review.

    Returns
    -------
    list of (str, str)
        The status and the text of each check. A failure's status is in capitals.
    """
    return [(check.status.upper() if check.status == "fail" else check.status, check.text) for check in review.checks]


def result_rows(result: Result) -> Rows:
    """A result's figures as a table.

    Parameters
    ----------
    result : Result
        From `train`.

    Returns
    -------
    list of (str, str)
        A label and a text for each of its errors, costs and sizes.
    """
    metrics, facts = result.metrics, result.facts
    if not result.is_measured:
        return [("Network", f"{result.name}, with other weights than were tested")]
    cost = cost_text(metrics.relative_cost)
    if metrics.relative_cost is not None:
        cost += f" over the true MPC; worst start {cost_text(metrics.worst_relative_cost)}"
    problem, search = result.problem, result.findings.search if result.findings else None
    where = " over all previews in the reference range" if problem.preview else ""
    origin = "Output at the operating point" if problem.has_operating_point else "Output at the origin"
    rows = [
        ("Network", result.name + (" (ended by a cancel or the time limit)" if result.stopped else "")),
        ("Largest error", f"{metrics.max_error:.3g} of the input range, found by search{where}"),
        ("Test split", f"RMS error {metrics.rms_error:.3g}, largest {metrics.test_max_error:.3g}"),
        ("Closed-loop cost", cost),
        (origin, _absolute(metrics.origin_output, problem.input_scale)),
        ("Size", f"{metrics.parameters:,} parameters, {metrics.multiply_adds:,} multiply-adds per step"),
        ("Time", f"{metrics.seconds:.1f} s"),
    ]
    if result.started_from:
        rows.append(("Started from", f"{result.started_from} of an earlier design"))
    if search is not None and search.path_error is not None:
        rows.insert(2, ("On real previews", f"{search.path_error:.3g}, sampled over steps, ramps and smooth paths"))
    return rows + _exact_rows(facts) if isinstance(facts, ExactFacts) else rows


def _exact_rows(facts: ExactFacts) -> Rows:
    slivers = "not counted" if facts.slivers is None else "none was stepped over"
    if facts.slivers:
        slivers = f"{facts.slivers:,} gaps stepped over, each under {facts.resolution:.1g} of the domain's half width"
    sizes = f"{facts.layers:,} layers (bound {facts.layers_bound:,}), {facts.width:,} width "
    sizes += f"(bound {facts.width_bound:,}), {facts.neurons:,} neurons (bound {facts.neurons_bound:,})"
    return [
        ("Explicit law", f"{facts.regions:,} regions, Lipschitz constant {facts.law_lipschitz:.5g}"),
        ("Slivers", slivers),
        ("Min-max form", f"{facts.pieces:,} pieces, {facts.terms:,} terms, {facts.literals:,} literals"),
        ("Theorems 1 and 2", sizes),
    ]


def trial_rows(result: Result) -> list[tuple[str, ...]]:
    """What "auto" tried, as a table.

    Parameters
    ----------
    result : Result
        From `train`.

    Returns
    -------
    list of tuple of str
        A heading, and then the name, operations, error and remarks of each trial, cheapest first.
    """
    rows: list[tuple[str, ...]] = [("tried", "multiply-adds", "validation error", "")]
    for trial in sorted(result.trials, key=lambda trial: trial.multiply_adds):
        remark = "passes" if trial.passed else "cut short" if trial.cut_short else "not passed"
        if trial.name == result.name:
            remark = "chosen" if trial.passed else f"chosen, but {remark}"
        if trial.worst_relative_cost is not None:
            remark += f"; worst start {cost_text(trial.worst_relative_cost)}"
        rows.append((trial.name, f"{trial.multiply_adds:,}", f"{trial.error:.3g}", remark))
    return rows


def run_notes(problem: Problem, run: Run) -> str:
    """What went wrong in a closed loop.

    Parameters
    ----------
    problem : Problem
        Names the outputs.
    run : Run
        From `simulate`.

    Returns
    -------
    str
        Whether it diverged, left the domain or broke an output limit. It is empty if it did none of these.
    """
    notes = ["diverged"] if run.diverged else []
    if run.left_domain:
        notes.append(f"leaves the domain at step {run.left_domain_at}")
    for name, unit, size, scale in zip(problem.outputs, problem.output_units, run.violation, problem.output_scale):
        if size > ROUNDING * scale:
            notes.append(f"{name} exceeds its limit by {size:.4g} {unit}".strip())
    return "; ".join(notes)


def footprint_text(footprint: Mapping[str, int]) -> str:
    """The size of a C export in a sentence.

    Parameters
    ----------
    footprint : mapping of str to int
        The `footprint` of its `ExportReport`.

    Returns
    -------
    str
        Its flash, stack and operations.
    """
    return (
        f"{footprint['flash_bytes']:,} bytes of constants in flash, {footprint['ram_bytes']:,} bytes of stack "
        f"arrays, {footprint['multiply_adds']:,} multiply-adds per step"
    )


def certificate_rows(problem: Problem, certificate: Certificate) -> Rows:
    """A certificate as a table, in which each figure says whether it is proved or found.

    Parameters
    ----------
    problem : Problem
        The certified network's problem.
    certificate : Certificate
        From `certify`.

    Returns
    -------
    list of (str, str)
        A label and a text for each figure.
    """
    slope, error = certificate.lipschitz, certificate.error
    rows = [
        ("Lipschitz, at least", f"{rounded(slope.lower, 'down')}, found by search"),
        ("Lipschitz, at most", f"{rounded(slope.upper, 'up')}, proved over {slope.over} ({slope.method})"),
        ("Product of norms", f"{slope.product_of_norms:.4g}, the paper's estimate, which is not a bound in general"),
    ]
    if slope.domain_upper is not None and slope.domain_upper < _WORTH_SHOWING * slope.upper:
        rows.insert(2, ("On the domain, at most", f"{rounded(slope.domain_upper, 'up')}, proved over the domain"))
    if error is not None:
        witness = _absolute(error.witness, problem.domain_scale)
        found = f"{rounded(error.lower, 'down')} of the input range, found by search at {witness}"
        proved = "" if error.upper is None else f"{rounded(error.upper, 'up')}, proved over the domain: "
        rows += [("Error, at least", found), ("Error, at most", proved + error.method)]
        if error.scale:
            sizes = (f"{size:.4g} {unit}".strip() for size, unit in zip(error.scale, problem.input_units))
            ranges = ", ".join(f"{size} for {name!r}" for name, size in zip(problem.inputs, sizes))
            rows.append(("The input range", ranges))
    if certificate.stability is not None:
        rows += _stability_rows(problem, certificate.stability)
    if certificate.whole_loop is not None:
        rows += _whole_loop_rows(problem, certificate.whole_loop, slope.global_upper)
    return rows


def _whole_loop_rows(problem: Problem, loop: WholeLoop, lipschitz: float) -> Rows:
    sizes = np.sort(np.linalg.norm(loop.poles, axis=1))[::-1]
    poles = f"{_listed(sizes[:_SHOWN_POLES])}{', and smaller ones' if len(sizes) > _SHOWN_POLES else ''}"
    rows = [("With the estimator", f"poles of magnitude {poles}, clear of the limits. The above is for the true state")]
    errors = f"errors within {noise_text(problem)}"
    if loop.delay:
        peaks = zip(loop.noise_peak, problem.input_units, problem.inputs)
        most = ", ".join(f"{rounded(peak, 'up')} {unit}".strip() + f" in {name!r}" for peak, unit, name in peaks)
        rows += [("Margins", f"it bears {margin_text(problem, loop)}, computed there")]
        rows += [("Sensor noise there", f"{errors} change the move by at most {most}, while no limit becomes active")]
    bound, anywhere = lipschitz * loop.estimate_error, "nothing tighter than the input bounds is proved"
    if bound < np.linalg.norm(problem.u_max - problem.u_min):
        distance = f"at most {rounded(bound, 'up')} in 2-norm from the one with perfect sensors and the same past"
        anywhere = f"{errors} leave the move {distance}, proved while no measurement is dropped"
    return [*rows, ("Sensor noise anywhere", anywhere)]


def _stability_rows(problem: Problem, stability: Stability) -> Rows:
    nominal, scales = problem.parts(problem.set_point()), problem.parts(problem.domain_scale)
    reference = _absolute(nominal["r"], scales["r"])
    if problem.disturbances:
        reference += f" and the disturbance {_absolute(nominal['d'], scales['d'])}"
    ranges = "ranges of reference and disturbance" if problem.layout.disturbances else "reference range"
    at_one = f", at the reference {reference} only" if problem.tracked else ""
    if problem.integrators.added:
        at_one += ", with the added disturbances at zero"
    rows = []
    if stability.offset is not None:
        negligible = np.abs(stability.offset / problem.layout.part(problem.layout.magnitude, "x")).max() < _NO_OFFSET
        where = "the set point, to rounding" if negligible else f"off the set point by {_listed(stability.offset)}"
        rows += [("Equilibrium", where + at_one), ("Largest pole there", f"{stability.spectral_radius:.6g}")]
    covering = f"covering about {stability.region_share:.1%} of the domain"
    if stability.references and stability.region_share:
        proved = (
            f"proved at single references only, held constant, {covering} on average over {stability.references} "
            f"references across the {ranges}. At the reference {reference}: {stability.note}"
        )
    elif stability.region:
        proved = f"proved{at_one}, {covering}{' there' if problem.tracked else ''}. {stability.note}"
    else:
        proved = f"none proved. {stability.note}"
    counts = [
        f"{name} settles from {(outcomes > 0).sum()} and runs away from {(outcomes < 0).sum()}"
        for name, outcomes in (("the network", stability.network_fates), ("the true MPC", stability.mpc_fates))
    ]
    over = f" over the whole {ranges}" if stability.references else at_one if problem.tracked else ""
    sampled = f"of {len(stability.starts)}{over}, within {stability.steps} steps {'; '.join(counts)}"
    sampled = sampled if len(stability.starts) else "none, for lack of time"
    return [*rows, ("Region of attraction", proved), ("Sampled starts", sampled)]


def noise_rows(bands: NoiseBands) -> Rows:
    """Noise bands as a table.

    Parameters
    ----------
    bands : NoiseBands
        From `noise_bands`.

    Returns
    -------
    list of (str, str)
        A label and a text for the proved band of the moves, and for the sampled spread of the states.
    """
    anywhere, here = (rounded(slope * bands.epsilon, "up") for slope in (bands.lipschitz, bands.local_bound.max()))
    moves = f"moves the input by at most {anywhere} at any state, and {here} at the states of this trajectory, proved"
    spread = np.nanmax(bands.state_upper - bands.state_lower, axis=0)
    return [
        (f"Noise up to {bands.epsilon:.3g}", moves),
        ("Spread of the states", f"{_listed(spread)}, sampled over {bands.loop_states.shape[1]} noisy runs"),
    ]
