"""Lays a network out as C loops that compilers vectorise.

A dense product keeps a block of outputs in registers and adds one column of weights at a
time. That order needs no reassociation, so it vectorises without fast-math flags. Layers are padded to
whole vectors, and every loop count is a constant.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from htmpc.common.arrays import Array
from htmpc.networks.layer import Layer, last_uses
from htmpc.networks.network import Network
from htmpc.networks.single_precision import LARGEST_SINGLE, SMALLEST_SINGLE
from htmpc.networks.weights import Weight, dense, diagonal_of, padded_rows

_LARGEST_DOUBLE = 1.79e308
"""It stands for an infinite limit, which C has no literal for."""
_INDEX_BYTES = {"unsigned short": 2, "unsigned long": 4}
_LANES = 4
_BLOCK = 16
_INLINED_WORK = 200
_NUMBERS_PER_LINE = 6
_LEAST_CODE, _CODE_LINE, _INLINED_LINE, _KERNEL_LINE, _ESTIMATOR_CODE = 300, 13, 26, 7, 1200
"""Bytes of code, with some to spare, from gcc -O2 for a Cortex-M4."""


@dataclass(frozen=True)
class Footprint:
    """What the C export needs, padding included.

    Attributes
    ----------
    constants, stack : int
        Bytes of constants in flash, and bytes of stack for activations.
    multiply_adds : int
        Operations per step.
    """

    constants: int
    stack: int
    multiply_adds: int


class CProgram:
    """`constants`, `kernels` and `body` are lines of C. The body reads h0 and leaves the output in `result`.

    Every name at file level starts with `prefix`, so that several controllers can share one translation unit.
    """

    def __init__(self, network: Network, real: str, prefix: str = "controller") -> None:
        self._prefix = prefix
        self.real, self.bytes = real, 4 if real == "float" else 8
        self.constants: list[str] = []
        self.body: list[str] = []
        self.kernels: dict[str, list[str]] = {}
        self._inlined = network.multiply_adds <= _INLINED_WORK
        self.constant_bytes = self._work = 0
        self._known: dict[tuple[str, bytes], str] = {}
        self._padded = [network.input_size, *(_padded(layer.size) for layer in network.layers)]
        self._arrays = ["h0"]
        self.buffers: dict[str, int] = {}
        last_use = last_uses(network.layers)
        free: list[str] = []
        for number, layer in enumerate(network.layers, 1):
            # An array is used again once its layer is no longer needed, which keeps the stack small.
            name = free.pop() if free else f"h{len(self.buffers) + 1}"
            self.buffers[name] = max(self.buffers.get(name, 0), self._padded[number])
            self._arrays.append(name)
            self.body += ["", f"/* Layer {number} */", *self._layer(number, layer)]
            free += [self._arrays[source] for source in layer.weights if source and last_use[source] == number]
        self.result = self._arrays[-1]
        stack = self.bytes * (network.input_size + sum(self.buffers.values()) + _BLOCK)
        self.footprint = Footprint(self.constant_bytes, stack, self._work)

    @property
    def code_allowance(self) -> int:
        kernels = _KERNEL_LINE * sum(map(len, self.kernels.values()))
        return _LEAST_CODE + kernels + len(self.body) * (_INLINED_LINE if self._inlined else _CODE_LINE)

    def literal(self, value: float) -> str:
        if self.real == "double":
            return repr(float(np.clip(value, -_LARGEST_DOUBLE, _LARGEST_DOUBLE)))
        single = np.float32(np.clip(value, -LARGEST_SINGLE, LARGEST_SINGLE))
        digits = np.format_float_scientific(single, unique=True, trim="0")
        return f"{digits}f" if abs(single) >= SMALLEST_SINGLE else "0.0f"

    def table(self, values: ArrayLike, kind: str | None = None) -> str:
        """Declare a constant array, or find an equal one."""
        array = np.asarray(values).ravel()
        key = (kind or self.real, array.tobytes())
        if key not in self._known:
            self._known[key] = name = f"{self._prefix}_w{len(self._known)}"
            items = list(map(str, array)) if kind else list(map(self.literal, array))
            rows = [", ".join(items[i : i + _NUMBERS_PER_LINE]) for i in range(0, len(items), _NUMBERS_PER_LINE)]
            declaration = f"static const {key[0]} {name}[{len(array)}] = {{"
            self.constants += [declaration, *(f"    {row}," for row in rows), "};"]
            self.constant_bytes += len(array) * (_INDEX_BYTES[kind] if kind else self.bytes)
        return self._known[key]

    def _entry(self, values: Array, size: int, index: str = "i") -> str:
        """Each neuron's own value, as a literal if they are all the same."""
        if (values == values[0]).all():
            return self.literal(values[0])
        return f"{self.table(np.pad(values, (0, size - len(values))))}[{index}]"

    def _layer(self, number: int, layer: Layer) -> Iterator[str]:
        size = self._padded[number]
        full, direct = {}, {}
        for source, weight in layer.weights.items():
            if (diagonal_of(weight) is not None and self._padded[source] >= size) or _stays_sparse(weight):
                direct[source] = weight
            else:
                full[source] = dense(weight)
        block = _BLOCK if full else size
        for start in range(0, size, block):
            rows, count = slice(start, start + block), min(block, size - start)
            target = f"{self._arrays[number]}[{f'{start} + ' if start else ''}i]"
            products = {self._arrays[s]: weight[rows] for s, weight in full.items() if weight[rows].any()}
            looped = self._inlined or bool(direct) or not products
            terms = [self._entry(layer.bias[rows], count)] if layer.bias[rows].any() and looped else []
            for source, weight in direct.items():
                terms += self._direct_terms(self._arrays[source], weight, start, count, self._padded[source] >= size)
            first = " + ".join(terms) or self.literal(0)
            loop = f"for (i = 0; i < {count}; ++i)"
            clip = self._clip(layer, rows, count)
            if not full:
                yield from (f"{loop} {{", f"    {self.real} v = {first};", *clip, f"    {target} = v;", "}")
                continue
            yield from ("{", f"    {self.real} s[{count}];")
            begin = "s"
            if looped:
                yield f"    {loop} s[i] = {first};"
            else:
                # Starting from a table avoids a loop of zeros, which compilers turn into a call of memset.
                begin = self.table(np.pad(layer.bias[rows], (0, count - len(layer.bias[rows]))))
            for operand, weight in products.items():
                yield from (f"    {line}" for line in self._dense_product(operand, weight, count, begin))
                begin = "s"
            yield from (f"    {loop} {{", f"        {self.real} v = s[i];", *(f"    {line}" for line in clip))
            yield from (f"        {target} = v;", "    }", "}")

    def _dense_product(self, source: str, weight: Array, count: int, begin: str) -> Iterator[str]:
        used = np.flatnonzero(weight.any(axis=0))
        first, columns = int(used[0]), int(used[-1] - used[0] + 1)
        table = self.table(np.pad(weight[:, first : first + columns], ((0, count - len(weight)), (0, 0))).T)
        self._work += columns * count
        if self._inlined:
            yield f"for (j = 0; j < {columns}; ++j) {{"
            yield from (f"    s[{i}] += {table}[{count} * j + {i}] * {source}[{first} + j];" for i in range(count))
            yield "}"
        else:
            yield f"{self._kernel(count)}(s, {begin}, {table}, {source} + {first}, {columns});"

    def _kernel(self, count: int) -> str:
        """Computes s = b + w x, in one function for each block size, which keeps the code small."""
        name, real = f"{self._prefix}_add_product_{count}", self.real
        if name not in self.kernels:
            self.kernels[name] = [
                f"static {self._prefix.upper()}_SHARED void",
                f"{name}({real} *s, const {real} *b, const {real} *w, const {real} *x, int n)",
                "{",
                *(f"    {real} s{i} = b[{i}];" for i in range(count)),
                "    int j;",
                f"    for (j = 0; j < n; ++j, w += {count}) {{",
                *(f"        s{i} += w[{i}] * x[j];" for i in range(count)),
                "    }",
                *(f"    s[{i}] = s{i};" for i in range(count)),
                "}",
                "",
            ]
        return name

    def _direct_terms(self, source: str, weight: Weight, start: int, count: int, aligned: bool) -> Iterator[str]:
        diagonal = diagonal_of(weight)
        if diagonal is not None and aligned:
            factors, element = diagonal[start : start + count], f"{source}[{f'{start} + ' if start else ''}i]"
            if (factors != 1).any():
                self._work += count
                element = f"{self._entry(factors, count)} * {element}"
            yield element
            return
        kind = "unsigned short" if weight.shape[1] <= 65535 else "unsigned long"
        for columns, values in zip(*(part.T for part in padded_rows(weight[start : start + count]))):
            self._work += count
            index = self.table(np.pad(columns, (0, count - len(columns))), kind)
            yield f"{self._entry(values, count)} * {source}[{index}[i]]"

    def _clip(self, layer: Layer, rows: slice, count: int) -> list[str]:
        """Written so that a NaN fails the comparison and takes the limit."""
        lines = []
        for limit, comparison in ((layer.lower[rows], ">"), (layer.upper[rows], "<")):
            if np.isfinite(limit).any():
                entry = self._entry(limit, count)
                lines.append(f"    v = v {comparison} {entry} ? v : {entry};")
        return lines


def _padded(size: int) -> int:
    return size if size <= 2 else _LANES * math.ceil(size / _LANES)


def _stays_sparse(weight: Weight) -> bool:
    return bool(scipy.sparse.issparse(weight) and 4 * np.diff(weight.indptr).max() <= weight.shape[1])


def flash_needed(network: Network) -> int:
    """Bytes of the C export in single precision, with its estimator: the constants, and an allowance for the code."""
    program, problem = CProgram(network, "float"), network.problem_or_error("sized")
    total = program.constant_bytes + program.code_allowance
    if problem.has_estimator:
        estimator = problem.estimator
        tables = estimator.resting, estimator.prediction, estimator.observation, estimator.correction
        vectors = 2 * len(estimator.signal_origin) + problem.n_inputs + problem.vector_size
        total += _ESTIMATOR_CODE + program.bytes * (sum(table.size for table in tables) + vectors)
    return total
