"""References and disturbances as people give them: steps, ramps and smooth paths."""

import numpy as np

from htmpc.common.arrays import Array, Interval
from htmpc.problems.definition import Problem

_CHANGES = 5
"""Of a signal in one episode. Many come before the loop has settled from the one before."""
_AT_AN_END, _RAMPS = 0.4, 0.3
"""The shares of the changes that go to an end of the range, and that are ramps."""


def paths(limits: Interval, count: int, steps: int, random: np.random.Generator) -> Array:
    """[path, step, signal]: signals as people give them, in equal shares of steps, ramps and smooth waves.

    A step or a ramp may be over before the first step, or begin after the last, which leaves a constant.
    """
    shape, time = (count, 1, len(limits.lower)), np.arange(steps)[:, None]
    first, second = random.uniform(*limits, (2, *shape))
    duration = 2 * (10 * steps) ** random.random(shape)
    step = time >= random.uniform(-0.1, 1.1, shape) * steps
    ramp = np.clip((time - random.uniform(-duration, steps, shape)) / duration, 0, 1)
    wave = (1 + np.sin(np.pi * time / duration + random.uniform(0, 2 * np.pi, shape))) / 2
    share = np.choose(random.integers(3, size=(count, 1, 1)), [step, ramp, wave])
    return np.clip(first + share * (second - first), *limits)


def with_paths(problem: Problem, points: Array, random: np.random.Generator, share: float = 0.5) -> Array:
    """Put `paths` into that share of the points' previews. Uniform ones jump about, as real ones never do."""
    for places in (one for one in problem.layout.paths if len(one) > 1):
        rows, limits = (
            np.flatnonzero(random.random(len(points)) < share),
            Interval(*(end[places[0]] for end in problem.layout.domain)),
        )
        points[rows[:, None, None], places] = paths(limits, len(rows), len(places), random)
    return points


def along_paths(problem: Problem, name: str, values: Array, random: np.random.Generator) -> None:
    """Put `paths` into every second loop of a signal's `values`, as [step, loop, entry], if it has a preview."""
    if len(problem.layout.course(problem.layout.nominal, name)) > 1:
        count, steps = len(values[0, ::2]), len(values)
        values[:, ::2] = paths(problem.layout.parts[name].range, count, steps, random).swapaxes(0, 1)


def changes(first: Array, limits: Interval, steps: range, total: int, random: np.random.Generator) -> Array:
    """[step, loop, entry] for `total` steps: from `first`, several steps and ramps within the limits during `steps`.

    In every second loop all entries change at the same moments.
    """
    shape = (_CHANGES, *first.shape)
    levels = np.where(random.random(shape) < 0.5, *limits)
    levels = np.where(random.random(shape) < _AT_AN_END, levels, random.uniform(*limits, shape))
    gaps = max(len(steps), 1) ** random.random(shape)
    gaps[:, ::2] = gaps[:, ::2, :1]
    gaps *= np.minimum(len(steps) / gaps.sum(axis=0), 1)
    begins, durations = steps.start + gaps.cumsum(axis=0) - gaps, np.where(random.random(shape) < _RAMPS, gaps, 0)
    values, time = np.tile(first, (total, 1, 1)), np.arange(total)[:, None, None]
    for level, begin, duration in zip(levels, np.ceil(begins), np.maximum(durations, 1)):
        values += np.clip((time + 1 - begin) / duration, 0, 1) * (level - values)
    return values.clip(*limits)


def square_waves(limits: Interval, half_periods: Array, steps: range, random: np.random.Generator) -> Array:
    """[step, loop, entry] during `steps`: from one end of the limits to the other, after each loop's `half_periods`."""
    is_up_first = random.random((len(half_periods), len(limits.lower))) < 0.5
    is_even = np.arange(len(steps))[:, None, None] // half_periods[:, None] % 2 == 0
    return np.where(is_even == is_up_first, limits.upper, limits.lower)
