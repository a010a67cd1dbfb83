"""Results in words, shared by the command line, the report and the app so that they cannot disagree."""

from __future__ import annotations

import decimal
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from htmpc.certificates.noise import NoiseBands
    from htmpc.certificates.records import Certificate, Stability
    from htmpc.problems.definition import Problem
    from htmpc.results import Result
    from htmpc.reviews import Review
    from htmpc.simulation import Run

Rows = list[tuple[str, str]]


def rounded(value: float, direction: str) -> str:
    """Four digits, rounded "up" or "down" so that a printed bound is still a bound."""
    if not math.isfinite(value):
        return str(value)
    mode = decimal.ROUND_CEILING if direction == "up" else decimal.ROUND_FLOOR
    return f"{float(decimal.Context(prec=4, rounding=mode).create_decimal(repr(float(value)))):.4g}"


def _listed(values: Iterable[float]) -> str:
    return ", ".join(f"{value + 0.0:.4g}" for value in values)


def cost_text(ratio: float | None) -> str:
    if ratio is None:
        return "not measured"
    return "runs away" if math.isinf(ratio) else f"{round(100 * (ratio - 1), 3) + 0.0:+.3f}%"


def review_line(review: Review) -> str:
    """The review in a few words."""
    failures, warnings = (sum(check.status == status for check in review.checks) for status in ("fail", "warn"))
    if failures:
        return f"FAILS {failures} of {len(review.checks)} checks"
    if warnings:
        return f"no check fails, but {warnings} of {len(review.checks)} {'warns' if warnings == 1 else 'warn'}"
    return f"passes all {len(review.checks)} checks"


def review_rows(review: Review) -> Rows:
    return [(check.status.upper() if check.status == "fail" else check.status, check.text) for check in review.checks]


def notes_beside_review(result: Result) -> list[str]:
    """The warnings that the review does not hold: those about the problem, and about how the work went."""
    reviewed = result.review.warnings
    return [text for text in result.warnings if text not in reviewed]


def result_rows(result: Result) -> Rows:
    metrics, facts = result.metrics, result.facts
    total, worst = cost_text(metrics.relative_cost), cost_text(metrics.worst_relative_cost)
    if not result.is_measured:
        return [("Network", f"{result.name}, with other weights than were tested")]
    rows = [
        ("Network", result.name + (" (ended by a cancel or the time limit)" if result.stopped else "")),
        ("Largest error", f"{metrics.max_error:.3g} of the input range, found by search"),
        ("Test split", f"RMS error {metrics.rms_error:.3g}, largest {metrics.test_max_error:.3g}"),
        (
            "Closed-loop cost",
            total if metrics.relative_cost is None else f"{total} over the true MPC; worst start {worst}",
        ),
        ("Output at the origin", _listed(metrics.origin_output)),
        ("Size", f"{metrics.parameters:,} parameters, {metrics.multiply_adds:,} multiply-adds per step"),
        ("Time", f"{metrics.seconds:.1f} s"),
    ]
    if "regions" in facts:
        sizes = (
            f"{facts[key]:,.0f} {key} (bound {facts[key + '_bound']:,.0f})" for key in ("layers", "width", "neurons")
        )
        rows += [
            ("Explicit law", f"{facts['regions']:,.0f} regions, Lipschitz constant {facts['law_lipschitz']:.5g}"),
            ("Slivers", _slivers_text(facts)),
            ("Min-max form", ", ".join(f"{facts[key]:,.0f} {key}" for key in ("pieces", "terms", "literals"))),
            ("Theorems 1 and 2", ", ".join(sizes)),
        ]
    return rows


def _slivers_text(facts: Mapping[str, float]) -> str:
    if "slivers" not in facts:
        return "not counted"
    if not facts["slivers"]:
        return "none was stepped over"
    return f"{facts['slivers']:,.0f} gaps stepped over, each under {facts['resolution']:.1g} of the domain's half width"


def trial_rows(result: Result) -> list[tuple[str, ...]]:
    """What `auto` tried, cheapest first."""
    rows: list[tuple[str, ...]] = [("tried", "multiply-adds", "validation error", "")]
    for trial in sorted(result.trials, key=lambda trial: trial.multiply_adds):
        verdict = "chosen" if trial.name == result.name else "passes" if trial.passed else ""
        if not trial.passed and trial.worst_relative_cost is not None:
            verdict += (
                ", but " * bool(verdict) + f"closed loop from its worst start: {cost_text(trial.worst_relative_cost)}"
            )
        rows.append((trial.name, f"{trial.multiply_adds:,}", f"{trial.error:.3g}", verdict))
    return rows


def run_notes(problem: Problem, run: Run) -> str:
    notes = ["diverged"] if run.diverged else []
    notes += [f"leaves the domain at step {run.left_domain_at}"] if run.left_domain else []
    for name, size, scale in zip(problem.outputs, run.violation, problem.output_scale):
        notes += [f"{name} exceeds its limit by {size:.4g}"] if size > 1e-9 * scale else []
    return "; ".join(notes)


def footprint_text(footprint: Mapping[str, int]) -> str:
    return (
        f"{footprint['flash_bytes']:,} bytes of constants in flash, {footprint['ram_bytes']:,} bytes of stack "
        f"arrays, {footprint['multiply_adds']:,} multiply-adds per step"
    )


def certificate_rows(problem: Problem, certificate: Certificate) -> Rows:
    slope, error = certificate.lipschitz, certificate.error
    rows = [
        ("Lipschitz, at least", f"{rounded(slope.lower, 'down')}, found by search"),
        ("Lipschitz, at most", f"{rounded(slope.upper, 'up')}, proved over {slope.over} ({slope.method})"),
        ("Product of norms", f"{slope.product_of_norms:.4g}, the paper's estimate, which is not a bound in general"),
    ]
    if slope.domain_upper is not None and slope.domain_upper < 0.999 * slope.upper:
        rows.insert(2, ("On the domain, at most", f"{rounded(slope.domain_upper, 'up')}, proved over the domain"))
    if error is not None:
        proved = "" if error.upper is None else f"{rounded(error.upper, 'up')}, proved over the domain: "
        rows += [
            (
                "Error, at least",
                f"{rounded(error.lower, 'down')} of the input range, found by search at {_listed(error.witness)}",
            ),
            ("Error, at most", proved + error.method),
        ]
        if error.scale:
            ranges = ", ".join(f"{size:.4g} for {name!r}" for name, size in zip(problem.inputs, error.scale))
            rows.append(("The input range", ranges))
    return rows + ([] if certificate.stability is None else _stability_rows(problem, certificate.stability))


def _stability_rows(problem: Problem, stability: Stability) -> Rows:
    reference = _listed(problem.split(problem.set_point())[1])
    at_one = f", at the reference {reference} only" if problem.tracked else ""
    rows = []
    if stability.offset is not None:
        negligible = np.abs(stability.offset / problem.state_scale).max() < 1e-12
        where = "the set point, to rounding" if negligible else f"off the set point by {_listed(stability.offset)}"
        rows += [("Equilibrium", where + at_one), ("Largest pole there", f"{stability.spectral_radius:.6g}")]
    covering = f"covering about {stability.region_share:.1%} of the domain"
    if stability.references and stability.region_share:
        proved = (
            f"proved at single references only, {covering} on average over {stability.references} references "
            f"across the range. At the reference {reference}: {stability.note}"
        )
    elif stability.region:
        proved = f"proved{at_one}, {covering}{' there' if problem.tracked else ''}. {stability.note}"
    else:
        proved = f"none proved. {stability.note}"
    counts = [
        f"{name} settles from {(fates > 0).sum()} and runs away from {(fates < 0).sum()}"
        for name, fates in (("the network", stability.network_fates), ("the true MPC", stability.mpc_fates))
    ]
    over = " over the whole reference range" if stability.references else at_one
    sampled = f"of {len(stability.starts)}{over}, within {stability.steps} steps {'; '.join(counts)}"
    return [
        *rows,
        ("Region of attraction", proved),
        ("Sampled starts", sampled if len(stability.starts) else "none, for lack of time"),
    ]


def noise_rows(bands: NoiseBands) -> Rows:
    reach, spread = bands.local_bound.max() * bands.epsilon, np.nanmax(bands.state_upper - bands.state_lower, axis=0)
    return [
        (
            f"Noise up to {bands.epsilon:.3g}",
            f"moves the input by at most {rounded(bands.lipschitz * bands.epsilon, 'up')} at any state, and "
            f"{rounded(reach, 'up')} at the states of this trajectory, proved",
        ),
        ("Spread of the states", f"{_listed(spread)}, sampled over {bands.loop_states.shape[1]} noisy runs"),
    ]
