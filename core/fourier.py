"""Transform lengths, filtering, convolution, and spectra at arbitrary frequencies."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .arrays import Complex, Real, excerpt
from .signal import Signal
from .transform import ROWS, Transform

_SPREAD = 12  # grid points on each side of a frequency, which gives about 11 digits
_AT_ONCE = 512  # frequencies
_LONG = 2**18  # samples, from which a transform is faster as a matrix


def fast_length(least: int) -> int:
    """An even transform length of `least` or a little more, rich in factors of 2."""
    return min(odd << max(1, (math.ceil(least / odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def matrix_length(least: int) -> int:
    """The same for a `Transform`. Many factors of 2 slow a long one: its rows then compete for the cache."""
    return fast_length(least) if least < _LONG else ROWS * fft.next_fast_len(math.ceil(least / ROWS), real=True)


def rfft(samples: Real, size: int) -> Complex:
    """As scipy's, and faster for one long channel."""
    if size < _LONG or samples.ndim > 1:
        return fft.rfft(samples, size)
    transform = Transform(size)
    return transform.ordered(transform.forward(samples))


def filtered(samples: Real, gains: Complex) -> Real:
    """Each channel through a filter that is given on the bins of an even transform, circularly."""
    size = 2 * (len(gains) - 1)
    if size < _LONG and samples.ndim == 1:
        return fft.irfft(fft.rfft(samples, size) * gains, size)
    transform = Transform(size)
    return transform.filtered(samples, transform.arranged(gains))


def convolve(first: Real, second: Real) -> Real:
    """The full linear convolution along the last axis. The other axes broadcast."""
    if 1 in (first.shape[-1], second.shape[-1]):
        return first * second
    length = first.shape[-1] + second.shape[-1] - 1
    if length >= _LONG and second.ndim == 1:
        transform = Transform(matrix_length(length))
        return transform.filtered(first, transform.forward(second))[..., :length]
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
        gaussian, half = np.exp((np.arange(length) - length // 2) ** 2 * self._width), length // 2
        # The grid holds the bins up to Nyquist, and their mirror images for a little beyond each end.
        grid = np.empty((*samples.shape[:-1], self._size // 2 + 1 + 2 * _SPREAD), dtype=np.complex128)
        for channel in np.ndindex(samples.shape[:-1]):
            shaped = excerpt(samples[channel], 0, length) * gaussian
            bins = rfft(np.concatenate([shaped[half:], np.zeros(self._size - length), shaped[:half]]), self._size)
            np.concatenate([bins[_SPREAD:0:-1].conj(), bins, bins[-2 : -2 - _SPREAD : -1].conj()], out=grid[channel])
        self._around = sliding_window_view(grid[..., 1:], 2 * _SPREAD, axis=-1)

    def __call__(self, frequencies: Real) -> Complex:
        flat, channels, step = frequencies.ravel(), self._around.shape[:-2], 2 * np.pi / self._size
        folded = flat - np.rint(flat)
        fraction, nearest = np.modf(np.abs(folded) * self._size)
        total = np.empty((*channels, len(flat)), dtype=np.complex128)
        for first in range(0, len(flat), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            weights = np.exp(
                (fraction[part, None] - np.arange(1 - _SPREAD, _SPREAD + 1)) ** 2 * (-(step**2) / (4 * self._width))
            )
            total[..., part] = np.einsum("fk,...fk->...f", weights, self._around[..., nearest[part].astype(np.intp), :])
        np.conjugate(total, out=total, where=folded < 0)
        total *= step / math.sqrt(4 * np.pi * self._width) * np.exp(-2j * np.pi * flat * self._centre)
        return total.reshape(channels + frequencies.shape)


def frequency_response(response: Signal, frequencies_hz: Real, *, delay_s: float = 0.0) -> Complex:
    """The spectrum of an impulse response on its own time axis, less `delay_s`: (channels, frequencies)."""
    return Spectrum(response.samples, (response.start_s - delay_s) * response.rate)(frequencies_hz / response.rate)


def log_frequencies(low_hz: float, high_hz: float, per_octave: int) -> Real:
    """Frequencies from `low_hz` to `high_hz`, both included, in equal ratios."""
    return np.geomspace(low_hz, high_hz, max(2, math.ceil(per_octave * math.log2(high_hz / low_hz)) + 1))
