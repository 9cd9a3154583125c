"""The decay curve of one band: Schroeder's integral, cut at the noise and completed by Lundeby's method.

Whether a band's decay ends in noise, and at what level.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Real
from .envelope import Unsupported, block_means, decibels, fit_line, passes
from .filterbank import BandEnergy, Filter
from .truncation import Ending

_DEPTH_DB = 100.0  # below the top, from where a noiseless decay is left alone
_WINDOW_DB = 6.0
_LONG = 20  # blocks, in which a trend shows through their scatter


def find_floor(power: Real, independent: float, faded: bool) -> tuple[int, float | None]:
    """How many steps of `power` can be used, and the noise that they end in, if any.

    `independent` is the number of steps that hold one independent value: the inverse of the bandwidth.
    """
    width = max(min(max(round(8 * independent), len(power) // 200), len(power) // 24), 1)
    levels = decibels(block_means(power, width))
    top = int(levels.argmax())
    deep = top + passes(levels[top:], levels[top] - _DEPTH_DB)
    if deep < len(levels) - 1 and width > 1:
        return find_floor(power[: (deep + 1) * width], independent, False)
    noise_db = _plateau(levels[top:deep], _WINDOW_DB)
    if noise_db is None and faded:  # what is left of a long fade tilts the noise
        noise_db = _plateau(levels[top:deep], 2 * _WINDOW_DB)
    if noise_db is None:
        # Circular deconvolution leaves what precedes the onset at the end, where the level then rises.
        lowest = len(levels) // 2 + int(levels[len(levels) // 2 :].argmin())
        if levels[-1] > levels[lowest] + 2 * _WINDOW_DB and lowest > top:
            return find_floor(power[: (lowest + 1) * width], independent, False)
        return len(power), None
    # Noise can end in a step down, as where a sweep's recording ends.
    before = levels[top : passes(levels, noise_db + _WINDOW_DB / 2)]
    higher_db = _plateau(before, _WINDOW_DB)
    if higher_db is not None and np.sum(np.abs(before - higher_db) < _WINDOW_DB / 4) >= len(levels) / 5:
        noise_db = higher_db
    return width * max(passes(levels, noise_db - _WINDOW_DB / 2), top + 1), 10 ** (noise_db / 10)


def _plateau(levels: Real, window_db: float) -> float | None:
    """The highest level at which the envelope stays much longer than just above and just below.

    Lundeby starts from the last tenth, which a deconvolution can leave far below the noise.
    """
    if not len(levels):
        return None
    ordered = np.sort(levels)
    edges = np.searchsorted(ordered, ordered + window_db * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
    below, within, above = np.diff(edges, axis=0)
    flat = (within >= len(levels) / 8) & (within >= 2 * np.maximum(above, below) + 3)
    # A narrow band's decay pauses by chance. If it then goes on, the pause must be long to count.
    flat &= (edges[1] <= within / 4) | (within >= np.maximum(len(levels) / 4, 3 * np.maximum(above, below) + 4))
    # A long stay with no trend is noise, whatever follows. A slope would fall by half the window between its halves.
    longest = int(within.argmax())
    stay = levels[np.abs(levels - ordered[longest]) <= window_db / 2]
    if len(stay) >= max(len(levels) / 4, 1.5 * above[longest], _LONG):
        flat[longest] |= stay[: len(stay) // 2].mean() - stay[len(stay) // 2 :].mean() < window_db / 4
    # The top of a decay has nothing above it either, with or without a direct sound.
    flat &= (len(levels) - edges[2] >= 3) | (within >= len(levels) / 2)
    if not flat.any():
        return None
    level = float(ordered[flat][-1])
    for _ in range(3):
        level = float(np.median(levels[np.abs(levels - level) <= window_db / 2]))
    return level


NO_DECAY = "no decay stands clear of the noise"
RINGING = "the band filter rings about as long as the decay"
_OUTLASTS = 4.0
_LUMP = 20.0  # independent values of noise, whose energy no chance peak of it holds
_SHORTEST_S = 0.03
_OWN_SHARE = 0.2
_BLOCK_DB = 2.0  # five intervals to 10 dB
_HEADROOM_DB = 5.0  # between the noise and the late decay that is fitted
_ABOVE_DB = 4.0
_SPANS_DB = (10.0, 20.0, 30.0)  # of the late decay: the first that gives a slope
_DEEP_DB = 60.0
_STEADY = 100  # independent values, with which the shortest span gives a good slope


@dataclass(frozen=True)
class Decay:
    """The energy that is still to come at each step from the onset, less the noise, up to where the two meet."""

    remaining: Real
    step_s: float
    total: float
    """With what the filter spreads before the onset."""
    moment: float
    """The sum of energy times time."""
    noise_per_s: float
    noise_steps: float
    """About how many steps that noise is the mean of."""
    constant_s: float
    """The time in which the late decay's power falls by a factor of e."""

    @cached_property
    def times_s(self) -> Real:
        return np.arange(len(self.remaining)) * self.step_s

    @cached_property
    def levels_db(self) -> Real:
        return decibels(self.remaining / self.total)

    @property
    def tail(self) -> float:
        """The energy that is extrapolated."""
        return float(self.remaining[-1])

    @property
    def range_db(self) -> float:
        return 10 * math.log10(self.total / self.tail)


def decay_of(energy: BandEnergy, band: Filter, ending: Ending) -> Decay:
    """Raises Unsupported if the band holds no decay."""
    step_s, independent = energy.step_s, 1 / (band.width_hz * energy.step_s)
    power = energy.steps[energy.onset :][: ending.usable]
    if len(power) * step_s < max(_SHORTEST_S, band.ringing_s / 2):
        raise Unsupported("the response is too short")
    if energy.own_share < _OWN_SHARE:
        raise Unsupported("the band holds little but what leaks from its neighbours")
    stop, plateau = find_floor(power, independent, ending.faded)
    if stop < 10:
        raise Unsupported(RINGING if power.argmax() < len(power) / 2 else NO_DECAY)
    try:
        return _decay(energy, band, ending, power[:stop], plateau)
    except Unsupported:
        # A decay that was cut off far above the noise ends in the filter's ringing. What comes before that may serve.
        width = max(round(4 * independent), 1)
        levels = decibels(block_means(power[:stop], width))
        if plateau is None or not len(levels) or (floor_db := 10 * math.log10(plateau)) > levels.max() - _DEEP_DB:
            raise
        if (stop := width * passes(levels, max(floor_db + _SPANS_DB[-1], levels.max() - _DEEP_DB))) < 10:
            raise
        return _decay(energy, band, ending, power[:stop], None)


def _decay(energy: BandEnergy, band: Filter, ending: Ending, power: Real, plateau: float | None) -> Decay:
    """From the steps that can be used, and the noise that they end in."""
    step_s, independent, stop = energy.step_s, 1 / (band.width_hz * energy.step_s), len(power)
    crossing, noise, constant, last = _crossing(power, plateau, independent)
    if math.log(1e6) * constant * step_s < band.ringing_s:
        raise Unsupported(RINGING)
    if crossing > ending.second:
        raise Unsupported("the level rises again, as with a second response")
    clean = energy.steps[: energy.onset + crossing].copy()
    clean[energy.onset :] -= noise
    tail = last * constant
    remaining = np.cumsum(np.append(clean, tail)[::-1])[::-1]
    if not remaining[0] > tail:
        raise Unsupported(NO_DECAY)
    # The filter alone would have reached the noise by this step. A room's decay is still there.
    rung = math.ceil(band.ringing_s / step_s * math.log10(remaining[0] / tail) / 6)
    if rung >= crossing or remaining[energy.onset + rung] < max(_OUTLASTS * tail, _LUMP * noise * independent):
        raise Unsupported(RINGING)
    moment = clean @ (np.arange(len(clean)) - energy.onset + energy.centre) + tail * (crossing + constant)
    return Decay(
        remaining[energy.onset :],
        step_s,
        float(remaining[0]),
        float(moment) * step_s,
        noise / step_s,
        max(min(stop - crossing - 2.3 * constant, 9.2 * constant), stop / 10) if noise else 0,
        constant * step_s,
    )


def _crossing(power: Real, plateau: float | None, independent: float) -> tuple[int, float, float, float]:
    """The step at which the late decay meets the noise or the end; the noise; the decay's constant and power there.

    Lundeby, Vigran, Bietz and Vorländer, Acustica 81 (1995).
    """
    tenth = len(power) // 10
    floor = plateau or float(power[-tenth:].mean())
    noise = floor if plateau else 0.0
    narrowest = max(round(independent / 2), 1)
    rough = passes(decibels(block_means(power, narrowest)), 10 * math.log10(max(floor, 1e-300)) + _HEADROOM_DB)
    width, crossing = max(narrowest * rough // 15, narrowest), 0.0
    for _ in range(6):
        slope, start = _late_line(power, width, floor, noise, independent)
        previous, crossing = crossing, (10 * math.log10(floor) - start) / slope
        if abs(crossing - previous) < width / 2:
            break
        # Wide enough to smooth, and narrow enough that a short decay still has several.
        width = max(round(min(_BLOCK_DB / -slope, min(crossing, len(power)) / 10)), narrowest)
        if plateau:
            # The noise that matters is that which comes soon after the decay, from 10 dB below it.
            first = max(min(round(crossing + 10 / -slope), len(power) - tenth), 0)
            stretch = power[first : first + max(round(40 / -slope), tenth)]
            blocks = block_means(stretch, min(max(width, round(4 * independent)), len(stretch)))
            floor = noise = float(blocks[blocks <= 4 * np.median(blocks)].mean())
    if not plateau and start + slope * (len(power) - tenth / 2) < 10 * math.log10(floor) - _ABOVE_DB:
        return _crossing(power, floor, independent)  # the end lies above the decay: it is a short stretch of noise
    end = min(max(round(crossing), 1), len(power))
    return end, noise, 10 / math.log(10) / -slope, 10 ** ((start + slope * end) / 10)


def _late_line(power: Real, width: int, floor: float, noise: float, independent: float) -> tuple[float, float]:
    """The decay just above the floor, as dB a step and dB at the onset."""
    means = block_means(power, width)
    if len(means) < 4 or floor <= 0:
        raise Unsupported(NO_DECAY)
    levels, top = decibels(means), int(means.argmax()) + 1  # past the direct sound
    bottom_db = 10 * math.log10(floor) + _HEADROOM_DB
    last = top + passes(levels[top:], bottom_db)
    for span_db in _SPANS_DB:
        first = max(min(top + passes(levels[top:], bottom_db + span_db), last - 5), top)
        if last - first < 3 or (span_db == _SPANS_DB[0] and (last - first) * width < _STEADY * independent):
            continue
        steps, clean = (np.arange(first, last) + 0.5) * width, np.maximum(means[first:last] - noise, floor / 2)
        slope, start = fit_line(steps, decibels(clean))
        if -slope * (last - first) * width >= _HEADROOM_DB:
            break
    else:
        raise Unsupported(NO_DECAY)
    # A line through levels lies below the mean power, the more so the narrower the band.
    found = float(np.mean(clean / 10 ** ((start + slope * steps) / 10)))
    return slope, start + 10 * math.log10(min(found, 2))
