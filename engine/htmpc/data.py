"""Training data: input vectors labelled with the true MPC's first move."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array, Indices, Mask
from htmpc.errors import InputError, SolverError, require_choice
from htmpc.limits import MAX_SAMPLES, random_seed, whole_number
from htmpc.problems.definition import Problem
from htmpc.progress import Progress
from htmpc.qp.solver import ExactMPC
from htmpc.rollout import roll_out
from htmpc.settling import runs_away
from htmpc.worst_case import Labelled, error_scale_of

_STAGE = "Generating data"
_LEAST_GROUPS = 10
_CHUNK = 2000


@dataclass(frozen=True)
class Recipe:
    """`trajectories` closed loops of `steps` steps from uniform starts, and `fill` single states."""

    trajectories: int = 400
    steps: int = 50
    fill: int = 50_000
    seed: int = 0

    def __post_init__(self) -> None:
        for field, least in (("trajectories", 0), ("steps", 1), ("fill", 0)):
            object.__setattr__(self, field, whole_number(field, getattr(self, field), least, MAX_SAMPLES))
        object.__setattr__(self, "seed", random_seed(self.seed))
        whole_number("The number of samples", self.trajectories * self.steps + self.fill, 1, MAX_SAMPLES)
        if self.trajectories + self.fill < _LEAST_GROUPS:
            raise InputError(f"trajectories and fill must add up to {_LEAST_GROUPS} or more, to be split.", "fill")

    @classmethod
    def named(cls, name: str, seed: int = 0) -> Recipe:
        """The recipe "default", or "paper": 500 closed loops of 100 steps."""
        require_choice("recipe", name, ("default", "paper"))
        return cls(500, 100, 0, seed) if name == "paper" else cls(seed=seed)


class Split(NamedTuple):
    """Row numbers. No trajectory is in two parts."""

    train: Indices
    validation: Indices
    test: Indices


@dataclass(frozen=True, eq=False)
class Dataset:
    """`moves[i]` is the optimal first move at `vectors[i]`.

    `trajectory[i]` numbers the closed loop that row i came from, and is -1 for a single state.
    `active[i]` says whether any limit is active over the horizon. `unstabilised_share` is the share of
    uniform starts from which the true MPC runs away. `unsolved` counts the states left out because
    no label passed the optimality check.
    """

    problem: Problem
    recipe: Recipe
    vectors: Array
    moves: Array
    trajectory: Indices
    active: Mask
    unstabilised_share: float
    unsolved: int

    def __len__(self) -> int:
        return len(self.vectors)

    @property
    def active_share(self) -> float:
        return float(self.active.mean())

    def in_domain(self, rows: Indices) -> Labelled:
        """Closed loops may leave the domain. Such states are trained on, but errors are for the domain."""
        states = Labelled(self.vectors[rows], self.moves[rows])
        inside = self.problem.contains(states.vectors)
        return states[inside] if inside.any() else states

    @cached_property
    def error_scale(self) -> Array:
        """Each input's range, or where that is infinite, the range seen in the data."""
        return error_scale_of(self.problem, self.moves)

    @cached_property
    def split(self) -> Split:
        """70% for training, 10% for validation and 20% for testing, by trajectory."""
        from sklearn.model_selection import GroupShuffleSplit

        single = self.trajectory < 0
        groups = np.where(single, -1 - np.arange(len(self)), self.trajectory)
        # Loops and single states are split apart, or a few long loops would decide the shares.
        strata = [np.flatnonzero(single), np.flatnonzero(~single)]
        if min(len(np.unique(groups[rows])) for rows in strata) < _LEAST_GROUPS:
            strata = [np.arange(len(self))]
        parts = []
        for rows in strata:
            count, held_out = len(np.unique(groups[rows])), []
            for share in (0.1, 0.2):
                splitter = GroupShuffleSplit(1, test_size=round(share * count), random_state=self.recipe.seed)
                kept, taken = next(splitter.split(rows, groups=groups[rows]))
                held_out.append(rows[taken])
                rows = rows[kept]
            parts.append([rows, *held_out])
        return Split(*(np.concatenate(pieces) for pieces in zip(*parts)))

    @property
    def warnings(self) -> tuple[str, ...]:
        found = []
        if self.unstabilised_share > 0:
            found.append(
                f"From about {self.unstabilised_share:.1%} of the domain even the true MPC does not stabilise "
                "the plant within the limits. Those closed loops are not in the data."
            )
        if self.unsolved:
            found.append(
                f"{self.unsolved:,} states are left out because no solution passed the optimality check. "
                "Reported errors do not cover such states: shrink the domain or the horizon."
            )
        return tuple(found)


def generate_data(problem: Problem, recipe: Recipe | str = "default", *, progress: Progress | None = None) -> Dataset:
    """Sample and label input vectors. The same problem and recipe give the same data."""
    recipe = Recipe.named(recipe) if isinstance(recipe, str) else recipe
    progress = progress or Progress()
    random = np.random.default_rng([recipe.seed, 0])
    mpc = ExactMPC(problem)
    progress.report(_STAGE, 0.0)
    visited, trajectory, unstabilised = _closed_loop_states(mpc, recipe, random, progress)
    vectors = np.vstack([visited, sampling.covering(problem, recipe.fill, random)])
    trajectory = np.concatenate([trajectory, np.full(recipe.fill, -1)])
    moves, active = np.empty((len(vectors), problem.n_inputs)), np.empty(len(vectors), dtype=bool)
    for start in range(0, len(vectors), _CHUNK):
        progress.report(_STAGE, 0.3 + 0.7 * start / len(vectors))
        chunk = slice(start, start + _CHUNK)
        solution = mpc.solve(vectors[chunk], progress)
        moves[chunk], active[chunk] = solution.first_move, solution.active
    solved = np.isfinite(moves[:, 0])
    kept = trajectory[solved]
    if (kept < 0).sum() + len(np.unique(kept[kept >= 0])) < _LEAST_GROUPS:
        raise SolverError(
            "Too little data is left, because the true MPC does not stabilise the plant from most of the "
            "domain: shrink the domain, widen the bounds, or use a recipe that fills the domain."
        )
    progress.report(_STAGE, 1.0)
    return Dataset(
        problem, recipe, vectors[solved], moves[solved], kept, active[solved], unstabilised, int((~solved).sum())
    )


def _closed_loop_states(
    mpc: ExactMPC, recipe: Recipe, random: np.random.Generator, progress: Progress
) -> tuple[Array, Indices, float]:
    problem, count, steps = mpc.problem, recipe.trajectories, recipe.steps
    if count == 0:
        return np.zeros((0, problem.vector_size)), np.zeros(0, dtype=int), 0.0
    starts = sampling.uniform(problem, count, random)
    # Each loop sees one reference step, at a random time.
    later = problem.split(sampling.uniform(problem, count, random))[1]
    stepped = np.arange(steps)[:, None] >= random.integers(steps // 4, steps, count)
    reference = np.where(stepped[:, :, None], later, problem.split(starts)[1])
    loops = roll_out(problem, mpc, starts, steps, reference=reference, progress=progress)
    lost = runs_away(mpc, loops, progress)
    states = loops.measured.swapaxes(0, 1)
    keep = np.repeat(~lost[:, None], steps, axis=1)
    return states[keep], np.nonzero(keep)[0], float(lost.mean())
