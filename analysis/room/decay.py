"""The energy decay curve of one band: Schroeder's backward integral, with the noise handled by Lundeby's method.

Integrated to the end of a measured response, the noise would swamp the decay. So Lundeby's iteration finds the
crosspoint, at which the late decay meets the noise. The integral runs back from there, with the noise's power N
subtracted, and the energy that the decay would have had beyond the crosspoint is added:

    E(t) = integral from t to t_c of (h^2 - N) + P_c tau

where the late decay is the exponential with the power P_c at the crosspoint t_c and the time constant tau. See Lundeby,
Vigran, Bietz and Vorländer, Acustica 81 (1995).

Times are in the filterbank's steps, of a millisecond or less, unless a name says otherwise, and a power is the energy
in one step. `correlation_steps` is the inverse of the bandwidth: the steps that hold one independent value. h is the
band's impulse response. A plateau is a level at which its envelope stays, and so a first estimate of the noise.
"Empirical" marks a threshold that was set by experiment on simulated responses.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Real, power_db
from .envelope import CLICK_POWER_RATIO, Unsupported, block_levels_db, block_means, crossing_index, fit_line
from .filterbank import BandEnergy
from .noise_floor import find_noise_floor
from .truncation import Truncation

NO_DECAY = "no decay rises above the noise"
FILTER_RINGING = "the band filter rings about as long as the decay"

MIN_LENGTH_S = 0.03  # a shorter response cannot hold any room's decay
MIN_STEPS = 10  # Lundeby's method reads the noise in the last tenth, which must hold a step
MIN_IN_BAND_SHARE = 0.2  # of the energy must come from within the band, or the decay is a neighbour's (empirical)
LEVEL_BLOCK_BT = 4  # bandwidth times duration of a block that is judged by itself: it scatters by about 2 dB
CUT_OFF_DEPTH_DB = 60.0  # a plateau so far below the maximum may follow a decay that was cut off (empirical)
MIN_ENERGY_OVER_TAIL = 4.0  # 6 dB of decay curve must outlast the filter's ringing (empirical)
MIN_ENERGY_OVER_NOISE = 20.0  # re one independent value of the noise, which no chance peak of the noise reaches

BLOCK_FALL_DB = 2.0  # the decay in one block of the envelope: five blocks for each 10 dB
NOISE_SPAN_DB = (10, 40)  # the noise is averaged from 10 dB of decay after the crosspoint, for 40 dB more
END_EXCESS_DB = 4.0  # an end that lies so far above the decay's line is noise (empirical)
HEADROOM_DB = 5.0  # between the noise and the stretch of the late decay that is fitted
FIT_RANGES_DB = (10.0, 20.0, 30.0)  # of that stretch. The first that gives a slope is used.
MIN_SHORT_FIT_BT = 100  # independent values, without which the shortest range gives a poor slope
MIN_FIT_BLOCKS = 3  # one more than defines a line
MAX_BIAS_RATIO = 2.0  # arithmetic over geometric mean power, which is 1.78 for blocks of one independent value


@dataclass(frozen=True)
class Decay:
    """One band's energy decay curve, from the onset to the crosspoint.

    Attributes
    ----------
    remaining, step_s
        E(t), the energy that is still to come at the start of each time step, and the length of a step.
    total
        All the energy, including what the filter spreads before the onset.
    moment
        The sum of energy times its time from the onset, in seconds.
    noise_per_s
        The noise's energy in a second, which was subtracted. It is 0 if the response ends before any noise shows.
    noise_steps
        About how many steps that noise is the mean of.
    time_constant_s
        The time in which the late decay's power falls by a factor of e.
    """

    remaining: Real
    step_s: float
    total: float
    moment: float
    noise_per_s: float
    noise_steps: float
    time_constant_s: float

    @cached_property
    def times_s(self) -> Real:
        return np.arange(len(self.remaining)) * self.step_s

    @cached_property
    def levels_db(self) -> Real:
        """The curve in dB re the total energy."""
        return power_db(self.remaining / self.total)

    @property
    def tail(self) -> float:
        """The energy beyond the crosspoint, which is extrapolated."""
        return float(self.remaining[-1])

    @property
    def range_db(self) -> float:
        """The decay range: how far the curve has fallen at the crosspoint."""
        return 10 * math.log10(self.total / self.tail)

    def remaining_at(self, time_s: float) -> float:
        """Return E(t) at any time from the onset."""
        return float(np.interp(time_s, self.times_s, self.remaining))


def energy_decay(energy: BandEnergy, truncation: Truncation) -> Decay:
    """Return a band's energy decay curve, or raise Unsupported if the band holds no room's decay."""
    power = energy.steps[energy.onset :][: truncation.usable_steps]
    if len(power) * energy.step_s < max(MIN_LENGTH_S, energy.filter.ringing_s / 2):
        raise Unsupported("the response is too short")
    if energy.in_band_share < MIN_IN_BAND_SHARE:
        raise Unsupported("the band holds little but what leaks from its neighbours")
    stop, plateau = find_noise_floor(power, energy.correlation_steps, truncation.faded)
    if stop < MIN_STEPS:
        raise Unsupported(FILTER_RINGING if power.argmax() < len(power) / 2 else NO_DECAY)
    try:
        return _schroeder_integral(energy, truncation, stop, plateau)
    except Unsupported:
        stop = 0 if plateau is None else _steps_before_cut_off(power[:stop], plateau, energy.correlation_steps)
        if stop < MIN_STEPS:
            raise
        return _schroeder_integral(energy, truncation, stop, None)


def _steps_before_cut_off(power: Real, plateau: float, correlation_steps: float) -> int:
    """Return how many steps can be used of a decay that was cut off far above the noise, or 0 if the noise is near.

    Such a decay ends in the filter's ringing, which is what Lundeby's method fits. The part above that may still serve.
    """
    width = max(round(LEVEL_BLOCK_BT * correlation_steps), 1)
    levels_db = block_levels_db(power, width)
    depth_db = levels_db.max(initial=-np.inf) - CUT_OFF_DEPTH_DB
    if power_db(plateau) > depth_db:
        return 0
    return width * crossing_index(levels_db, max(power_db(plateau) + FIT_RANGES_DB[-1], depth_db))


def _schroeder_integral(energy: BandEnergy, truncation: Truncation, stop: int, plateau: float | None) -> Decay:
    """Return the decay curve from the first `stop` steps, which end in noise of about the power `plateau`, if any."""
    step_s = energy.step_s
    correlation_steps = energy.correlation_steps
    crosspoint, power, time_constant, noise = _lundeby(energy.steps[energy.onset :][:stop], plateau, correlation_steps)
    if math.log(1e6) * time_constant * step_s < energy.filter.ringing_s:  # the late decay's time for 60 dB
        raise Unsupported(FILTER_RINGING)
    if crosspoint > truncation.second_response:
        raise Unsupported("the level rises again, as with a second response")
    denoised = energy.steps[: energy.onset + crosspoint].copy()
    denoised[energy.onset :] -= noise
    tail = power * time_constant
    remaining = np.cumsum(np.append(denoised, tail)[::-1])[::-1]
    if not remaining[0] > tail:
        raise Unsupported(NO_DECAY)
    # In so many steps the filter's ringing alone would fall through the whole range. A room's decay must outlast it.
    ringing_steps = math.ceil(energy.filter.ringing_s / step_s * power_db(remaining[0] / tail) / 60)
    least_energy = max(MIN_ENERGY_OVER_TAIL * tail, MIN_ENERGY_OVER_NOISE * noise * correlation_steps)
    if ringing_steps >= crosspoint or remaining[energy.onset + ringing_steps] < least_energy:
        raise Unsupported(FILTER_RINGING)
    gap, span = (0.23 * fall_db * time_constant for fall_db in NOISE_SPAN_DB)  # a decibel is 0.23 time constants
    noise_steps = max(min(stop - crosspoint - gap, span), stop / 10) if noise else 0
    times = np.arange(len(denoised)) - energy.onset + energy.centroid
    moment = float(denoised @ times + tail * (crosspoint + time_constant)) * step_s
    curve = remaining[energy.onset :]
    return Decay(curve, step_s, float(remaining[0]), moment, noise / step_s, noise_steps, time_constant * step_s)


def _lundeby(power: Real, plateau: float | None, correlation_steps: float) -> tuple[int, float, float, float]:
    """Find the crosspoint by fitting the late decay and estimating the noise after it, in turn, up to six times.

    Return the crosspoint's step, the decay's power and time constant there, and the noise's power.

    `plateau` is a first estimate of the noise's power. Without one, the mean of the last tenth stands for the floor,
    and no noise is subtracted. The first fit divides the decay into about 15 blocks. In later fits each block spans
    `BLOCK_FALL_DB`, but a short decay still has ten.
    """
    tenth = len(power) // 10
    floor = plateau or float(power[-tenth:].mean())
    noise = plateau or 0.0
    min_width = max(round(correlation_steps / 2), 1)
    decay_steps = min_width * crossing_index(block_levels_db(power, min_width), power_db(floor) + HEADROOM_DB)
    width = max(decay_steps // 15, min_width)
    previous = 0.0
    for _ in range(6):
        slope, intercept_db = _fit_decay(power, width, floor, noise, correlation_steps)
        crosspoint = (power_db(floor) - intercept_db) / slope
        if abs(crosspoint - previous) < width / 2:
            break
        previous = crosspoint
        width = max(round(min(BLOCK_FALL_DB / -slope, min(crosspoint, len(power)) / 10)), min_width)
        if plateau:
            noise = _noise_after(power, crosspoint, slope, max(width, round(LEVEL_BLOCK_BT * correlation_steps)))
            floor = noise
    if not plateau and intercept_db + slope * (len(power) - tenth / 2) < power_db(floor) - END_EXCESS_DB:
        return _lundeby(power, floor, correlation_steps)  # the end is noise, too short to have shown as a plateau
    step = min(max(round(crosspoint), 1), len(power))
    return step, 10 ** ((intercept_db + slope * step) / 10), 10 / math.log(10) / -slope, noise


def _noise_after(power: Real, crosspoint: float, slope: float, width: int) -> float:
    """Return the mean power soon after the decay, over at least a tenth of the response, and without any clicks."""
    tenth = len(power) // 10
    gap, span = (fall_db / -slope for fall_db in NOISE_SPAN_DB)
    start = max(min(round(crosspoint + gap), len(power) - tenth), 0)
    stretch = power[start : start + max(round(span), tenth)]
    blocks = block_means(stretch, min(width, len(stretch)))
    return float(blocks[blocks <= CLICK_POWER_RATIO * np.median(blocks)].mean())


def _fit_decay(power: Real, width: int, floor: float, noise: float, correlation_steps: float) -> tuple[float, float]:
    """Fit a line to the late decay, just above the floor. Return its slope in dB a step, and its level at the onset.

    The fit is to the levels of blocks of `width`, less the noise. It starts after the loudest block, which holds the
    direct sound, and takes five blocks if there are so many. A line through levels lies below the mean power, the more
    so the narrower the band, and is raised by that bias.
    """
    means = block_means(power, width)
    if len(means) <= MIN_FIT_BLOCKS or floor <= 0:
        raise Unsupported(NO_DECAY)
    first = int(means.argmax()) + 1
    levels_db = power_db(means[first:])
    bottom_db = power_db(floor) + HEADROOM_DB
    stop = first + crossing_index(levels_db, bottom_db)
    for range_db in FIT_RANGES_DB:
        start = max(min(first + crossing_index(levels_db, bottom_db + range_db), stop - 5), first)
        length = (stop - start) * width
        too_few_values = range_db == FIT_RANGES_DB[0] and length < MIN_SHORT_FIT_BT * correlation_steps
        if stop - start < MIN_FIT_BLOCKS or too_few_values:
            continue
        steps = (np.arange(start, stop) + 0.5) * width
        denoised = np.maximum(means[start:stop] - noise, floor / 2)
        slope, intercept_db = fit_line(steps, power_db(denoised))
        if -slope * length >= HEADROOM_DB:
            bias = float(np.mean(denoised / 10 ** ((intercept_db + slope * steps) / 10)))
            return slope, intercept_db + power_db(min(bias, MAX_BIAS_RATIO))
    raise Unsupported(NO_DECAY)
