"""What a certificate holds. Each figure is either proved over a named set, or found by search."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from htmpc.closed_loop.margins import WholeLoop
from htmpc.common.arrays import Array, Mask, quadratic
from htmpc.errors import InputError, ProofError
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
    """The Lipschitz constant from both sides, in 2-norms of the problem's units.

    Attributes
    ----------
    lower : float
        Found by search: the slope between the two vectors of `witness`.
    upper : float
        Proved over the set `over`.
    witness : ndarray, shape (2, vector_size)
        Two input vectors. They may lie outside the domain, so `lower` can exceed `domain_upper`.
    method : str
        How `upper` was proved.
    over : {"all inputs", "the domain"}
        Where `upper` holds.
    fast_upper : float
        A bound over all inputs: the `fast_lipschitz_bound`, or a tighter one from an earlier certificate.
    product_of_norms : float
        The paper's estimate. It is not a bound once the input enters later layers.
    domain_upper : float or None
        A further bound over the domain alone, where one was proved.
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
        if proved.over != "all inputs":
            proved = replace(proved, fast_upper=min(self.global_upper, other.global_upper))
        return replace(proved, lower=found.lower, witness=found.witness, domain_upper=min(on_domain, default=None))


@dataclass(frozen=True, eq=False)
class ErrorBracket:
    """The largest error on the domain from both sides, as fractions of `scale`.

    Attributes
    ----------
    lower : float
        Found by search: the error at `witness`.
    upper : float or None
        Proved over the domain, or None if nothing was.
    witness : ndarray, shape (vector_size,)
        An input vector in the domain.
    method : str
        How `upper` was proved, or why no tighter bound was.
    scale : tuple of float, length n_inputs
        The input range, in the inputs' units.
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
    """A proved invariant set from which the loop converges, in the loop's state s = [x; u_prev; delayed inputs].

    With d = s - centre, it is the union of an ellipsoid and, if there are normals, a polytope.

    Attributes
    ----------
    centre : ndarray, shape (size,)
        The equilibrium, in the problem's units.
    shape : ndarray, shape (size, size)
        The ellipsoid is d' shape d <= 1.
    normals : ndarray, shape (rows, size)
        The polytope is normals @ d <= 1.
    """

    centre: Array
    shape: Array
    normals: Array

    def contains(self, states: ArrayLike) -> Mask:
        """Whether states of the loop are in the region.

        Parameters
        ----------
        states : array_like, shape (size,) or (count, size)
            In the problem's units.

        Returns
        -------
        ndarray of bool, shape (count,)
            One answer for each.

        Raises
        ------
        InputError
            If a state has the wrong length.
        """
        offsets = np.atleast_2d(np.asarray(states, dtype=float))
        if offsets.shape[1:] != self.centre.shape:
            raise InputError(f"A state of this loop has {len(self.centre)} entries, not {offsets.shape[-1]}.", "states")
        offsets = offsets - self.centre
        inside = quadratic(offsets, self.shape) <= 1
        if len(self.normals):
            for start in range(0, len(offsets), 1000):
                inside[start : start + 1000] |= (offsets[start : start + 1000] @ self.normals.T <= 1).all(axis=1)
        return inside

    def outline(self, first: int, second: int | None) -> Array:
        """The region's cut through its centre, in two of its coordinates.

        Parameters
        ----------
        first, second : int
            The coordinates. If `second` is None, the interval of the first is drawn as a thin box.

        Returns
        -------
        ndarray, shape (points, 2)
            A closed curve, in those coordinates' units.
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
    """The closed loop's equilibrium, a proved region of attraction, and sampled starts beyond it.

    With tracking, `equilibrium`, `offset`, `poles` and `region` are for the one reference and disturbance that are
    nearest the operating point.

    Attributes
    ----------
    equilibrium : ndarray, shape (vector_size,), or None
        The input vector at which the loop rests, or None if none was found.
    offset : ndarray, shape (n_states,), or None
        The state there, less the set point.
    poles : ndarray, shape (count, 2), or None
        The real and imaginary part of each of the loop's poles there.
    region : AttractionRegion or None
        None if none was proved.
    note : str
        What holds in the region, or why there is none.
    region_share : float
        The share of the domain that the region covers, estimated from samples. With tracking it is the mean over the
        regions proved at `references` references across the range.
    starts : ndarray, shape (count, vector_size)
        Sampled input vectors, over the whole ranges of reference and disturbance.
    network_fates, mpc_fates : ndarray, shape (count,)
        For each start, under the network and under the true MPC: 1 if the loop settled, -1 if it ran away, and 0 if it
        did neither. These are sampled, and prove nothing.
    steps : int
        The most steps for which those loops could be followed.
    references : int
        If it is zero, `starts` and `region_share` too are for the one reference.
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
        """The magnitude of the largest pole at the equilibrium, or None if there is none."""
        return None if self.poles is None else float(np.linalg.norm(self.poles, axis=1).max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` proved and found. While it runs, or after a cancel, the parts that it has not reached are None.

    Attributes
    ----------
    fingerprint : str
        That of the one network, with its problem, for which this holds.
    lipschitz : LipschitzBracket
        How steep the network is.
    error : ErrorBracket or None
        How far it is from the true MPC.
    stability : Stability or None
        What its closed loop does.
    seconds : float
        The time spent.
    whole_loop : WholeLoop or None
        With an estimator in the loop: its poles, margins and noise. `stability` is for a law that has the true state.
    """

    fingerprint: str
    lipschitz: LipschitzBracket
    error: ErrorBracket | None = None
    stability: Stability | None = None
    seconds: float = 0.0
    whole_loop: WholeLoop | None = None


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
