"""What a certificate holds. Each figure is either proved over a named set, or found by search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from htmpc.arrays import Array, Mask, quadratic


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


@dataclass(frozen=True, eq=False)
class ErrorBracket:
    """`lower` is the error at `witness`. `upper` is proved over the domain, or None."""

    lower: float
    upper: float | None
    witness: Array
    method: str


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
    """The loop at the reference nearest zero. `equilibrium` is an input vector, or None if none was found.

    `poles` has a row of real and imaginary part for each pole. `starts` are sampled input vectors, and
    each fate is 1 if the loop settled within `steps`, -1 if it ran away and 0 if it was still under way.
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

    @property
    def spectral_radius(self) -> float | None:
        return None if self.poles is None else float(np.linalg.norm(self.poles, axis=1).max())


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
