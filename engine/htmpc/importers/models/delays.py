"""A model with any delays as one state-space system, and its exact zero-order hold."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from htmpc.common.arrays import Array, Indices
from htmpc.common.limits import MAX_STATES
from htmpc.common.tolerances import ROUNDING
from htmpc.errors import InputError
from htmpc.importers.models.lti import Lti, StateSpace
from htmpc.importers.models.realisation import minimal, realise
from htmpc.problems.dead_time import Delays, SampledPlant
from htmpc.problems.plant import zero_order_hold


class Channels(NamedTuple):
    """Column k of the system's B and D is fed with the input `sources[k]`, late by `late_inputs[k]`."""

    system: StateSpace
    sources: Indices
    late_inputs: Array
    late_outputs: Array

    @property
    def undelayed(self) -> StateSpace:
        joining = np.eye(self.sources.max(initial=-1) + 1)[self.sources]
        return self.system._replace(B=self.system.B @ joining, D=self.system.D @ joining)

    @property
    def least_delays(self) -> Array:
        """For each input."""
        return np.array([self.late_inputs[self.sources == source].min() for source in np.unique(self.sources)])

    @property
    def is_delayed(self) -> bool:
        return bool(self.late_inputs.any() or self.late_outputs.any())


def channels(model: Lti) -> Channels:
    """An input of a transfer matrix gets one channel for each of its different delays."""
    outputs, inputs = model.shape
    if (model.delays < 0).any():
        raise InputError("The model has a negative delay.")
    if isinstance(model.form, StateSpace):
        common = model.outputs.delay.min(initial=np.inf) if model.realised and outputs else 0.0
        return Channels(model.form, np.arange(inputs), model.inputs.delay + common, model.outputs.delay - common)
    delays = model.delays
    entries = [(i, j, ratio) for i, row in enumerate(model.form) for j, ratio in enumerate(row) if ratio.top.any()]
    used = {(j, delays[i, j]) for i, j, _ in entries}
    lanes = sorted(used | {(j, 0.0) for j in set(range(inputs)) - {j for j, _ in used}})
    system = realise([(i, lanes.index((j, delays[i, j])), ratio) for i, j, ratio in entries], outputs, len(lanes))
    system = minimal(system) if len(entries) > 1 or model.may_cancel else system
    sources, late = np.array(lanes).T
    return Channels(system, sources.astype(int), late, np.zeros(outputs))


def _balancing(A: Array) -> Array:
    return scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]


def hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    return zero_order_hold(A, B, time, _balancing(A)) if len(A) else (A, B)


def absorbed(model: Channels, sample_time: float, continuous: bool) -> tuple[StateSpace, list[tuple[bool, int, int]]]:
    """The discrete system with its delays as further states, and for each of those (is an input, signal, age).

    The delays are in the unit of `sample_time`. Within a step, a channel holds its older value for the fractional
    part of its delay. An output with a fraction is read within the step, and then stored.
    """
    (A, B, C, D), n, count = model.system, len(model.system.A), len(model.least_delays)
    late, late_out = Delays.of(model.late_inputs / sample_time), Delays.of(model.late_outputs / sample_time)
    fraction, fraction_out, oldest, oldest_out = late.fraction, late_out.fraction, late.stored, late_out.stored
    if not continuous and (fraction.any() or fraction_out.any()):
        raise InputError(f"A discrete plant's delays must be multiples of the sample time, {sample_time:g}.")
    lengths = [int(oldest[model.sources == source].max()) for source in range(count)]
    if (total := n + sum(lengths) + int(oldest_out.sum())) > MAX_STATES:
        excess = f"With its delays as states the plant has {total:,}, above the limit of {MAX_STATES}"
        raise InputError(f"{excess}: use a longer sample time.", "sample_time")
    stored = [(True, source, age + 1) for source, length in enumerate(lengths) for age in range(length)]
    stored += [(False, row, age + 1) for row, length in enumerate(oldest_out) for age in range(length)]
    basis = np.eye(total + count)
    rows = dict(zip([*stored, *((True, source, 0) for source in range(count))], basis[n:]))

    def inputs(ages: Indices) -> Array:
        return np.array([rows[True, source, age] for source, age in zip(model.sources, ages)])

    def state_after(part: float) -> Array:
        if not (part and n):
            return basis[:n]
        within, time = late._replace(fraction=np.minimum(fraction / part, 1)), part * sample_time
        return SampledPlant(A, B, within, time if continuous else None, _balancing(A)).next_state(basis[:n], inputs)

    def inputs_at(part: float) -> Array:
        return inputs(np.where(fraction <= part + ROUNDING, late.whole, oldest))

    readings = {part: C @ state_after(part) + D @ inputs_at(part) for part in np.unique((1 - fraction_out) % 1)}
    rows |= {(False, row, 0): readings[part][row] for row, part in enumerate((1 - fraction_out) % 1)}
    following = np.vstack([state_after(1), *(rows[is_input, signal, age - 1] for is_input, signal, age in stored)])
    outputs = np.array([rows[False, row, age] for row, age in enumerate(oldest_out)])
    return StateSpace(*np.hsplit(following, [total]), *np.hsplit(outputs, [total])), stored


def sampled_whole(model: Channels, sample_time: float) -> tuple[StateSpace, Indices]:
    """A continuous model's zero-order hold, less the whole steps of delay that each input has to every output."""
    kept = Delays.of(model.least_delays / sample_time).whole
    rest = model._replace(late_inputs=np.maximum(model.late_inputs - kept[model.sources] * sample_time, 0))
    return absorbed(rest, sample_time, continuous=True)[0], kept


def tustin(system: StateSpace, time: float) -> StateSpace:
    A, B, C, D = system
    half = np.linalg.inv(np.eye(len(A)) - A * time / 2)
    return StateSpace(2 * half - np.eye(len(A)), half @ B * time, C @ half, D + C @ half @ B * time / 2)


def resampled(system: StateSpace, ratio: float) -> StateSpace:
    """A discrete system whose input is held `ratio` times as long."""
    n, m = system.B.shape
    joint = np.vstack([np.hstack([system.A, system.B]), np.eye(n + m)[n:]])
    if abs(ratio - round(ratio)) <= ROUNDING * ratio:
        joint = np.linalg.matrix_power(joint, round(ratio))
    else:
        poles = np.linalg.eigvals(system.A)
        if ((poles.real <= ROUNDING) & (np.abs(poles.imag) <= ROUNDING)).any():
            raise InputError("The plant has a pole at or below zero, so it cannot be given another sample time.")
        joint = scipy.linalg.fractional_matrix_power(joint, ratio).real
    return system._replace(A=joint[:n, :n], B=joint[:n, n:])
