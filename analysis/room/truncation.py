"""Find where an impulse response stops showing the room's decay.

Three things that are not the room can end a decay, and each would give a wrong reverberation time:

- A fade-out makes the decay speed up. It acts on all bands at once, so it is sought in one wide band, whose envelope
  scatters least.
- A second response, as from a repeated stimulus, makes the level rise again. It too is sought in the wide band.
- The recording of a rising sweep may have ended too soon. Each band then empties from its top down, which looks like
  a faster decay. In a narrow slice at the band's top it is a sudden drop, and is sought there.

A step is the filterbank's unit of time, a millisecond or less, and an envelope is the mean power in blocks of steps.
"Empirical" marks a threshold that was set by experiment on simulated responses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Real
from .envelope import block_levels_db, crossing_index, fit_line
from .filterbank import BandFilter, Filterbank

WIDE_BAND_TOP_HZ = 5600.0  # three octaves up to here hold the middle of any loudspeaker's range
FADE_BLOCKS = 100  # the response is cut into so many to seek a fade. With under 50 it is too short to test.
FADE_END_DB = 6.0  # an end this far below the line of the decay was faded (empirical)
FADE_START_DB = 1.5  # the fade starts where the level leaves that line by this much (empirical)

RISE_BLOCK_S = 0.03  # long enough to smooth single reflections
ECHOES_S = 0.2  # a rise within this time of the onset is an echo, and belongs to the room
RISE_DB = 15.0  # the least rise of a second response: far more than the wide band's envelope scatters
HARMLESS_RISE_DB = 50.0  # a rise that stays so far below the maximum lies beyond the 45 dB that T30 needs

SEMITONE = 2 ** (1 / 12)  # the width of a slice: the narrow band at the top of an analysed band
LOWEST_SLICE_HZ = 700.0  # a lower slice is too narrow to show a sudden drop
SLICE_BLOCK_S = 0.015  # the shortest block of a slice's envelope (empirical)
SLICE_BLOCK_BT = 12.0  # the least product of bandwidth and time in a block, which then scatters by 1.3 dB
TREND_BLOCKS = 5  # a line is fitted to so many blocks, and predicts the level after a drop
DROP_BLOCKS = 2  # the drop itself may take so many blocks
DROP_DB = 12.0  # below that prediction: several times its scatter
HARMLESS_DROP_DB = 40.0  # a drop that begins so far below the maximum lies beyond the range that T30 fits
INTACT_BANDS = 2  # once so many show no drop, the lower ones, which were recorded for longer still, are not tested


class Truncation(NamedTuple):
    """The limits to a band's decay, in time steps from the onset.

    Attributes
    ----------
    usable_steps
        How many steps precede any fade or drop.
    faded
        Whether a fade ends them.
    second_response
        The step at which the level rises again. It is infinite if the level never does.
    """

    usable_steps: int
    faded: bool
    second_response: float


def find_truncations(filterbank: Filterbank, bands: Sequence[BandFilter]) -> dict[BandFilter, Truncation]:
    """Return the limits to the decay in each of `bands`, which must be in rising order."""
    top_hz = min(WIDE_BAND_TOP_HZ, 0.45 * filterbank.rate)
    power = filterbank.decay_power(top_hz / 8, top_hz)
    usable_steps = _steps_before_fade(power)
    common = Truncation(usable_steps, usable_steps < len(power), _second_response_step(power, filterbank.step_s))
    truncations = dict.fromkeys(bands, common)
    intact_bands = 0
    for band in reversed(bands):
        if band.high_hz < LOWEST_SLICE_HZ or intact_bands == INTACT_BANDS:
            break
        if (step := _steps_before_drop(filterbank, band.high_hz)) is None:
            intact_bands += 1
        elif step < usable_steps:
            truncations[band] = common._replace(usable_steps=step, faded=False)
    return truncations


def _steps_before_fade(power: Real) -> int:
    """Return the step at which a fade-out starts, or the length if there is none.

    A room's decay may slow down, but never speeds up. So there is a fade if the end lies well below the line through
    the stretch from 70 to 90 % of the length. It starts where the level leaves the flattest of the lines through
    overlapping fifths of the response.
    """
    width = max(len(power) // FADE_BLOCKS, 1)
    levels_db = block_levels_db(power[len(power) % width :], width)
    count = len(levels_db)
    if count < FADE_BLOCKS // 2:
        return len(power)
    blocks = np.arange(count, dtype=float)

    def line_db(start: int, stop: int) -> Real:
        """Fit these blocks with a line that does not rise, and return its level at every block."""
        slope = min(fit_line(blocks[start:stop], levels_db[start:stop])[0], 0)
        return slope * blocks + float(np.median((levels_db - slope * blocks)[start:stop]))

    if levels_db[-1] > line_db(7 * count // 10, 9 * count // 10)[-1] - FADE_END_DB:
        return len(power)
    lines_db = {start: line_db(start, start + count // 5) for start in range(count // 5, 4 * count // 5, count // 20)}
    flattest = max(lines_db, key=lambda start: lines_db[start][1] - lines_db[start][0])
    return width * (flattest + crossing_index((levels_db - lines_db[flattest])[flattest:], -FADE_START_DB))


def _second_response_step(power: Real, step_s: float) -> float:
    """Return the first step at which the late level lies `RISE_DB` above its lowest so far, or infinity."""
    width = round(RISE_BLOCK_S / step_s)
    levels_db = block_levels_db(power, width)
    first = math.ceil(ECHOES_S / RISE_BLOCK_S)
    late_db = levels_db[first:]
    harmful = late_db > levels_db.max(initial=-np.inf) - HARMLESS_RISE_DB
    risen = harmful & (late_db - np.minimum.accumulate(late_db) > RISE_DB)
    return width * (first + int(risen.argmax())) if risen.any() else math.inf


def _steps_before_drop(filterbank: Filterbank, top_hz: float) -> int | None:
    """Return how many steps precede a sudden drop in the slice below `top_hz`, or None if no drop does harm.

    The end of a sweep's recording comes later at lower frequencies. So a drop that a slice one octave lower shares, by
    half as many decibels, belongs to the response itself. The first block, with the direct sound, is left out.
    """
    power = filterbank.decay_power(top_hz / SEMITONE, top_hz)
    width = math.ceil(max(SLICE_BLOCK_S, SLICE_BLOCK_BT / (top_hz - top_hz / SEMITONE)) / filterbank.step_s)
    levels_db = block_levels_db(power, width)[1:]
    drops = np.flatnonzero(_drops_db(levels_db) > DROP_DB)
    if not len(drops) or levels_db[drops[0] + TREND_BLOCKS - 1] < levels_db.max() - HARMLESS_DROP_DB:
        return None
    lower_power = filterbank.decay_power(top_hz / 2 / SEMITONE**2, top_hz / 2)
    shared = _drops_db(block_levels_db(lower_power, width)[1:])[drops[0]] > DROP_DB / 2
    return None if shared else (int(drops[0]) + TREND_BLOCKS) * width


def _drops_db(levels_db: Real) -> Real:
    """For each run of `TREND_BLOCKS`, return how far all levels from `DROP_BLOCKS` later lie below the run's line."""
    if len(levels_db) <= TREND_BLOCKS + DROP_BLOCKS:
        return np.empty(0)
    highest_later_db = np.maximum.accumulate(levels_db[::-1])[::-1][TREND_BLOCKS + DROP_BLOCKS :]
    runs_db = np.lib.stride_tricks.sliding_window_view(levels_db, TREND_BLOCKS)[: len(highest_later_db)]
    x = np.arange(TREND_BLOCKS) - (TREND_BLOCKS - 1) / 2
    slopes = np.minimum(runs_db @ x / (x @ x), 0)
    return np.asarray(runs_db.mean(axis=-1) + slopes * (x[-1] + 1 + DROP_BLOCKS) - highest_later_db)
