"""The tolerances that several layers share. One that a single module uses is named there."""

EPSILON = 2.0**-52
"""The spacing of doubles at one."""
SINGLE_EPSILON = 2.0**-23
"""The spacing of singles at one."""
TINY = 1e-300
"""Keeps a divisor off zero, and is lost in any real magnitude."""
ROUNDING = 1e-9
"""A signal within this fraction of its scale from a value counts as on it. Chained solves lose about six digits."""
ON_THE_UNIT_CIRCLE = 1e-7
"""How far a computed pole may be off the circle. A double pole, as of two integrators, keeps half of its digits."""
INPUT_HEADROOM = 1e9
"""Controllers clip their input at this many times the domain's size, so that no finite input overflows."""
