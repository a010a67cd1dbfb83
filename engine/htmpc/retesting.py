"""Tests a stored network afresh."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from htmpc.assessment.examiner import Examiner
from htmpc.data import generate_data
from htmpc.limits import positive_number, random_seed
from htmpc.progress import Progress
from htmpc.results import Result, trusted_error_scale
from htmpc.time_limit import TimeLimit
from htmpc.worst_case import Judge, Labelled


def retest(result: Result, *, time_limit: float = 60.0, seed: int = 0, progress: Progress | None = None) -> Result:
    """Run the final test of `train` again, for a result with no `findings`: an old one, or one given other weights.

    The largest error that was found before still counts. `time_limit` is in seconds.
    """
    limit = TimeLimit(positive_number("time_limit", time_limit), progress or Progress())
    problem, before, certificate = result.problem, result.metrics, result.certificate
    data = generate_data(problem, result.recipe, time_limit=limit.part(0.2, 0.1).seconds, progress=limit.progress)
    scale, known = data.error_scale, Labelled.none(problem)
    if result.is_measured:
        if (stored := trusted_error_scale(result)) is not None:
            scale = stored
        worst = np.array([before.worst_vector])
        known = Judge(problem, scale, np.random.default_rng(0)).label(worst[problem.contains(worst)], Progress())
    examiner = Examiner(data, random_seed(seed), limit, 0.4, scale)
    parameters = before.parameters if result.is_measured else result.network.multiply_adds
    metrics, findings = examiner.measure(result.network, parameters, known, limit)
    limit.progress.check()
    tested = replace(
        result,
        metrics=replace(metrics, seconds=before.seconds),
        findings=findings,
        fingerprint=result.network.fingerprint,
        certificate=None,
    ).with_warnings()
    return tested if certificate is None else tested.with_certificate(certificate)
