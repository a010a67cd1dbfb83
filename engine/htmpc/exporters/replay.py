"""A scenario as plain matrices and tables, so that exported code can close the loop by itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from htmpc.closed_loop.feedback import Episodes, close_loops
from htmpc.closed_loop.scenario import Scenario
from htmpc.closed_loop.scenario_runs import default_scenarios, prepared
from htmpc.closed_loop.true_plant import TruePlant
from htmpc.common.arrays import Array
from htmpc.common.progress import Progress
from htmpc.networks.network import Network
from htmpc.problems.definition import Problem

_STEPS, _DROPPED = 200, 20
_NUDGE, _AMPLIFIED = 1e-7, 3e-4
"""A loop is cut short where a nudge of the sensors, as large as a single's rounding, has grown this far in the move."""


@dataclass(frozen=True)
class Replay:
    """At step k the signals are `sensors` @ z + `signals`[k], and then z+ = A z + B (u - u_op) + `drive`[k].

    It starts from `start`, with the controller reset at the input `u0`. `moves` are the engine's. A signal that is NaN
    is a dropped measurement.
    """

    A: Array
    B: Array
    sensors: Array
    signals: Array
    drive: Array
    start: Array
    u0: Array
    moves: Array

    @classmethod
    def of(cls, network: Network, problem: Problem, plant: TruePlant, episode: Episodes) -> Self:
        """Up to the step at which the loop runs away, if it does."""
        moves = _moves(network, problem, plant, episode)
        steps, size, p = max(int(np.isfinite(moves[:, 0]).sum()), 1), len(plant.A), len(plant.sensors)
        d, signals = episode.d[:, 0] - problem.d_op, episode.outside_signals(problem)[:, 0]
        signals[:, :p] += d @ plant.sensors[:, size:].T
        sensors = np.eye(signals.shape[1], p) @ plant.sensors[:, :size]
        drive, start = episode.load[:, 0] @ plant.B.T + d @ plant.E.T, episode.first_state(problem, plant)[0]
        return cls(plant.A, plant.B * episode.gain[0], sensors, signals, drive, start, episode.u0[0], moves).cut(steps)

    def cut(self, steps: int) -> Self:
        return replace(self, signals=self.signals[:steps], drive=self.drive[:steps], moves=self.moves[:steps])

    def in_columns(self, u_op: Array) -> dict[str, Array]:
        """As MATLAB has it: two dimensions each, with a column for each step."""
        by_step = {key: getattr(self, key).T for key in ("signals", "drive", "moves")}
        return vars(self) | by_step | {"start": self.start[:, None], "u0": self.u0[:, None], "u_op": u_op[:, None]}

    def run(self, reset: Callable[[Array], Array], update: Callable[[Array], Array], u_op: Array) -> Array:
        """The moves of a controller that takes [signals; u] to its memory, and [signals; memory] to [u; memory]."""
        z, moves = self.start, np.empty_like(self.moves)
        memory = reset(np.concatenate([self.sensors @ z + self.signals[0], self.u0]))
        for step, (signals, drive) in enumerate(zip(self.signals, self.drive)):
            moves[step], memory = np.split(update(np.concatenate([self.sensors @ z + signals, memory])), [len(u_op)])
            z = self.A @ z + self.B @ (moves[step] - u_op) + drive
        return moves


def _moves(network: Network, problem: Problem, plant: TruePlant, episode: Episodes) -> Array:
    return close_loops(problem, network, plant, episode, Progress()).believed.u[:, 0]


def checking_loop(network: Network, problem: Problem, error_scale: Array) -> Replay:
    """The loop that exports are checked in: the default steps on the model, with noise and a dropped measurement."""
    (*_, both), time = default_scenarios(problem), problem.sample_time
    loads = {name: [[_STEPS / 2 * time, changes[0][1]]] for name, changes in both.loads.items()}
    noise = dict(zip(problem.measured_outputs, problem.measurement_noise.tolist()))
    halfway = (problem.d_max + problem.d_op) / 2
    disturbances = {name: [[_STEPS / 4 * time, value]] for name, value in zip(problem.disturbances, halfway)}
    reference = {name: [[5 * time, changes[0][1]]] for name, changes in both.reference.items()}
    scenario = Scenario("test", _STEPS * time, both.start, reference, disturbances, loads, noise)
    plant, episode, _ = prepared(problem, scenario)
    episode.noise[_DROPPED, :, 0] = np.nan
    loop = Replay.of(network, problem, plant, episode)
    nudge = _NUDGE * problem.scales.output_range[list(problem.measured_rows)]
    twin = _moves(network, problem, plant, episode._replace(noise=episode.noise + nudge))
    calm = (np.abs(twin[: len(loop.moves)] - loop.moves) <= _AMPLIFIED * error_scale).all(axis=1)
    return loop if calm.all() else loop.cut(max(int(calm.argmin()), 1))
