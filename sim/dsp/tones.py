"""The steady state of a simulated signal chain that is driven by a sine, as the complex amplitudes of its harmonics.

The chain's true harmonic distortion is found by passing `Tones` from stage to stage. A linear stage multiplies each
harmonic by its frequency response. A nonlinear stage works on one cycle of the waveform, between `to_cycle` and
`from_cycle`. No sweep, window or transient is involved, so the result can judge a measurement.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real
from .kernel import Kernel

MAX_CYCLE_VALUES = 2**21  # samples of cycles that a stage works on at once, which keeps an array to 16 MB


@dataclass(frozen=True)
class Tones:
    """For each channel and each fundamental f, the periodic signal x[n] = Re sum over k of c[k] exp(2 pi j k f n).

    Attributes
    ----------
    frequencies : ndarray
        The fundamentals f, in cycles per sample. Each is a separate experiment, so they do not intermodulate.
    amplitudes : ndarray
        The complex peak amplitudes c, of the shape (channels, fundamentals, orders). The order is k, and 0 is DC.
    """

    frequencies: Real
    amplitudes: Complex

    @property
    def harmonic_frequencies(self) -> Real:
        """The frequencies k f in cycles per sample, of the shape (fundamentals, orders)."""
        return np.outer(self.frequencies, np.arange(self.amplitudes.shape[-1]))

    def filtered(self, kernel: Kernel) -> "Tones":
        """Return the output of a linear system. Harmonics above the Nyquist frequency are removed."""
        present = (self.harmonic_frequencies <= 0.5) & self.amplitudes.any(axis=0)
        output = kernel.transfer(self.amplitudes[:, present], self.harmonic_frequencies[present])
        amplitudes = np.zeros((len(output), *present.shape), dtype=np.complex128)
        amplitudes[:, present] = output
        return Tones(self.frequencies, amplitudes)


def to_cycle(amplitudes: Complex, points: int) -> Real:
    """Synthesise one period at `points` equal steps, from complex peak amplitudes with DC first on the last axis."""
    spectrum = amplitudes * (points / 2)
    spectrum[..., 0] *= 2
    return fft.irfft(spectrum, points)


def from_cycle(cycle: Real, orders: int) -> Complex:
    """Return the complex amplitudes of orders 0 to `orders` - 1, from one period along the last axis."""
    amplitudes: Complex = fft.rfft(cycle)[..., :orders] * (2 / cycle.shape[-1])
    amplitudes[..., 0] /= 2
    return amplitudes
