"""The steady noise beneath a signal that visits each frequency only for a while."""

import numpy as np
from scipy import fft

from ...core.arrays import Real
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
