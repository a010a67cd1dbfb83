"""The family of gated networks. While one job trains, another judges the last weights and finds new states for them."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from htmpc.assessment.labels import Labelled
from htmpc.certificates.slope_bounds import fast_lipschitz_bound
from htmpc.common.progress import Progress
from htmpc.errors import Cancelled
from htmpc.qp.solver import scaled_count
from htmpc.search.candidates import Candidate
from htmpc.search.family import Family, Outcome, Proposal, SearchState, validation_work
from htmpc.training.architectures.registry import network_name
from htmpc.training.gated.fitting import Samples, trained
from htmpc.training.gated.front import front_of
from htmpc.training.gated.unrolling import gradient_steps
from htmpc.training.gated.weights import GatedLaw, GatedWeights, gated_network
from htmpc.training.loop_oracle import oracle_type
from htmpc.training.oracle import Oracle, with_grace
from htmpc.training.records import Checkpoint

_FIRST_STATES = 20_000
"""Of the data. They choose what the networks read, and train the first one."""
_FEWEST_STEPS = 500
_STATES_PER_SUPPLY = 20_000
"""Each supply begins with a search for hard states."""
_WORK_PER_STATE, _WORK_PER_STEP, _WORK_PER_OPERATION = 9e-5, 3e-4, 4e-8


def _step_work(size: float) -> float:
    return _WORK_PER_STEP + _WORK_PER_OPERATION * size


class _Training(NamedTuple):
    """The learning rate falls from `rate` to nothing over the `steps`."""

    start: GatedWeights
    samples: Samples
    steps: int
    rate: float
    work: float

    def run(self, oracle: Oracle, progress: Progress) -> Outcome:
        weights = trained(
            oracle.setup.problem, self.start, self.samples, self.steps, self.rate, oracle.random, progress
        )
        return Outcome(None, self.work, weights)


class _Judging(NamedTuple):
    """Validates the weights. Unless they pass, it gives `wanted` new states, some next to the hardest `known`."""

    weights: GatedWeights
    known: Samples
    history: tuple[Checkpoint, ...]
    steps: int
    wanted: int
    work: float

    def run(self, oracle: Oracle, progress: Progress) -> Outcome:
        setup, weights = oracle.setup, self.weights
        problem, law = setup.problem, GatedLaw(setup.problem, weights)
        network, quick = gated_network(problem, weights), GatedLaw(problem, weights.astype(np.float32))
        metrics = oracle.validate(law, setup.training[:0], False, with_grace(progress))
        metrics = metrics._replace(passed=metrics.passed and not progress.cancelled)
        new, hard, is_cut_short = self.known[:0], self.known.hardest(problem, quick), progress.cancelled
        with contextlib.suppress(Cancelled):
            for done in range(0, 0 if metrics.passed else self.wanted, _STATES_PER_SUPPLY):
                found = oracle.in_bulk(quick, hard, min(self.wanted - done, _STATES_PER_SUPPLY), progress)
                new = Samples.of(problem, *found).before(new)
        parts = setup.training[:1000].states(problem), setup.validation[:1000]
        rms = [float(np.sqrt(np.mean(((law(one.vectors) - one.moves) / setup.error_scale) ** 2))) for one in parts]
        history = (*self.history, Checkpoint(self.steps, rms[0], rms[1], metrics.error, fast_lipschitz_bound(network)))
        shape, record = ("gated", weights.layers, weights.width), (history, 1, is_cut_short)
        return Outcome(
            Candidate(shape, network, metrics, weights.parameter_count, weights, {}, *record), self.work, new
        )


@dataclass(eq=False)
class _Shape:
    """`weights` are the latest, after that many `turns` of training. `scores` are those that have been judged."""

    weights: GatedWeights
    operations: int
    steps: int
    is_random: bool = False
    """Whether its first weights know nothing, so that a smaller network's are a better start."""
    turns: int = 0
    scores: list[float] = field(default_factory=list)

    @property
    def name(self) -> str:
        return _name(self.weights)


def _name(weights: GatedWeights) -> str:
    return network_name("gated", weights.layers, weights.width)


class Gated(Family):
    """Takes ever larger networks until one passes, and then trains the next smaller one. All share their states."""

    def __init__(self, search: SearchState) -> None:
        super().__init__(search)
        self._samples: Samples | None = None
        self._unjudged: _Shape | None = None
        self._history, self._steps, self._is_broken = tuple[Checkpoint, ...](), 0, False
        self._random = np.random.default_rng([search.setup.seed, 10])

    @cached_property
    def _states(self) -> Labelled:
        return self._search.setup.training[:_FIRST_STATES].states(self._problem)

    def _shape(self, weights: GatedWeights, is_random: bool = False) -> _Shape:
        """Weights that know something need fewer steps, and gain from as few as there is time for."""
        size, (factor, power) = weights.operations(self._problem), self._settings.gated_steps
        steps = factor * weights.parameter_count**power
        steps = steps if is_random else min(0.6 * steps, max(self._longest_turn / 2 / _step_work(size), _FEWEST_STEPS))
        return _Shape(weights, size, round(steps), is_random)

    @property
    def _longest_turn(self) -> float:
        return self._settings.gated_turn_share * self._search.seconds

    @cached_property
    def _shapes(self) -> list[_Shape]:
        """Those that there is time to train, the smallest first. Gradient steps replace any larger plain network."""
        search, problem, settings, m = self._search, self._problem, self._settings, self._problem.n_inputs
        front, inputs, shapes = front_of(problem, self._states), problem.layout.scaled(self._states.vectors), []
        for layers, steps in settings.gradient_steps:
            if weights := gradient_steps(problem, front.first(2 * m + settings.gate_rows), inputs, layers, steps):
                shapes.append(self._shape(weights))
        for layers, width in reversed(settings.gated_shapes):
            own = front.first(round(settings.rows_per_neuron * width))
            plain = self._shape(GatedWeights.drawn(own, layers, max(width, 2 * m), m, self._random), is_random=True)
            if not shapes or (plain.operations < shapes[0].operations and plain.name not in {s.name for s in shapes}):
                shapes.insert(0, plain)
        for earlier in [one for one in search.start.weights if isinstance(one, GatedWeights) and self._fits(one)][:1]:
            self._unjudged = first = replace(self._shape(earlier), turns=1)
            shapes = [first, *(one for one in shapes if one.operations > first.operations and one.name != first.name)]
        most = self._longest_turn
        shapes = [one for one in shapes if one is shapes[0] or one.steps * _step_work(one.operations) <= most]
        return [one for one in shapes if one is self._unjudged or self._fits(one.weights)]

    def _fits(self, weights: GatedWeights) -> bool:
        """Once training has filled its zeros."""
        if not self._search.size:
            return True
        filled = weights.astype(np.float64)
        for part in filled.trained:
            part += self._random.normal(size=part.shape)
        return self._search.size.admits(gated_network(self._problem, filled))

    def _start(self, shape: _Shape) -> GatedWeights:
        own, before = shape.weights, self._shapes[: self._shapes.index(shape)]
        smaller = [one.weights for one in before if one.is_random and one.turns]
        if shape.turns or not shape.is_random or not smaller:
            return own
        return smaller[-1].grown(own.front, own.layers, own.width, np.random.default_rng([self._search.setup.seed, 11]))

    def _next_shape(self) -> _Shape | None:
        search, settings, candidates = self._search, self._settings, self._search.candidates
        shapes = [
            one for one in self._shapes if one.operations < search.ceiling and one.name not in candidates.given_up
        ]
        for shape in shapes:
            is_near = bool(shape.scores) and shape.scores[-1] <= settings.gated_near_miss * candidates.aim
            patience = settings.gated_patience if is_near else 1
            if shape.name in candidates.doubted or shape.turns < patience:
                return shape
        last = shapes[-1] if shapes else None
        return last if last and not self._has_stalled(last) else None

    def _has_stalled(self, shape: _Shape) -> bool:
        turns = self._settings.gated_patience + 2
        return min(shape.scores[-turns:], default=0) > 0.97 * min(shape.scores[:-turns], default=math.inf)

    def proposals(self) -> Sequence[Proposal]:
        problem, settings, found = self._problem, self._settings, list[Proposal]()
        if self._is_broken or self._search.ceiling < settings.least_gated_size * problem.vector_size:
            return []
        shape, samples = self._next_shape(), self._samples or Samples.of(problem, self._states)
        if judged := self._unjudged:
            count = max(
                scaled_count(problem, 2 * (most := settings.states_per_step * (shape or judged).steps)), most // 8
            )
            count = min(count, most) if shape else 0
            work = validation_work(judged.operations) + _WORK_PER_STATE * count
            job = _Judging(judged.weights, samples[:_STATES_PER_SUPPLY], self._history, self._steps, count, work)
            found.append(Proposal(judged.name, job, judged.operations, work, is_paired=bool(shape)))
        if shape:
            rate = settings.first_rate * (1 if shape.is_random else shape.weights.layers**-0.5) / (1 + shape.turns / 2)
            work = shape.steps * _step_work(shape.operations)
            training = _Training(self._start(shape), samples, shape.steps, rate, work)
            found.append(Proposal(shape.name, training, shape.operations, work))
        return found

    def record(self, job: _Training | _Judging, outcome: Outcome | None) -> None:
        weights = job.start if isinstance(job, _Training) else job.weights
        shape = next(one for one in self._shapes if one.name == _name(weights))
        if outcome is None:
            self._is_broken |= not self._search.stop.cancelled
        elif outcome.candidate is None:
            shape.weights, shape.turns, self._unjudged = outcome.state, shape.turns + 1, shape
            self._steps += shape.steps
        else:
            shape.scores.append(outcome.candidate.metrics.score)
            self._history, self._unjudged = outcome.candidate.history, None
            if len(outcome.state):
                self._samples = outcome.state.before(self._samples or outcome.state[:0])


class GatedForLoops(Gated):
    """Its largest error is seldom as small as the other families', so it competes only where the loop decides."""

    def proposals(self) -> Sequence[Proposal]:
        return super().proposals() if oracle_type(self._search.setup.goal).needs_loops else []
