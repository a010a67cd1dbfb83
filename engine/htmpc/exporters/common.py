"""What every export format shares: the job it is given, test vectors, and names made safe."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from htmpc import sampling
from htmpc.arrays import Array
from htmpc.errors import ExportError
from htmpc.networks.model import Network
from htmpc.problems.definition import Problem
from htmpc.set_point import set_point_warnings
from htmpc.version import __version__
from htmpc.worst_case import error_scale_of

FLOAT32_TOLERANCE = 1e-4
FLOAT64_TOLERANCE = 1e-10
_STORED_VECTORS = 40
_CHECKED_VECTORS = 2000
_LONGEST_NAME = 40

# Keywords of MATLAB, Octave and C, and the functions and variables that the generated files rely on.
_RESERVED = frozenset(
    """abs add_block add_line all any assert auto bdisloaded break case catch char classdef close_system const
    continue default disp do double else elseif end end_try_catch end_unwind_protect endclassdef endenumeration
    endevents endfor endfunction endif endmethods endparfor endproperties endswitch endwhile enum error exist extern
    false fileparts find float for fprintf full fullfile function global goto if inf inline int isempty isfinite
    isnan load long main mat2str max mfilename min nan nargin nargout numel ones otherwise parfor persistent printf
    register repmat reshape restrict return set_param short signed single size sizeof sparse spmd sprintf static
    struct sum switch true try typedef union unsigned until unwind_protect unwind_protect_cleanup void volatile
    while zeros in u x k data model passed net folder""".split()  # noqa: SIM905
)


def identifier(name: str) -> str:
    """A name that is valid for a MATLAB function and file, and for C."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_")[:_LONGEST_NAME].rstrip("_") or "controller"
    unusable = not plain[0].isalpha() or plain.lower() in _RESERVED or re.fullmatch(r"[hw]\d+", plain)
    return f"mpc_{plain}" if unusable else plain


def comment_text(text: str) -> str:
    """User text for one line of a comment, in MATLAB or C: printable ASCII that can end neither."""
    plain = unicodedata.normalize("NFKD", text)
    plain = "".join(c if " " <= c <= "~" else "_" for c in plain if not unicodedata.combining(c))
    return re.sub(r"\\|\*(?=/)|(?<=/)\*|\?(?=\?)|%|#", "_", plain)


@dataclass(frozen=True)
class Check:
    """`deviation` is the largest difference from the Network, as a fraction of the input range.

    It is None where the file could not be run here.
    """

    file: str
    method: str
    deviation: float | None = None
    tolerance: float | None = None

    def __str__(self) -> str:
        if self.deviation is None:
            return f"{self.file}: {self.method}"
        return f"{self.file}: {self.method}, within {self.deviation:.1e} of the input range"


@dataclass
class Rendered:
    """One format's files by name, the checks that they passed, and the lines to run next."""

    files: dict[str, bytes] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    next_steps: str = ""
    footprint: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """`stem` names the data files, and `name` is the identifier that names the code."""

    network: Network
    problem: Problem
    stem: str
    precision: str = "float"
    extra_warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return identifier(self.stem)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*set_point_warnings(self.network), *self.extra_warnings]))

    @cached_property
    def vectors(self) -> Array:
        random = np.random.default_rng(0)
        return np.vstack([self.problem.set_point(), sampling.covering(self.problem, _CHECKED_VECTORS, random)])

    @cached_property
    def error_scale(self) -> Array:
        return error_scale_of(self.problem, self.network(self.vectors))

    @cached_property
    def stored_vectors(self) -> Array:
        """Few enough to store. Saturated outputs hide a wrong weight, so most are unsaturated."""
        moves = self.network(self.vectors)
        lower, upper = self.problem.move_limits(self.vectors)
        room = np.minimum(moves - lower, upper - moves) / self.error_scale
        free = np.flatnonzero((room > 1e-6).any(axis=1))
        rows = [*range(_STORED_VECTORS // 4), *free[free >= _STORED_VECTORS // 4], *range(_STORED_VECTORS)]
        return self.vectors[list(dict.fromkeys(rows))[:_STORED_VECTORS]]

    def check(self, file: str, method: str, vectors: Array, outputs: Array, tolerance: float) -> Check:
        deviation = float((np.abs(outputs - self.network(vectors)) / self.error_scale).max())
        if not deviation <= tolerance:
            advice = " Single precision is too coarse for it: use mat, m, or c in double." * (tolerance > 1e-8)
            raise ExportError(
                f"{file} was not written: it differs from the network by {deviation:.1e} of the input "
                f"range, above {tolerance:g}.{advice}"
            )
        return Check(file, method, deviation, tolerance)

    def description(self, first_index: int, brackets: str) -> list[str]:
        """Comment lines that name every element of the input and the output."""
        problem, (left, right) = self.problem, tuple(brackets)
        lines = [
            f"MPC law for: {comment_text(problem.name)}",
            f"Generated by htmpc {__version__}. Call it every {problem.sample_time:g} s.",
            "",
            "Input, with the range that the network was made for:",
        ]
        rows = zip(problem.vector_names, problem.domain_min, problem.domain_max)
        lines += [
            f"  in{left}{i}{right}  {comment_text(n)}  [{a:g}, {b:g}]" for i, (n, a, b) in enumerate(rows, first_index)
        ]
        lines.append("Output, with its bounds:")
        rows = zip(problem.inputs, problem.u_min, problem.u_max)
        lines += [
            f"  u{left}{i}{right}  {comment_text(n)}  [{a:g}, {b:g}]" for i, (n, a, b) in enumerate(rows, first_index)
        ]
        return lines + [f"WARNING: {comment_text(warning)}" for warning in self.warnings]
