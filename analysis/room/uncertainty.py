"""Stand-ins for the sound outside a response's valid band, which was not measured.

Cutting the response at its onset and at 50 or 80 ms spreads that sound into every band, so its loss moves them all.

The 95 % interval of each parameter, for the noise in the response.

To first order a parameter is a weighted sum of the steps' energies. Noise of power N changes a step of power S with
the variance 2 S N + N^2, for each independent value. Beside that, the noise that is subtracted and the tail that is
extrapolated are both estimates.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft, special

from ...core.arrays import Real, ramp
from ...core.fourier import fast_length
from .envelope import fit_line
from .measures import SPANS_DB, Band

NORMAL = 1.96  # standard deviations
_DB = 10 / math.log(10)
_EXTRAPOLATION = 5.0  # the variance of the tail's logarithm, times the independent values in one time constant
_CURVATURE = 0.1  # the share by which a tail errs however wide the band is, since no decay is quite straight

Interval = tuple[float, float]


def independent_steps(band: Band) -> float:
    """The steps that hold one independent value. A Butterworth filter's skirts add to its statistical bandwidth."""
    angle = math.pi / 2 / band.filter.order
    return (1 - angle / math.pi) * math.sin(angle) / angle / (band.filter.width_hz * band.decay.step_s)


def _reach(band: Band, weights: Real, of_tail: float) -> float:
    """For a value that changes by `weights` times the steps' energies, and by `of_tail` times the tail's."""
    decay, independent = band.decay, independent_steps(band)
    constant = decay.constant_s / decay.step_s
    # Where the response ends before any noise shows, none was subtracted, and it may be as loud as that end.
    noise = decay.noise_per_s * decay.step_s or decay.tail / constant
    known = independent / max(decay.noise_steps, independent)
    random = max(-2 * noise * np.diff(decay.remaining) @ weights**2, 0) + noise**2 * weights @ weights
    tail = (of_tail * decay.tail) ** 2 * (min(_EXTRAPOLATION * independent / constant, 1) + _CURVATURE**2)
    return NORMAL * math.sqrt(random * independent + (noise * weights.sum()) ** 2 * known + tail)


def _decay_time(band: Band, value: float, top_db: float, bottom_db: float) -> Interval:
    decay, span = band.decay, band.span(top_db, bottom_db)
    times, levels = decay.times_s[span], decay.levels_db[span]
    (slope, start), centred = fit_line(times, levels), times - times.mean()
    by_level = centred / (centred @ centred)
    # A change of level also moves the ends of the span, which takes in or leaves out points that lie off the line.
    for end in (0, -1) if top_db < 0 else (-1,):
        near = levels[:: 1 if end == 0 else -1][: max(len(levels) // 16, 2)]
        fall = max(abs(near[-1] - near[0]) / (len(near) - 1), 0.3 * -slope * decay.step_s)
        by_level[end] *= 1 + (levels[end] - start - slope * times[end]) / fall * (1 if end else -1)
    by_remaining = np.zeros(len(decay.remaining))
    by_remaining[span] = by_level / decay.remaining[span]
    weights = _DB * (np.cumsum(by_remaining) - by_level.sum() / decay.total) / slope
    share = _reach(band, weights[:-1], float(weights[-1]))
    return value * math.exp(-share), value * math.exp(share)


def _clarity(band: Band, value: float, limit_s: float) -> Interval:
    early, late = band.early_and_late(limit_s)
    reach = _DB * _reach(band, np.where(band.decay.times_s[:-1] < limit_s, 1 / early, -1 / late), -1 / late)
    return value - reach, value + reach


def _definition(band: Band, value: float) -> Interval:
    reach = _reach(band, (band.decay.times_s[:-1] < 0.05) - value, -value) / band.decay.total
    return max(value - reach, 0), min(value + reach, 1)


def _centre_time(band: Band, value: float) -> Interval:
    decay = band.decay
    reach = _reach(band, decay.times_s[:-1] - value, decay.times_s[-1] + 1.3 * decay.constant_s - value) / decay.total
    return value - reach, value + reach


INTERVALS: dict[str, Callable[[Band, float], Interval]] = {
    **{name: partial(_decay_time, top_db=top, bottom_db=bottom) for name, (top, bottom) in SPANS_DB.items()},
    "c50_db": partial(_clarity, limit_s=0.05),
    "c80_db": partial(_clarity, limit_s=0.08),
    "d50": _definition,
    "ts_s": _centre_time,
}


_NEAR = 3  # the part of an octave, one in so many, that gives the level at an edge


def stand_ins(samples: Real, onset: int, band: tuple[float, float]) -> list[Real]:
    """Two, a quarter of a cycle apart, or none if nothing lies outside the `band`, in cycles per sample.

    The octave inside each edge is moved beyond it, and so decays as the room does. A level that falls towards the edge
    is taken to go on falling.
    """
    size = fast_length(len(samples) * 3 // 2)
    spectrum = fft.rfft(np.roll(np.pad(samples, (0, size - len(samples))), -onset))
    power, outside = np.abs(spectrum) ** 2, np.zeros_like(spectrum)
    low, high = (round(min(edge, 0.5) * size) for edge in band)
    if len(octave := spectrum[low : min(2 * low, high)]):
        fading = ramp(2 * np.arange(low, 0, -1) / low)
        outside[:low] = np.resize(octave, low) * fading * _fall(power[low : low + len(octave)])
    if len(octave := spectrum[max(high // 2, low) : high]):
        fading = ramp(40 * np.arange(len(spectrum) - high) / high)
        outside[high:] = np.resize(octave, len(fading)) * fading * _fall(power[high - len(octave) : high][::-1])
    return [np.roll(fft.irfft(outside * turn, size), onset)[: len(samples)] for turn in (-1, 1j) if outside.any()]


def joint_reach(of_noise: Real, spread: Real) -> Real:
    """The 95 % reach of the noise and of an error whose RMS is that of two samples, by Welch and Satterthwaite."""
    variance = (of_noise / NORMAL) ** 2 + spread**2
    share = (spread**2 / variance.clip(1e-300)).clip(1e-3)
    return np.where(spread > 0, special.stdtrit(2 / share**2, 0.975) * np.sqrt(variance), of_noise)


def _fall(power: Real) -> float:
    """The gain from an octave to its first part, taken twice."""
    return min(float(power[: math.ceil(len(power) / _NEAR)].mean() / max(power.mean(), 1e-300)), 1)
