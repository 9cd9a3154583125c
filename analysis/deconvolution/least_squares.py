"""The least-squares fit of an impulse response to any stretch of a recording.

Spectral division assumes that the recording holds the whole response to the whole stimulus, and amplifies the noise at
each null in a noise's spectrum. A fit of a limited number of taps does neither. Lengths and positions are in samples. A
lag is a position in the recording less the position in the stimulus.
"""

import numpy as np
from scipy import fft

from ...core.arrays import Band, Real, excerpt
from ...core.fourier import fast_length
from .inverse import IN_BAND_REGULARISATION, regularisation

_MAX_ITERATIONS = 80  # bounds the time spent on a stimulus, such as music, for which the fit converges slowly
_RESIDUAL_TOLERANCE = 1e-8  # of the normal equations' right-hand side, which is as small as the regularisation's bias


class LeastSquaresFilter:
    """The least-squares fit of an FIR filter, and a DC offset, that turn a stimulus into a part of a recording.

    With X the convolution matrix of the stimulus less each column's mean, the taps h solve the normal equations
    (X'X + R) h = X'y, where R regularises outside the band. They are solved by preconditioned conjugate gradients.
    X'X is the Toeplitz matrix of the stimulus's autocorrelation, less what the rows outside the fitted part and the
    mean contribute. Each iteration therefore needs only FFTs of twice the filter's length.

    Parameters
    ----------
    stimulus : ndarray
        One channel.
    start : int
        The lag of the first tap.
    length : int
        The number of taps.
    fitted : slice
        The samples of the recording that are fitted.
    band : tuple of float
        The band in which the fit is not regularised, in cycles per sample.
    strength : float
        The share of the usual regularisation that is applied outside the band.
    """

    def __init__(self, stimulus: Real, start: int, length: int, fitted: slice, band: Band, strength: float = 1) -> None:
        self.length = length
        self._count = fitted.stop - fitted.start
        self._input = excerpt(stimulus, fitted.start - start - length + 1, fitted.stop - start)
        self._size = fast_length(len(self._input) + length)
        self._short = fast_length(2 * length)  # the size of the FFTs in each iteration
        self._spectrum = fft.rfft(self._input, self._size)
        power = np.abs(self._spectrum) ** 2
        smoothed, penalty = regularisation(power, min(len(self._input), length), band)
        self.whitening = 1 / (smoothed + penalty)
        self._band = band
        penalty = np.maximum(strength * penalty, IN_BAND_REGULARISATION * smoothed)
        penalty = np.interp(fft.rfftfreq(self._short), fft.rfftfreq(self._size), penalty)
        autocorrelation = fft.irfft(power, self._size)[:length]
        self._toeplitz = 2 * fft.rfft(autocorrelation, self._short).real - autocorrelation[0] + penalty
        # Division by the power spectrum, smoothed by a lag window, nearly solves the equations.
        windowed = autocorrelation * _parzen(np.linspace(0, 1, length))
        self._preconditioner = 1 / ((2 * fft.rfft(windowed, self._short).real - windowed[0]).clip(0) + penalty)
        early = np.arange(self._short) < length - 1
        ends = [(self._input[: length - 1], early), (self._input[1 - length :], ~early)]
        self._unfitted_ends = [(fft.rfft(part, self._short), rows) for part, rows in ends if part.any()]
        self._column_sums = _moving_sums(self._input, self._count)[::-1]

    def solve(self, recorded: Real) -> Real:
        """Return the taps that best predict the fitted part of one channel, as far as the iterations converge."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import

        matrix = LinearOperator((self.length, self.length), self._multiply, dtype=float)
        inverse = LinearOperator(matrix.shape, self._precondition, dtype=float)
        target = self.correlate(recorded - recorded.mean())
        return np.asarray(cg(matrix, target, rtol=_RESIDUAL_TOLERANCE, maxiter=_MAX_ITERATIONS, M=inverse)[0])

    def delayed_stimulus(self, tap: int) -> Real:
        """Return the fitted part of the recording as it would be if only this tap were 1."""
        return self._input[self.length - 1 - tap :][: self._count]

    def predict(self, taps: Real) -> Real:
        """Return X h: the fitted part of the recording as these taps would make it, less its mean."""
        output = fft.irfft(fft.rfft(taps, self._size) * self._spectrum, self._size)[self.length - 1 :][: self._count]
        return output - float(output.mean())

    def correlate(self, recorded: Real, weights: Real | float = 1.0) -> Real:
        """Return the correlation of a fitted part with the stimulus at the lags of the taps, weighted in frequency."""
        spectrum = fft.rfft(np.pad(recorded, (self.length - 1, 0)), self._size)
        return fft.irfft(spectrum * self._spectrum.conj() * weights, self._size)[: self.length]

    def unexplained(self, recorded: Real, taps: Real, *, in_band: bool = False) -> float:
        """Return the residual's energy over that of a fitted part, as if the stimulus had been white."""
        frequencies = fft.rfftfreq(self._size)
        weights = self.whitening * ((frequencies >= self._band[0]) & (frequencies <= self._band[1]) | (not in_band))
        output = recorded - recorded.mean()
        residual, total = (np.abs(fft.rfft(each, self._size)) ** 2 for each in (output - self.predict(taps), output))
        return float(residual @ weights / max(total @ weights, 1e-300))

    def leverage(self) -> Real:
        """Estimate the share of the noise in each fitted sample that the fit absorbs. They sum to `length`."""
        energy = _moving_sums(self._input**2, self.length)
        return energy * (self.length / float(energy.sum()))

    def _multiply(self, taps: Real) -> Real:
        """Return (X'X + R) h."""
        spectrum = fft.rfft(taps, self._short)
        total = spectrum * self._toeplitz
        for end, rows in self._unfitted_ends:
            total -= fft.rfft(fft.irfft(spectrum * end, self._short) * rows) * end.conj()
        mean_term: Real = self._column_sums * (self._column_sums @ taps / self._count)
        return fft.irfft(total, self._short)[: self.length] - mean_term

    def _precondition(self, residual: Real) -> Real:
        return fft.irfft(fft.rfft(residual, self._short) * self._preconditioner, self._short)[: self.length]


def _parzen(lags: Real) -> Real:
    """Return Parzen's lag window from 0 to 1. Its spectrum is positive, and leaks little across a band's edge."""
    return np.asarray(2 * (1 - lags) ** 3 - (1 - 2 * lags).clip(0) ** 3)


def _moving_sums(values: Real, width: int) -> Real:
    sums = np.cumsum(np.pad(values, (1, 0)))
    return np.asarray(sums[width:] - sums[:-width])
