"""The review's checks of what a controller may meet in the field: a lost sensor, and a state outside the domain."""

from collections.abc import Sequence

from htmpc.assessment.closed_loop_cost import THOROUGH_STARTS
from htmpc.assessment.records import LoopFindings
from htmpc.designs.domain_words import domain_words
from htmpc.designs.grades import PASS, WARN, Grade, about_percent, percent
from htmpc.problems.definition import Problem
from htmpc.problems.sensor_loss import EVERY_COMBINATION, Loss

_STOP = "Have the caller take over if status bit 2 stays set."
_STABLE = "The estimator stays stable {}, though an offset can then remain."
_ON_THE_MODEL = "Without its only sensor, the estimator runs on the model alone, whose error decays."


def sensor_loss_check(problem: Problem) -> Grade:
    """Losing the last sensor is named, and is no fault of the design: nothing is left to correct with."""
    losses, count = problem.estimator.losses, len(problem.measured_outputs)
    if not losses:
        return Grade(None, f"The estimator is too large to hold a gain for the loss of each sensor. {_STOP}")
    bad = [one for one in losses if one.drifting]
    least = [one for one in bad if not any(set(other.lost) < set(one.lost) for other in bad)]
    if some := [one for one in least if len(one.lost) < count]:
        return Grade(WARN, f"{' '.join(_without(problem, one) for one in some)} {_STOP}")
    if count == 1:
        text = f"{_without(problem, least[0])} {_STOP}" if least else _ON_THE_MODEL
    elif count <= EVERY_COMBINATION:
        text = _STABLE.format("as long as one of its sensors works" if least else "whichever of its sensors are lost")
    else:
        text = _STABLE.format(f"without any one of its {count} sensors") + " Several at once were not examined."
    for one in [one for one in losses if one.unstable_period][:1]:
        sensor = _names(problem.measured_outputs, one.lost)
        text += (
            f" It is unstable if {sensor} gives just one reading in {one.unstable_period}, so do not use it that way."
        )
    return Grade(PASS, text)


def _without(problem: Problem, loss: Loss) -> str:
    sensors, states = _names(problem.measured_outputs, loss.lost), _names(problem.states, loss.drifting)
    return f"Without the sensor{'s' * (len(loss.lost) > 1)} {sensors}, the estimator loses track of {states}."


def _names(names: Sequence[str], places: Sequence[int], most: int = 4) -> str:
    *first, last = [repr(names[place]) for place in places[:most]] + ["others"] * (len(places) > most)
    return f"{', '.join(first)} and {last}" if first else last


def outside_check(problem: Problem, found: LoopFindings) -> Grade:
    """No design promises anything there, so this never fails."""
    where = "Outside the domain, up to twice its size,"
    if not found.drawn:
        return Grade(None, f"{where} the closed loop could not be tested in the time allowed. Allow more time.")
    if not found.starts:
        return Grade(PASS, f"{where} even the true MPC runs away from all {found.drawn} starts that were tried.")
    starts = f"{found.starts} starts that the true MPC holds"
    others = f" The true MPC runs away from {about_percent(found.mpc_lost)} of all starts there." * (found.mpc_lost > 0)
    if found.runaways or found.restless:
        counts = {"runs away": found.runaways, "does not settle": found.restless}
        what = " and ".join(f"{verb} from {count}" for verb, count in counts.items() if count)
        advice = f"{domain_words(problem).wider} if the plant can get there, or have the caller act on status bit 1."
        return Grade(WARN, f"{where} the closed loop {what} of {starts}.{others} {advice}")
    extra = percent(max(found.worst_relative_cost - 1, 0.0))
    text = f"{where} the closed loop runs away from none of {starts}. From the worst it costs {extra} more.{others}"
    if found.drawn < THOROUGH_STARTS:
        return Grade(WARN, f"{text} Those are too few to go by. Allow more time.")
    return Grade(PASS, text)
