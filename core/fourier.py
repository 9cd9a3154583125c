"""Transform lengths, filtering, convolution, and spectra at arbitrary frequencies.

A long Fourier transform as a matrix of short ones.
"""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .arrays import Complex, Real, excerpt
from .signal import Signal

ROWS = 300  # at most
_CACHED = 2**15  # complex values that are worked on at a time

Bins = TypeVar("Bins", Real, Complex)


class Transform:
    """A real transform of any `size`, in four steps.

    The samples fill a matrix. Its columns are transformed, each value is turned in phase, and its rows are transformed.
    Short transforms stay in the cache and run several at once, so this is faster than a long one.
    The spectrum is a matrix too, with the bin i + rows * j at [i, j]. One that is only multiplied can stay so.
    """

    def __init__(self, size: int) -> None:
        self.size, self._rows = size, _divisor(size, min(ROWS, math.isqrt(size)))
        self._columns = size // self._rows
        self.shape = self._rows // 2 + 1, self._columns  # the other rows are conjugates of these
        self._step = min(max(_CACHED // self._columns // 2, 1) * 2, self.shape[0])  # rows are transformed in pairs
        coarse, fine = self._factors(np.arange(self._step))
        self._first = (coarse * fine).reshape(self._step, -1)
        self._starts = self._factors(np.arange(0, self.shape[0], self._step))

    def forward(self, samples: Real) -> Complex:
        """The spectrum of one channel, which is padded or cut to the size."""
        whole = samples if len(samples) == self.size else excerpt(samples, 0, self.size)
        matrix = np.fft.rfft(whole.reshape(self._rows, -1), axis=0)
        for rows, turns in self._blocks():
            matrix[rows] *= turns
            matrix[rows] = fft.fft(matrix[rows], overwrite_x=True)
        return matrix

    def backward(self, matrix: Complex, out: NDArray[np.float64]) -> None:
        """Write the samples of a spectrum, which is used up."""
        for rows, turns in self._blocks():
            np.multiply(fft.ifft(matrix[rows], overwrite_x=True), turns.conj(), out=matrix[rows])
        np.fft.irfft(matrix, self._rows, axis=0, out=out.reshape(self._rows, -1))

    def filtered(self, samples: Real, gains: Complex) -> Real:
        """Each channel, padded or cut to the size, circularly through a filter whose `gains` are a matrix."""
        out, matrix = np.empty((*samples.shape[:-1], self.size)), np.empty(self.shape, dtype=np.complex128)
        for channel in np.ndindex(samples.shape[:-1]):
            own, length = out[channel], min(samples.shape[-1], self.size)
            own[:length], own[length:] = samples[channel][:length], 0
            np.fft.rfft(own.reshape(self._rows, -1), axis=0, out=matrix)
            for rows, turns in self._blocks():  # there and back while a block is in the cache
                matrix[rows] *= turns
                block = fft.fft(matrix[rows], overwrite_x=True)
                block *= gains[rows]
                np.multiply(fft.ifft(block, overwrite_x=True), np.conjugate(turns, out=turns), out=matrix[rows])
            np.fft.irfft(matrix, self._rows, axis=0, out=own.reshape(self._rows, -1))
        return out

    def ordered(self, matrix: Bins) -> Bins:
        """The bins of a matrix, from 0 to Nyquist."""
        kept, half = self.shape[0], self._columns // 2 + 1
        bins = np.empty((half, self._rows), dtype=matrix.dtype)
        bins[:, :kept] = matrix[:, :half].T
        np.conjugate(matrix[self._rows - kept : 0 : -1, ::-1][:, :half].T, out=bins[:, kept:])
        return bins.ravel()[: self.size // 2 + 1]

    def arranged(self, bins: Bins) -> Bins:
        """The inverse of `ordered`."""
        kept, half = self.shape[0], (self._columns + 1) // 2
        runs, matrix = sliding_window_view(bins, kept), np.empty(self.shape, dtype=bins.dtype)
        matrix[:, :half] = runs[:: self._rows][:half].T
        mirrored = runs[self._rows - kept + 1 :: self._rows][: self._columns - half]
        np.conjugate(mirrored[::-1, ::-1].T, out=matrix[:, half:])
        return matrix

    def _blocks(self) -> Iterator[tuple[slice, Complex]]:
        """Some rows at a time, with their turns. A table of them all would be as large as the signal."""
        for first, coarse, fine in zip(range(0, self.shape[0], self._step), *self._starts, strict=True):
            yield slice(first, first + self._step), self._first[: self.shape[0] - first] * (coarse * fine).ravel()

    def _factors(self, rows: NDArray[np.integer]) -> list[Complex]:
        """Two small arrays whose product holds the turns of these rows, exp(-2 pi j row column / size)."""
        columns = np.arange(self._columns).reshape(_divisor(self._columns, math.isqrt(self._columns)), -1)
        return [
            np.exp(-2j * np.pi / self.size * (rows[:, None, None] * part)) for part in (columns[:, :1], columns[:1])
        ]


def _divisor(number: int, most: int) -> int:
    return next(divisor for divisor in range(most, 0, -1) if number % divisor == 0)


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
