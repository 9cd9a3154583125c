"""The spectrum of the noise in a late stretch of a response."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real, fades
from ...core.fourier import fast_length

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
