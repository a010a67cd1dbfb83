"""Random input vectors over a problem's domain."""

from __future__ import annotations

import numpy as np

from htmpc.arrays import Array, Controller, Indices, Mask
from htmpc.problems.definition import Problem

_BISECTIONS = 9


def uniform(problem: Problem, count: int, random: np.random.Generator) -> Array:
    return random.uniform(problem.domain_min, problem.domain_max, (count, problem.vector_size))


def covering(problem: Problem, count: int, random: np.random.Generator) -> Array:
    """Half uniform, a quarter on the domain's faces and corners, and a quarter drawn towards set points.

    In more than a few dimensions, uniform samples reach neither the corners, where networks are
    worst, nor the middle, where the loop spends its time.
    """
    points = uniform(problem, count, random)
    role = np.arange(count) % 4
    pinned = (role == 0)[:, None] & (random.random(points.shape) < random.random((count, 1)))
    corner = np.where(random.random(points.shape) < 0.5, problem.domain_min, problem.domain_max)
    points = np.where(pinned, corner, points)
    inner = points[role == 1]
    rest = problem.set_point(problem.split(inner)[1])
    points[role == 1] = rest + random.random((len(inner), 1)) * (inner - rest)
    return np.clip(points, problem.domain_min, problem.domain_max)


def neighbours(problem: Problem, parents: Array, random: np.random.Generator) -> Array:
    """One random neighbour of each parent, at distances from the whole domain down to a speck.

    Errors peak on thin ridges, so some steps follow the line to another parent, which is likely to
    lie on a ridge too. Others move a few coordinates only, and so keep to a face of the domain.
    """
    count, span = len(parents), problem.domain_max - problem.domain_min
    size = 10 ** random.uniform(-3, -0.5, (count, 1))
    step = random.normal(size=parents.shape) * span * size
    along = (parents[random.permutation(count)] - parents) * random.normal(size=(count, 1)) * 3 * size
    few = random.random(parents.shape) < 1.5 / problem.vector_size
    choices = np.stack([step, along + step / 20, 2 * step * few + step / 50, step / size * few])
    kind = random.choice(len(choices), size=count, p=[0.3, 0.3, 0.25, 0.15])
    return np.clip(parents + choices[kind, np.arange(count)], problem.domain_min, problem.domain_max)


def transitions(problem: Problem, controller: Controller, count: int, random: np.random.Generator) -> Array:
    """Up to `count` points at which an input is on its way from one limit to the other.

    With a high gain that band is thin, and holds nearly all of the error. Bisection finds it.
    """
    first, second = covering(problem, 3 * count, random), covering(problem, 3 * count, random)
    second = np.where(random.random(first.shape) < 0.5, first, second)
    which = random.integers(problem.n_inputs, size=len(first))
    share = np.clip(random.uniform(-0.1, 1.1, len(first)), 1e-3, 1 - 1e-3)

    def above(points: Array, rows: Indices) -> Mask:
        lower, upper = problem.move_limits(points)
        move, low, high = (v[np.arange(len(rows)), which[rows]] for v in (controller(points), lower, upper))
        with np.errstate(invalid="ignore"):
            return move > low + share[rows] * (high - low)

    every = np.arange(len(first))
    side = above(first, every)
    rows = np.flatnonzero(side != above(second, every))[:count]
    first, second = first[rows], second[rows]
    for _ in range(_BISECTIONS if len(rows) else 0):
        middle = (first + second) / 2
        like_first = (above(middle, rows) == side[rows])[:, None]
        first, second = np.where(like_first, middle, first), np.where(like_first, second, middle)
    return (first + second) / 2
