"""The filter that best predicts a recording from its stimulus, by preconditioned conjugate gradients."""

import numpy as np
from scipy import fft

from ..core.arrays import Real, excerpt
from ..core.fourier import fast_length
from .division import regularisation
from .estimate import Band

_STEPS = 80
_CONVERGED = 1e-15  # of the first step's energy


class Solver:
    """The `length` taps from time `start` that best turn `x` into the part `heard` of a recording, but for its mean."""

    def __init__(self, x: Real, start: int, length: int, heard: slice, band: Band) -> None:
        self.length, self.count = length, heard.stop - heard.start
        self.source = excerpt(x, heard.start - start - length + 1, heard.stop - start)
        self._size, self._short = fast_length(len(self.source) + length), fast_length(2 * length)
        self._spectrum = fft.rfft(self.source, self._size)
        power = np.abs(self._spectrum) ** 2
        smooth, penalty = regularisation(power, min(len(self.source), length), band)
        self.weights = 1 / (smooth + penalty)
        penalty = np.interp(fft.rfftfreq(self._short), fft.rfftfreq(self._size), penalty)
        correlation = fft.irfft(power, self._size)[:length]
        self._toeplitz = 2 * fft.rfft(correlation, self._short).real - correlation[0] + penalty
        # The spectrum at the resolution of the taps is nearly the inverse of the equations.
        coarse = 2 * fft.rfft(correlation * np.linspace(1, 0, length) ** 2, self._short).real - correlation[0]
        self._shortcut = 1 / (coarse.clip(0) + penalty)
        early = np.arange(self._short) < length - 1
        ends = (self.source[: length - 1], early), (self.source[1 - length :], ~early)
        self._unheard = [(fft.rfft(part, self._short), rows) for part, rows in ends if part.any()]
        self._sums = _moving_sums(self.source, self.count)[::-1]

    def predict(self, taps: Real) -> Real:
        """The part that was heard, as these taps would make it."""
        out = fft.irfft(fft.rfft(taps, self._size) * self._spectrum, self._size)[self.length - 1 :][: self.count]
        return out - float(out.mean())

    def correlate(self, samples: Real, weights: Real | float = 1.0) -> Real:
        """The correlation of a heard part with the stimulus, at the times of the taps."""
        spectrum = fft.rfft(np.pad(samples, (self.length - 1, 0)), self._size)
        return fft.irfft(spectrum * self._spectrum.conj() * weights, self._size)[: self.length]

    def leverage(self) -> Real:
        """The share of the noise in each heard sample that the fit takes up. The shares sum to the number of taps."""
        energy = _moving_sums(self.source**2, self.length)
        return energy * (self.length / float(energy.sum()))

    def solve(self, heard: Real) -> Real:
        """The taps."""
        taps, miss = np.zeros(self.length), self.correlate(heard - heard.mean())
        direction = guess = self._guess(miss)
        energy = first = miss @ guess
        for _ in range(_STEPS):
            if energy <= _CONVERGED * first:
                break
            effect = self._equations(direction)
            step = energy / (direction @ effect)
            taps, miss = taps + step * direction, miss - step * effect
            guess, before = self._guess(miss), energy
            energy = miss @ guess
            direction = guess + energy / before * direction
        return taps

    def _equations(self, taps: Real) -> Real:
        """correlate(predict(taps)) and the penalty, in short transforms: the whole output less its unheard ends."""
        spectrum = fft.rfft(taps, self._short)
        total = spectrum * self._toeplitz
        for end, rows in self._unheard:
            total -= fft.rfft(fft.irfft(spectrum * end, self._short) * rows) * end.conj()
        effect: Real = fft.irfft(total, self._short)[: self.length] - self._sums * (self._sums @ taps / self.count)
        return effect

    def _guess(self, miss: Real) -> Real:
        return fft.irfft(fft.rfft(miss, self._short) * self._shortcut, self._short)[: self.length]


def _moving_sums(values: Real, width: int) -> Real:
    sums = np.cumsum(np.pad(values, (1, 0)))
    moving: Real = sums[width:] - sums[:-width]
    return moving
