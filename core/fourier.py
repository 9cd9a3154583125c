"""Transform lengths, convolution, and spectra at arbitrary frequencies."""

import math

import numpy as np
from scipy import fft

from .arrays import Complex, Real, excerpt
from .signal import Signal

_SPREAD = 12  # grid points on each side of a frequency, which gives about 11 digits


def fast_length(least: int) -> int:
    """An even transform length of `least` or a little more, rich in factors of 2."""
    return min(odd << max(1, (math.ceil(least / odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def convolve(first: Real, second: Real) -> Real:
    """The full linear convolution along the last axis. The other axes broadcast."""
    if 1 in (first.shape[-1], second.shape[-1]):
        return first * second
    length = first.shape[-1] + second.shape[-1] - 1
    size = fast_length(length)
    return fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)[..., :length]


class Spectrum:
    """X(f) = sum of x[n] exp(-2 pi j f (start + n)), at any f in cycles per sample.

    This is a non-uniform FFT by Gaussian gridding: the samples are divided by a Gaussian, and their transform is
    convolved with that Gaussian's own transform.
    """

    def __init__(self, samples: Real, start: float) -> None:
        length = max(samples.shape[-1], 32)
        self._size = fast_length(2 * length)
        self._centre = start + length // 2
        ratio = self._size / length
        self._width = np.pi * _SPREAD / (length**2 * ratio * (ratio - 0.5))
        shaped = excerpt(samples, 0, length) * np.exp((np.arange(length) - length // 2) ** 2 * self._width)
        self._grid = fft.fft(np.roll(excerpt(shaped, 0, self._size), -(length // 2), axis=-1))

    def __call__(self, frequencies: Real) -> Complex:
        position = frequencies * self._size
        nearest = np.floor(position).astype(np.intp)
        step = 2 * np.pi / self._size
        total = np.zeros((*self._grid.shape[:-1], *frequencies.shape), dtype=np.complex128)
        for offset in range(1 - _SPREAD, _SPREAD + 1):
            weight = np.exp(-(((position - nearest - offset) * step) ** 2) / (4 * self._width))
            total += weight * self._grid[..., (nearest + offset) % self._size]
        total *= step / math.sqrt(4 * np.pi * self._width) * np.exp(-2j * np.pi * frequencies * self._centre)
        return total


def frequency_response(response: Signal, frequencies_hz: Real, *, delay_s: float = 0.0) -> Complex:
    """The spectrum of an impulse response on its own time axis, less `delay_s`: (channels, frequencies)."""
    return Spectrum(response.samples, (response.start_s - delay_s) * response.rate)(frequencies_hz / response.rate)


def log_frequencies(low_hz: float, high_hz: float, per_octave: int) -> Real:
    """Frequencies from `low_hz` to `high_hz`, both included, in equal ratios."""
    return np.geomspace(low_hz, high_hz, max(2, math.ceil(per_octave * math.log2(high_hz / low_hz)) + 1))
