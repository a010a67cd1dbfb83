"""What the tests of a network measured."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Metrics:
    """Errors are the first move's distance from the true MPC's, over each input's `error_scale`.

    `rms_error` and `test_max_error` are for the test split. `max_error` adds fresh states and a search,
    and occurs at `worst_vector`: it was found, so the true worst case may be larger. The costs are
    closed-loop costs over the true MPC's, from starts that it stabilises: their total, and the worst one.
    """

    max_error: float
    rms_error: float
    test_max_error: float
    worst_vector: tuple[float, ...]
    error_scale: tuple[float, ...]
    origin_output: tuple[float, ...]
    relative_cost: float | None
    worst_relative_cost: float | None
    parameters: int
    multiply_adds: int
    seconds: float


@dataclass(frozen=True)
class SearchFindings:
    """The search for the largest error began from `states` new ones, of `planned`. `unsolved` had no label."""

    states: int
    planned: int
    unsolved: int


@dataclass(frozen=True)
class LoopFindings:
    """Closed loops of the network beside the true MPC's, from `starts` random ones that the true MPC holds.

    `runaways` and `restless` count the network's loops that run away, or fail to settle where the MPC's do.
    `excess_violation` is how much further than the MPC it breaks each output's limits, at worst.
    `mpc_lost` is the share of all starts from which the true MPC runs away. Of the others, it comes to rest
    away from the set point from the share `mpc_astray`, and was still moving after `steps` from `mpc_under_way`.
    """

    starts: int
    runaways: int
    restless: int
    relative_cost: float
    worst_relative_cost: float
    worst_start: tuple[float, ...]
    excess_violation: tuple[float, ...]
    mpc_lost: float
    mpc_astray: float
    mpc_under_way: float
    steps: int


@dataclass(frozen=True)
class SetPointFindings:
    """The closed loop at `count` set points that the limits allow. They rule out the share `ruled_out`.

    `restless` says that one has no equilibrium nearby. Over the others, `radius` is the largest pole's
    magnitude, and `offset` each state's largest distance from its set point.
    """

    count: int
    ruled_out: float
    restless: bool
    radius: float
    offset: tuple[float, ...]


@dataclass(frozen=True)
class Findings:
    """`single_precision` is the largest change that float32 makes, as a fraction of the input range.

    `search` and `loops` are None where those tests did not run, or had nothing to work with.
    """

    set_points: SetPointFindings
    single_precision: float
    search: SearchFindings | None = None
    loops: LoopFindings | None = None
