"""What happens late in a response to all bands at once. A wide band shows it with the least scatter."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Real
from .envelope import block_means, decibels, fit_line, passes
from .filterbank import Filter, Splitter

_PROBE_HZ = (700.0, 5600.0)
_BLOCKS = 100
_PLUNGE_DB = 6.0
_FADED_DB = 1.5
_RISE_DB, _RISE_BLOCK_S, _ECHOES_S = 15.0, 0.03, 0.2
_HARMLESS_DB = 50.0


@dataclass(frozen=True)
class Ending:
    """Steps from the onset."""

    usable: int
    """Before a fade."""
    faded: bool
    second: float
    """At which the level rises again. Infinite if it never does."""


def find_ending(split: Splitter, rate: int) -> Ending:
    high_hz = min(_PROBE_HZ[1], 0.45 * rate)
    energy = split(Filter(0, high_hz * _PROBE_HZ[0] / _PROBE_HZ[1], high_hz))
    power = energy.steps[energy.onset : energy.stop]
    usable = _before_fade(power)
    return Ending(usable, usable < len(power), _second_response(power, energy.step_s))


def _before_fade(power: Real) -> int:
    """A room's decay may slow down, and never speeds up. So a fade starts where it leaves its flattest line."""
    width = max(len(power) // _BLOCKS, 1)
    levels = decibels(block_means(power[len(power) % width :], width))
    count, x = len(levels), np.arange(len(levels), dtype=float)
    if count < _BLOCKS // 2:
        return len(power)

    def line(first: int, last: int) -> Real:
        slope = min(fit_line(x[first:last], levels[first:last])[0], 0)
        return slope * x + float(np.median((levels - slope * x)[first:last]))

    if levels[-1] > line(7 * count // 10, 9 * count // 10)[-1] - _PLUNGE_DB:
        return len(power)
    lines = {first: line(first, first + count // 5) for first in range(count // 5, 4 * count // 5, count // 20)}
    first = max(lines, key=lambda first: lines[first][1] - lines[first][0])
    return width * (first + passes((levels - lines[first])[first:], -_FADED_DB))


def _second_response(power: Real, step_s: float) -> float:
    width = round(_RISE_BLOCK_S / step_s)
    levels, first = decibels(block_means(power, width)), math.ceil(_ECHOES_S / _RISE_BLOCK_S)
    late = levels[first:]
    if not len(late):
        return math.inf
    risen = (late - np.minimum.accumulate(late) > _RISE_DB) & (late > levels.max() - _HARMLESS_DB)
    return width * (first + int(risen.argmax())) if risen.any() else math.inf
