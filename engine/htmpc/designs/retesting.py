"""Tests a stored network afresh, or with another estimator."""

from dataclasses import replace

import numpy as np

from htmpc.assessment.estimator_test import estimator_findings
from htmpc.assessment.final_test import FinalTest
from htmpc.assessment.labels import Labelled
from htmpc.assessment.worst_case import WorstCaseSearch
from htmpc.common import defaults
from htmpc.common.limits import positive_number, random_seed
from htmpc.common.progress import Progress
from htmpc.common.time_limit import TimeLimit
from htmpc.common.workers import Workers
from htmpc.designs.result import Result, goal_of, trusted_error_scale, with_warnings, work_notes
from htmpc.errors import InputError, require_type
from htmpc.problems.definition import Problem
from htmpc.training.data import generate_data


def retest(
    result: Result, *, time_limit: float = defaults.RETEST_SECONDS, seed: int = 0, progress: Progress | None = None
) -> Result:
    """Run the final test of `train` again: for a result from an earlier release, or one that was given other weights.

    Parameters
    ----------
    result : Result
        The largest error and the worst start that were found before on the same network still count.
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
    test = FinalTest(problem, data.in_domain(data.split.test), scale, goal_of(result), random_seed(seed), limit, 0.4)
    parameters = before.parameters if result.is_measured else result.network.multiply_adds
    loops = result.findings.loops if result.is_measured and result.findings else None
    start = loops.worst_start if loops else ()
    metrics, findings = test.measure(result.network, parameters, known, start, limit, Workers())
    limit.progress.check()
    metrics, fingerprint = replace(metrics, seconds=before.seconds), result.network.fingerprint
    tested = replace(result, metrics=metrics, findings=findings, fingerprint=fingerprint, certificate=None)
    return with_warnings(tested) if certificate is None else with_warnings(tested).with_certificate(certificate)


def retune(result: Result, problem: Problem, *, seed: int = 0, progress: Progress | None = None) -> Result:
    """Give a network another estimator, and test the loop with that. Nothing is trained.

    Parameters
    ----------
    result : Result
        From `train`.
    problem : Problem
        The result's problem with other noise levels, another gain or other names. Other sensors will do too, if
        integral action adds the same disturbances for them.
    seed : int, default 0
        Of the random episodes.
    progress : Progress, optional
        Can cancel the work.

    Returns
    -------
    Result
        A copy for that problem, with its review and any certificate brought up to date.

    Raises
    ------
    InputError
        If the problem has another law, and so needs another network.
    Cancelled
        If `progress` is cancelled.

    Examples
    --------
    >>> import htmpc
    >>> problem = htmpc.load_problem("toolbox-integrator")
    >>> data = htmpc.generate_data(problem, htmpc.Recipe(trajectories=10, fill=500))
    >>> result = htmpc.train(data, "anchored", layers=1)
    >>> calmer = htmpc.retune(result, problem.replace(measurement_noise=0.2))
    >>> [round(one.findings.estimator.whole_loop.radius, 2) for one in (result, calmer)]
    [0.89, 0.95]
    """
    require_type("problem", problem, Problem)
    if problem.fingerprint != result.problem.fingerprint:
        raise InputError(
            f"That problem differs in more than its estimator, so {result.name} does not fit it: design again.",
            "problem",
        )
    tuned, limit = result.renamed_like(problem), TimeLimit(defaults.RETEST_SECONDS, progress or Progress())
    if not problem.has_estimator or tuned.findings is None:
        return tuned
    found = estimator_findings(tuned.network, np.random.default_rng([random_seed(seed), 1]), limit, 0.0)
    limit.progress.check()
    certificate = tuned.certificate and replace(tuned.certificate, whole_loop=found.whole_loop)
    return with_warnings(
        replace(tuned, findings=replace(tuned.findings, estimator=found), certificate=certificate), work_notes(tuned)
    )
