"""What a certificate holds. Each figure is either proved over a named set, or found by search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array, Mask, quadratic
from htmpc.errors import ProofError
from htmpc.problems.definition import Problem

_SLOPE_ROUNDING = 1e-5
"""A slope is found as a quotient of small differences, and can be too large by this fraction."""


def _contradiction(quantity: str, found: float, bound: float, method: str) -> ProofError:
    return ProofError(
        f"A search found {quantity} of {found:.6g}, above the bound of {bound:.6g} ({method}). "
        "That bound is wrong, and must not be relied on."
    )


@dataclass(frozen=True, eq=False)
class LipschitzBracket:
    """`lower` is the slope between the two `witness` vectors. `upper` is proved over the set `over`.

    `domain_upper` is a further bound over the domain alone, where one was proved.
    `product_of_norms` is the paper's figure. It is not a bound once the input enters later layers.
    """

    lower: float
    upper: float
    witness: Array
    method: str
    over: str
    fast_upper: float
    product_of_norms: float
    domain_upper: float | None = None

    @property
    def global_upper(self) -> float:
        """The best bound that holds over all inputs."""
        return self.upper if self.over == "all inputs" else self.fast_upper

    def _checked(self, inside_domain: bool) -> Self:
        """Raises `ProofError` if the witness, which may be `inside_domain`, beats a bound that covers it."""
        bounds = [self.global_upper, self.upper, self.domain_upper] if inside_domain else [self.global_upper]
        bound = min(value for value in bounds if value is not None)
        if not self.lower <= bound * (1 + _SLOPE_ROUNDING):
            raise _contradiction("a slope", self.lower, bound, self.method)
        return replace(self, lower=min(self.lower, bound))

    def _joined(self, other: Self) -> Self:
        """The better end of each. A bound over the domain alone is never passed off as one over all inputs."""
        found, proved = max(self, other, key=lambda b: b.lower), min(self, other, key=lambda b: b.upper)
        on_domain = [bracket.domain_upper for bracket in (self, other) if bracket.domain_upper is not None]
        return replace(proved, lower=found.lower, witness=found.witness, domain_upper=min(on_domain, default=None))


@dataclass(frozen=True, eq=False)
class ErrorBracket:
    """`lower` is the error at `witness`. `upper` is proved over the domain, or None.

    Both are fractions of `scale`, which has one entry for each input.
    """

    lower: float
    upper: float | None
    witness: Array
    method: str
    scale: tuple[float, ...] = ()

    def _checked(self) -> Self:
        """Raises `ProofError` if the error that was found is above the bound."""
        if self.upper is not None and not self.lower <= self.upper:
            raise _contradiction("an error", self.lower, self.upper, self.method)
        return self

    def _joined(self, other: Self) -> Self:
        """The better end of each, if they have the same scale."""
        if other.scale != self.scale:
            return self
        found = max(self, other, key=lambda bracket: bracket.lower)
        proved = min(self, other, key=lambda bracket: np.inf if bracket.upper is None else bracket.upper)
        return replace(proved, lower=found.lower, witness=found.witness)


@dataclass(frozen=True, eq=False)
class AttractionRegion:
    """A proved invariant set from which the loop converges, in the loop's state s = [x; u_prev].

    With d = s - `centre` it is the union of the ellipsoid d' `shape` d <= 1 and, if there are
    `normals`, the polytope `normals` @ d <= 1.
    """

    centre: Array
    shape: Array
    normals: Array

    def contains(self, states: ArrayLike) -> Mask:
        offsets = np.atleast_2d(np.asarray(states, dtype=float)) - self.centre
        inside = quadratic(offsets, self.shape) <= 1
        if len(self.normals):
            for start in range(0, len(offsets), 1000):
                inside[start : start + 1000] |= (offsets[start : start + 1000] @ self.normals.T <= 1).all(axis=1)
        return inside

    def outline(self, first: int, second: int | None) -> Array:
        """A closed curve around the region's cut through its centre, in two of its coordinates.

        Without a second coordinate the interval is drawn as a thin box.
        """
        angles = np.linspace(0, 2 * np.pi, 361)
        directions = np.zeros((len(angles), len(self.centre)))
        directions[:, first] = np.cos(angles) / np.sqrt(self.shape[first, first])
        if second is None or second == first:
            low, high = self._boundary(directions[[180, 0]])[:, first]
            return np.array([[low, -0.1], [high, -0.1], [high, 0.1], [low, 0.1], [low, -0.1]])
        directions[:, second] = np.sin(angles) / np.sqrt(self.shape[second, second])
        return self._boundary(directions)[:, [first, second]]

    def _boundary(self, directions: Array) -> Array:
        gauge = np.sqrt(quadratic(directions, self.shape))
        if len(self.normals):
            gauge = np.minimum(gauge, (directions @ self.normals.T).max(axis=1))
        return self.centre + directions / gauge[:, None]


@dataclass(frozen=True, eq=False)
class Stability:
    """`equilibrium`, `offset`, `poles` and `region` are for the one reference nearest zero.

    `equilibrium` is an input vector, or None if none was found. `poles` has a row of real and imaginary part
    for each pole. `starts` are sampled input vectors, and each fate is 1 if the loop settled within `steps`,
    -1 if it ran away and 0 if it did neither.

    With tracking, `starts` cover the reference range, and `region_share` is the mean over the regions proved
    at a number of `references` across it. If that number is zero, they too are for the one reference.
    """

    equilibrium: Array | None
    offset: Array | None
    poles: Array | None
    region: AttractionRegion | None
    note: str
    region_share: float
    starts: Array
    network_fates: Array
    mpc_fates: Array
    steps: int
    references: int = 0

    @property
    def spectral_radius(self) -> float | None:
        return None if self.poles is None else float(np.linalg.norm(self.poles, axis=1).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Certificate:
    """For the one network and problem that have this `fingerprint`.

    While `certify` runs, or after a cancel, the parts not reached are None.
    """

    fingerprint: str
    lipschitz: LipschitzBracket
    error: ErrorBracket | None = None
    stability: Stability | None = None
    seconds: float = 0.0


def checked(certificate: Certificate, problem: Problem) -> Certificate:
    """Raises `ProofError` if anything that was found contradicts a bound."""
    slope = certificate.lipschitz._checked(bool(problem.contains(certificate.lipschitz.witness).all()))
    return replace(certificate, lipschitz=slope, error=certificate.error and certificate.error._checked())


def joined(fresh: Certificate, stored: Certificate, problem: Problem) -> Certificate:
    """With whatever an earlier run on the same network proved more tightly, or sampled more widely."""
    error = fresh.error or stored.error
    if fresh.error and stored.error:
        error = fresh.error._joined(stored.error)
    examined = [found for found in (fresh.stability, stored.stability) if found is not None]
    stability = max(examined, key=lambda found: (found.references, len(found.starts)), default=None)
    both = replace(fresh, lipschitz=fresh.lipschitz._joined(stored.lipschitz), error=error, stability=stability)
    return checked(both, problem)
