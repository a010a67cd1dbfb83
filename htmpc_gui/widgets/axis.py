"""An axis with few, round ticks, and never fewer than two."""

from __future__ import annotations

import math
from typing import Any

import pyqtgraph as pg

_OVERHANG, _DIGITS = 12, 7
_CLOSE_LOGS = 0.7
"""Over fewer decades than this, a logarithmic axis has the ticks of a linear one."""
_ZERO_TICK = 1e-9
"""Of the largest tick. A smaller one is zero, with the rounding of a sum of steps."""


class Axis(pg.AxisItem):  # type: ignore[misc]
    """Major ticks only: they are calmer to read and much quicker to draw."""

    _blank = False

    def set_blank(self, blank: bool) -> None:
        """An empty plot has no scale to show."""
        if blank != self._blank:
            self._blank, self.picture = blank, None
            self.update()

    def boundingRect(self) -> Any:
        """With room for the number of a tick near an end, which would otherwise be left out."""
        across, up = (0, _OVERHANG) if self.orientation == "left" else (2 * _OVERHANG, 0)
        return super().boundingRect().adjusted(-across, -up, across, up)

    def numbers(self) -> list[str]:
        """Those that it shows now."""
        length = self.height() if self.orientation == "left" else self.width()
        levels = self.tickValues(self.range[0], self.range[1], length)
        return [text for _, values in levels for text in self.tickStrings(values, 1, 1)]

    def tickValues(self, low: float, high: float, size: float) -> list[Any]:
        if self._blank:
            return []
        low, high = sorted((low, high))
        room = max(size / (32 if self.orientation == "left" else 70), 2.5)
        if not self.logMode or max(-low, high) > 300:
            return [(1.0, _round_numbers(low, high, room))]
        if high - low < _CLOSE_LOGS:
            return [(1.0, [math.log10(value) for value in _round_numbers(10**low, 10**high, room)])]
        stride = math.ceil((high - low) / room)
        multiples = next((some for some in ((1, 2, 5), (1, 3)) if len(some) * (high - low) <= room), (1,))
        finer = [(every, (1,)) for every in range(stride - 1, 0, -1)] + [(1, (1, 3)), (1, (1, 2, 5))]
        for every, some in [(stride, multiples), *finer]:
            powers = (power for power in range(math.floor(low), math.ceil(high) + 1) if power % every == 0)
            values = [value for power in powers for m in some if low <= (value := power + math.log10(m)) <= high]
            if len(values) > 1:
                break
        return [(1.0, values)]

    def tickStrings(self, values: list[float], _scale: float, _spacing: float) -> list[str]:
        if self.logMode:
            close = len(values) > 1 and values[-1] - values[0] < _CLOSE_LOGS
            return [f"{10.0 ** min(value, 300):.{9 if close else 5}g}" for value in values]
        largest = max(map(abs, values), default=0)
        # Around an operating point, ticks may differ only in their later digits.
        spacing = abs(values[1] - values[0]) if len(values) > 1 else largest
        digits = max(_DIGITS, math.ceil(math.log10(largest / spacing)) + 2) if spacing else _DIGITS
        return [f"{value if abs(value) > _ZERO_TICK * largest else 0:.{digits}g}" for value in values]


def _round_numbers(low: float, high: float, room: float) -> list[float]:
    if not 1e-300 < high - low < 1e300:
        return []
    power = 10.0 ** math.floor(math.log10((high - low) / room))
    steps = [power * factor for factor in (0.5, 1, 2, 2.5, 5, 10, 20)]
    finest = next(index for index, step in enumerate(steps) if (high - low) / step <= room)
    for step in steps[finest::-1]:
        values = [step * index for index in range(math.ceil(low / step), math.floor(high / step) + 1)]
        if len(values) > 1:
            break
    return values
