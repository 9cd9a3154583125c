"""Where a band's decay breaks off because the recording of a rising sweep ended.

The band then empties from its top down, which looks like a faster decay. In a narrow slice at its top it is a plunge.

What happens late in a response to all bands at once. A wide band shows it with the least scatter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Real
from .envelope import block_means, decibels, fit_line, passes
from .filterbank import BandEnergy, Filter, Splitter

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


_SLICE = 2 ** (1 / 12)
_LOWEST_HZ = 700.0  # below which a slice is too narrow to show a plunge
_BLOCK_S, _INDEPENDENT = 0.015, 12.0  # values in a block, which then scatters by 1.3 dB
_FITTED, _FALLING = 5, 2  # blocks
_BAND_PLUNGE_DB = 12.0
_BAND_HARMLESS_DB = 40.0  # into the decay, from where no parameter feels one


def band_endings(split: Splitter, bands: Sequence[Filter], ending: Ending) -> dict[Filter, Ending]:
    """`ending` for each band, brought forward to where its top breaks off."""
    endings, misses = dict.fromkeys(bands, ending), 0
    for band in reversed(bands):
        if band.high_hz < _LOWEST_HZ or misses == 2:  # lower bands were recorded for longer still
            break
        if (step := _plunge(split, band.high_hz)) is None:
            misses += 1
        elif step < ending.usable:
            endings[band] = replace(ending, usable=step, faded=False)
    return endings


def _plunge(split: Splitter, top_hz: float) -> int | None:
    """The last step before it. A fall that the octave below shares is the room's own."""
    energy = split(Filter(0, top_hz / _SLICE, top_hz))
    width = math.ceil(max(_BLOCK_S, _INDEPENDENT / (top_hz - top_hz / _SLICE)) / energy.step_s)
    levels = _levels(energy, width)
    falls = _falls(levels)
    if not (falls > _BAND_PLUNGE_DB).any():
        return None
    first = int(np.argmax(falls > _BAND_PLUNGE_DB))
    if levels[first + _FITTED - 1] < levels.max() - _BAND_HARMLESS_DB:
        return None
    lower = split(Filter(0, top_hz / 2 / _SLICE**2, top_hz / 2))
    shared = _falls(_levels(lower, width))[first] > _BAND_PLUNGE_DB / 2
    return None if shared else (first + _FITTED) * width


def _levels(energy: BandEnergy, width: int) -> Real:
    """In blocks, after the direct sound's."""
    return decibels(block_means(energy.steps[energy.onset : energy.stop], width))[1:]


def _falls(levels: Real) -> Real:
    """For each run of blocks, how far all that comes a little later lies below its line."""
    if len(levels) <= _FITTED + _FALLING:
        return np.empty(0)
    later = np.maximum.accumulate(levels[::-1])[::-1][_FITTED + _FALLING :]
    runs = np.lib.stride_tricks.sliding_window_view(levels, _FITTED)[: len(later)]
    x = np.arange(_FITTED) - (_FITTED - 1) / 2
    falls: Real = runs.mean(axis=-1) + np.minimum(runs @ x / (x @ x), 0) * (x[-1] + 1 + _FALLING) - later
    return falls
