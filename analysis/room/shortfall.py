"""Where a band's decay breaks off because the recording of a rising sweep ended.

The band then empties from its top down, which looks like a faster decay. In a narrow slice at its top it is a plunge.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Real
from .ending import Ending
from .envelope import block_means, decibels
from .filterbank import BandEnergy, Filter, Splitter

_SLICE = 2 ** (1 / 12)
_LOWEST_HZ = 700.0  # below which a slice is too narrow to show a plunge
_BLOCK_S, _INDEPENDENT = 0.015, 12.0  # values in a block, which then scatters by 1.3 dB
_FITTED, _FALLING = 5, 2  # blocks
_PLUNGE_DB = 12.0
_HARMLESS_DB = 40.0  # into the decay, from where no parameter feels one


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
    if not (falls > _PLUNGE_DB).any():
        return None
    first = int(np.argmax(falls > _PLUNGE_DB))
    if levels[first + _FITTED - 1] < levels.max() - _HARMLESS_DB:
        return None
    lower = split(Filter(0, top_hz / 2 / _SLICE**2, top_hz / 2))
    shared = _falls(_levels(lower, width))[first] > _PLUNGE_DB / 2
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
