"""Just enough SVG plotting for a report that needs no outside file."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from htmpc.common.arrays import Array
from htmpc.common.tolerances import ROUNDING

_WIDTH, _HEIGHT = 330, 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 10, 20, 34


class Plot:
    """The axes fit the values given at the start. Anything drawn beyond them is cut off."""

    def __init__(self, title: str, x_label: str, y_label: str, x: Sequence[Array], y: Sequence[Array]) -> None:
        self._labels, self._x, self._y = (title, x_label, y_label), _span(x, 0.0), _span(y, 0.06)
        self._shapes: list[str] = []

    def _place(self, x: Array, y: Array) -> list[tuple[float, float]]:
        across = (x - self._x[0]) / (self._x[1] - self._x[0]) * (_WIDTH - _LEFT - _RIGHT)
        down = (self._y[1] - y) / (self._y[1] - self._y[0]) * (_HEIGHT - _TOP - _BOTTOM)
        return [(a, b) for a, b in zip(across, down) if math.isfinite(a + b)]

    def _points(self, x: Array, y: Array) -> str:
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in self._place(x, y))

    def line(self, x: Array, y: Array, colour: str, dashed: bool = False) -> None:
        dashes = ' stroke-dasharray="4 3"' if dashed else ""
        self._shapes.append(f'<polyline points="{self._points(x, y)}" fill="none" stroke="{colour}"{dashes}/>')

    def area(self, x: Array, y: Array, colour: str) -> None:
        self._shapes.append(f'<polygon points="{self._points(x, y)}" fill="{colour}" fill-opacity="0.28"/>')

    def band(self, x: Array, low: Array, high: Array, colour: str) -> None:
        self.area(np.concatenate([x, x[::-1]]), np.concatenate([low, high[::-1]]), colour)

    def dots(self, x: Array, y: Array, colour: str) -> None:
        self._shapes += [f'<circle cx="{a:.1f}" cy="{b:.1f}" r="1.7" fill="{colour}"/>' for a, b in self._place(x, y)]

    def svg(self) -> str:
        title, x_label, y_label = map(escape, self._labels)
        width, height = _WIDTH - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM
        parts = [f'<text x="{_LEFT}" y="13" font-weight="bold">{title}</text>']
        for tick in _ticks(*self._x):
            at = _LEFT + self._place(np.array([tick]), np.array([self._y[0]]))[0][0]
            parts.append(f'<text x="{at:.1f}" y="{_TOP + height + 13}" text-anchor="middle">{tick:.4g}</text>')
        for tick in _ticks(*self._y):
            at = _TOP + self._place(np.array([self._x[0]]), np.array([tick]))[0][1]
            parts.append(f'<text x="{_LEFT - 4}" y="{at + 3:.1f}" text-anchor="end">{tick:.4g}</text>')
            parts.append(f'<path d="M{_LEFT} {at:.1f}h{width}" stroke="#e4e4e4"/>')
        box = f'x="{_LEFT}" y="{_TOP}" width="{width}" height="{height}"'
        parts += [
            f'<text x="{_LEFT + width / 2}" y="{_HEIGHT - 5}" text-anchor="middle">{x_label}</text>',
            f'<text transform="translate(11 {_TOP + height / 2}) rotate(-90)" text-anchor="middle">{y_label}</text>',
            f'<svg {box} stroke-width="1.3">{"".join(self._shapes)}</svg><rect {box} fill="none" stroke="#888"/>',
        ]
        return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" font-size="10" role="img">{"".join(parts)}</svg>'


def _span(arrays: Sequence[Array], padding: float) -> tuple[float, float]:
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = padding * (high - low) if high - low > ROUNDING * abs(high) else max(abs(high), 1.0) / 2
    return low - margin, high + margin


def _ticks(low: float, high: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10((high - low) / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    return [step * index + 0.0 for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
