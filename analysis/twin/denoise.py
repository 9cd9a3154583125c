"""Keeping of a response only the times and frequencies at which it is more than noise."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from ...core.arrays import Real, ramp
from ...core.fourier import fast_length

_PER_OCTAVE = 2
_WORTH = 2.0  # times the noise: what is louder holds more of the response than of noise
_CLEAR = 12.0  # independent values of noise, by whose energy a band must exceed that. Noise alone does so once in 1e4


def denoised(samples: Real, density: Callable[[Real], Real], lowest: float) -> Real:
    """Each half octave is cut to the stretch round its peak that is worth keeping, or else left out.

    The bands sum to the whole, so what stands above the noise is unchanged. `density` gives the noise's expected
    |FFT|^2 / length. Frequencies are in cycles per sample, and all below `lowest` make one band.
    """
    length, size = len(samples), fast_length(len(samples) * 3 // 2)
    frequencies, spectrum = fft.rfftfreq(size), fft.rfft(samples, size)
    octaves = _PER_OCTAVE * np.log2(frequencies.clip(lowest) / lowest)
    noise, out, margin = density(frequencies), np.zeros(size), (size - length) // 2
    for band in range(math.ceil(octaves[-1]) + 1):
        gains = ramp(1 - np.abs(octaves - band))
        if gains.max() < 0.01:
            continue
        analytic = np.roll(fft.ifft(2 * spectrum * gains, size), margin)
        analytic -= (spectrum[0] * gains[0] + spectrum[-1] * gains[-1] * (-1.0) ** (np.arange(size) - margin)) / size
        independent = float(size * np.sum(gains**4) / np.sum(gains**2) ** 2)  # the samples that hold one value
        out += analytic.real * _gate(np.abs(analytic) ** 2, 4 * float(gains**2 @ noise) / size, independent)
    return out[margin : margin + length]


def _gate(power: Real, noise: float, independent: float) -> Real:
    peak, excess = int(power.argmax()), np.cumsum(np.append(0, power - _WORTH * noise))
    first, stop = int(excess[: peak + 1].argmin()), peak + 1 + int(excess[peak + 1 :].argmax())
    if excess[stop] - excess[first] <= _CLEAR * noise * independent:
        return np.zeros(len(power))
    times = np.arange(len(power))
    before, after = (2 * independent + reach / 4 for reach in (peak - first, stop - peak))
    return ramp(1 + (times - first) / before) * ramp(1 + (stop - times) / after)
