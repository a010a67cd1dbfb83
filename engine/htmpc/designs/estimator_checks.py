"""The review's checks of the whole loop: the plant, the estimator and the network."""

import math

import numpy as np

from htmpc.assessment.criteria import Goal, excess_violation
from htmpc.assessment.estimator_test import MOST_SETTLING_STEPS, OFFSET_TOLERANCE
from htmpc.assessment.records import EstimatorFindings
from htmpc.closed_loop.margins import WholeLoop
from htmpc.closed_loop.scenario_runs import settling_steps, watched_outputs
from htmpc.designs.grades import FAIL, PASS, WARN, Grade, for_each_input, graded, not_tested, percent, with_unit
from htmpc.problems.definition import Problem

_ALLOWANCES = 5
"""The true MPC is not optimal on a wrong plant, so there the cost changes in proportion to an error in the move."""
_THOROUGH_EPISODES, _LEAST_EPISODES = 15, 5
_GAIN_MARGIN, _DELAY_MARGIN = 1.4, 0.5
"""A factor up and down, and a number of samples."""
_NOISY = 0.1
"""Of the input range."""
_CALMER = "Slow the estimator with a smaller disturbance_noise or a larger measurement_noise, or raise R or R_rate."


def estimator_checks(problem: Problem, goal: Goal, found: EstimatorFindings | None) -> dict[str, Grade]:
    if found is None:
        return {"estimator_loop": not_tested("The loop with this estimator")}
    checks = {"estimator_loop": _episodes(problem, goal, found), "offset": _offset(problem, goal, found)}
    loop = found.whole_loop
    if loop is None:
        return checks | {
            "margins": Grade(WARN, "The loop rests at no set point that is clear of the limits, and so has no margins.")
        }
    if not loop.delay:
        return checks | {
            "margins": Grade(FAIL, f"The whole loop is unstable, with a pole of magnitude {loop.radius:.6g}.")
        }
    return checks | {"margins": _margins(problem, loop), "sensor_noise": _noise(problem, loop)}


def _episodes(problem: Problem, goal: Goal, found: EstimatorFindings) -> Grade:
    where = f"{found.episodes} episodes with steps, loads, noise and a gain off by up to 20%"
    if found.runaways:
        return Grade(FAIL, f"With the estimator, the loop runs away in {found.runaways} of {where}. {goal.advice}")
    if found.mpc_lost and found.episodes < _LEAST_EPISODES:
        return Grade(
            FAIL,
            f"With this estimator, even the true MPC runs away in nearly every episode. {_CALMER}",
        )
    if found.episodes < _LEAST_EPISODES:
        return Grade(None, "The loop with the estimator could not be tested in the time allowed. Allow more time.")
    extra, allowed = found.worst_relative_cost - 1, _ALLOWANCES * goal.allowance
    text = f"With the estimator, the loop costs {percent(extra)} more than the true MPC's in the worst of {where}"
    if (status := graded(extra, allowed)) != PASS:
        return Grade(status, f"{text}, where {percent(allowed)} is allowed. {goal.advice}")
    worst, share = excess_violation(problem, found)
    if (status := graded(share, allowed)) != PASS:
        excess = with_unit(found.excess_violation[worst], problem.output_units[worst])
        return Grade(
            status, f"{text}, but {problem.outputs[worst]!r} breaks its limits by {excess} more. {goal.advice}"
        )
    if found.mpc_lost:
        return Grade(
            WARN, f"{text}, but in {found.mpc_lost} more even the true MPC runs away. Check the margins and the limits."
        )
    if found.episodes < _THOROUGH_EPISODES:
        return Grade(WARN, f"{text}, which are too few to go by. Allow more time.")
    return Grade(PASS, f"{text}.")


def _offset(problem: Problem, goal: Goal, found: EstimatorFindings) -> Grade:
    if not found.offsets:
        return Grade(None, "The default scenarios could not be run in the time allowed. Allow more time.")
    # An offset that the true MPC shares is the problem's own, and any other is the network's.
    own = [
        one for one in found.offsets if one.mpc_share is not None and one.share > 2 * one.mpc_share + OFFSET_TOLERANCE
    ]
    worst = max(own or found.offsets, key=lambda one: one.share)
    rows, sizes = watched_outputs(problem)
    name, unit = problem.outputs[rows[worst.output]], problem.output_units[rows[worst.output]]
    if worst.share <= OFFSET_TOLERANCE:
        events = "a set-point step" if problem.tracked else "a start away from rest"
        return Grade(
            PASS,
            f"After {events}, a load step and 20% more gain, the offset is below {OFFSET_TOLERANCE:g} of the range.",
        )
    ending = f"ends with {name!r} off by {with_unit(worst.share * sizes[worst.output], unit)}"
    text = f"The scenario {worst.scenario!r} {'runs away' if math.isinf(worst.share) else ending}"
    if own:
        return Grade(FAIL, f"{text}, and does not under the true MPC. {goal.advice}")
    advice = "Check the margins, that the limits leave room for the load, and that the cost holds this output."
    if math.isfinite(worst.share) and settling_steps(problem) > MOST_SETTLING_STEPS:
        advice = "The loop takes thousands of samples to settle, so it may only be slow: simulate it for longer."
    if not problem.integral_action:
        advice = "Integral action removes an offset."
    return Grade(WARN, f"{text}, as it does under the true MPC. {advice}")


def margin_text(problem: Problem, loop: WholeLoop) -> str:
    """For the input that is worst in each."""
    least, most, delay = max(loop.least_gain), min(loop.most_gain), min(loop.delay)
    gain = f"{least:.2g} to {most:.3g} times the model's gain"
    if math.isinf(most):
        gain = f"any gain above {least:.2g} times the model's"
    dead_time = "any dead time"
    if math.isfinite(delay):
        samples = delay / problem.sample_time
        dead_time = f"{with_unit(delay, problem.time_unit)} more dead time, which is {samples:,.1f} samples"
    return f"{gain}, or {dead_time}{', at any one input' if problem.n_inputs > 1 else ''}"


def _margins(problem: Problem, loop: WholeLoop) -> Grade:
    text = (
        f"Clear of the limits, the loop's largest pole is {loop.radius:.4g}, and it bears {margin_text(problem, loop)}."
    )
    gain_holds = max(loop.least_gain) <= 1 / _GAIN_MARGIN and min(loop.most_gain) >= _GAIN_MARGIN
    if not gain_holds or min(loop.delay) < _DELAY_MARGIN * problem.sample_time:
        return Grade(WARN, f"{text} That is little room for a wrong model. {_CALMER}")
    return Grade(PASS, text)


def _noise(problem: Problem, loop: WholeLoop) -> Grade:
    share = float((np.array(loop.noise_rms) / (2 * problem.input_scale)).max())
    text = f"Clear of the limits, sensor noise of {noise_text(problem)} gives the move a standard deviation of"
    text += f" {for_each_input(problem, loop.noise_rms)}"
    if share > _NOISY:
        return Grade(WARN, f"{text}, which is {percent(share)} of the input range. Check measurement_noise. {_CALMER}")
    return Grade(PASS, f"{text}.")


def noise_text(problem: Problem) -> str:
    sensors = zip(problem.measurement_noise, problem.signal_units, problem.measured_outputs)
    return ", ".join(f"{with_unit(level, unit)} in {name!r}" for level, unit, name in sensors)
