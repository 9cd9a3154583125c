"""The spectrum of the noise in a late stretch of a response.

The steady noise beneath a signal that visits each frequency only for a while.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real, fades
from ...core.fourier import Spectrum, fast_length

ROUNDING = 10 ** (-130 / 20)  # of the largest gain: no floor lies lower
_FRAMES = 10  # that fit side by side
_KAISER_BETA = 16.0  # sidelobes at -125 dB
_NEIGHBOURS = 17


def noise_density(samples: Real, longest: int) -> Real:
    """The expected |FFT|^2 / length of the noise, on evenly spaced bins from 0 to the Nyquist frequency.

    In each bin the frames that hold the signal are told from the quiet ones, and left out. A steady line stays in.
    """
    size = max(min(fast_length(len(samples) // _FRAMES + 1), fast_length(longest)), 16)
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (0, max(size - len(samples), 0))), size)
    frames = frames[:: size // 4]
    frames = frames[sounds] if (sounds := frames.any(axis=-1)).any() else frames  # digital silence is no noise
    window = np.kaiser(size, _KAISER_BETA)
    power = np.abs(fft.rfft(frames * window)) ** 2 / np.sum(window**2)
    # The power in a bin is exponential: a quarter lies below 0.288 of the mean, and below 4 means the mean is 0.925.
    mean = np.sort(power, axis=0)[len(power) // 4] / 0.288
    for _ in range(2):
        quiet = power <= 4 * mean
        mean = np.sum(power * quiet, axis=0) / quiet.sum(axis=0).clip(1) / 0.925
    around = np.convolve(np.pad(mean, _NEIGHBOURS // 2, "reflect"), np.ones(_NEIGHBOURS) / _NEIGHBOURS, "valid")
    density: Real = np.maximum(mean, around)
    return density


def through_window(density: Real, window: Real, frequencies: Real) -> Real:
    """The expected |spectrum|^2 of a windowed stretch of that noise, at `frequencies` in cycles per sample."""
    correlation = fft.irfft(density)
    reach = min(len(correlation) // 2, len(window))
    overlap = fft.irfft(np.abs(fft.rfft(window, fast_length(2 * len(window)))) ** 2)[:reach]
    half = correlation[:reach] * overlap * np.cos(np.pi * np.arange(reach) / len(correlation)) ** 2
    power: Real = 2 * Spectrum(half, 0)(frequencies).real - half[0]
    # Far below the loudest noise that sum is lost in rounding, and the density itself tells.
    local = np.interp(frequencies, np.linspace(0, 0.5, len(density)), density) * overlap[0]
    return np.where(power > 1e-9 * half[0], power, local)


def widened(magnitudes: Real) -> Real:
    """The largest within a twelfth of an octave, since an estimate of a floor must not fall into a notch."""
    largest: Real = np.lib.stride_tricks.sliding_window_view(np.pad(magnitudes, 2, "edge"), 5).max(axis=-1)
    return largest


_WIDTH = 0.06  # of the frequency, on each side: a sixth of an octave in all
_NARROWEST, _WIDEST = 2.5, 100.0  # on each side, in the stretch's own resolution
_AROUND = 10  # bins on each side, whose median a line must stand over
_LINE = 16.0  # times that median


class Density(NamedTuple):
    """The expected |FFT|^2 / length at some frequencies."""

    smooth: Real
    independent: Real  # how many independent values are behind it
    lines: Real  # the same for hum and other steady tones, which is zero away from them


def taper(length: int) -> Real:
    """It keeps three quarters of the independent values, and its leakage falls by 18 dB an octave."""
    return fades(length, length // 4, length // 4)


def density(samples: Real, band: tuple[float, float], frequencies: Real) -> Density:
    """Nothing is averaged in from outside the `band`, where the noise changes quickly. All in cycles per sample."""
    weights, size = taper(len(samples)), fast_length(2 * len(samples))
    power = np.abs(fft.rfft(samples * weights, size)) ** 2 / (weights @ weights)
    step = size / len(samples)
    first, last = (min(round(edge * size), len(power) - 1) for edge in band)
    lines = _lines(power)
    centres = np.clip(np.rint(frequencies * size).astype(int), first, last)
    reach = np.clip(_WIDTH * centres, _NARROWEST * step, _WIDEST * step).astype(int)
    ends = np.stack([np.maximum(centres - reach, first), np.minimum(centres + reach, last) + 1], axis=-1).ravel()
    total, count = (np.add.reduceat(np.append(part, 0), ends)[::2] for part in (power * ~lines, 1.0 * ~lines))
    # The mean of n bins has the variance sum((n - |d|) alike[d]) / n^2, over all distances d between them.
    alike = np.abs(fft.rfft(weights**2, size)[:16] / (weights @ weights)) ** 2
    n = np.arange(1, count.max(initial=1) + 1)
    independent = n**2 / (2 * (n[:, None] - np.arange(len(alike))).clip(0) @ alike - n)
    nearby = sliding_window_view(np.pad(power * lines, 2), 5)[centres].max(axis=-1)
    return Density(total / count.clip(1), independent[count.astype(int).clip(1) - 1], nearby)


def _lines(power: Real) -> np.ndarray:
    """The bins that stand far over their neighbours, and those beside them."""
    around = sliding_window_view(np.pad(power[::2], _AROUND, "reflect"), 2 * _AROUND + 1)
    medians = np.partition(around[::2], _AROUND, axis=-1)[:, _AROUND]
    peaks = power > _LINE * np.interp(np.arange(len(power)), 4 * np.arange(len(medians)), medians)
    return np.convolve(peaks, np.ones(5), "same") > 0
