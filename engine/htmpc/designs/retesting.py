"""Tests a stored network afresh."""

from dataclasses import replace

import numpy as np

from htmpc.assessment.final_test import FinalTest
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common import defaults
from htmpc.common.limits import positive_number, random_seed
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.designs.result import Result, trusted_error_scale, with_warnings
from htmpc.training.data import generate_data


def retest(
    result: Result, *, time_limit: float = defaults.RETEST_SECONDS, seed: int = 0, progress: Progress | None = None
) -> Result:
    """Run the final test of `train` again: for a result from an earlier release, or one that was given other weights.

    Parameters
    ----------
    result : Result
        The largest error that was found before on the same network still counts.
    time_limit : float, default 60
        In seconds.
    seed : int, default 0
        Of the random numbers, from 0 to 2**32 - 1.
    progress : Progress, optional
        Receives updates, and can cancel the work.

    Returns
    -------
    Result
        A copy with new `metrics`, `findings` and `warnings`, and so a full review.

    Raises
    ------
    InputError
        If the time limit or the seed is wrong.
    SolverError
        If there are too few checked labels to test on.
    Cancelled
        If `progress` is cancelled.
    """
    limit = TimeLimit(positive_number("time_limit", time_limit), progress or Progress())
    problem, before, certificate = result.problem, result.metrics, result.certificate
    data = generate_data(problem, result.recipe, time_limit=limit.part(0.2, 0.1).seconds, progress=limit.progress)
    scale, known = data.error_scale, Labelled.none(problem)
    if result.is_measured:
        if (stored := trusted_error_scale(result)) is not None:
            scale = stored
        worst, search = np.array([before.worst_vector]), WorstCaseSearch(problem, scale, np.random.default_rng(0))
        known = search.label(worst[problem.contains(worst)], Progress())
    test = FinalTest(problem, data.in_domain(data.split.test), scale, random_seed(seed), limit, 0.4)
    parameters = before.parameters if result.is_measured else result.network.multiply_adds
    metrics, findings = test.measure(result.network, parameters, known, limit)
    limit.progress.check()
    metrics, fingerprint = replace(metrics, seconds=before.seconds), result.network.fingerprint
    tested = replace(result, metrics=metrics, findings=findings, fingerprint=fingerprint, certificate=None)
    return with_warnings(tested) if certificate is None else with_warnings(tested).with_certificate(certificate)
