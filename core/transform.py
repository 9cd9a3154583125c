"""A long Fourier transform as a matrix of short ones."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from .arrays import Complex, Real, excerpt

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
