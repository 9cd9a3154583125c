"""The steady state of a rig that is driven by a sine."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real
from .kernel import Kernel

CYCLE_VALUES = 2**21  # how many values of steady cycles are held at once


@dataclass(frozen=True)
class Tones:
    """For each channel and fundamental f, the periodic signal Re sum over k of c[k] exp(2 pi j k f n).

    `frequencies` are in cycles per sample, and `amplitudes` has the shape (channels, fundamentals, orders from 0).
    """

    frequencies: Real
    amplitudes: Complex

    @property
    def harmonics(self) -> Real:
        """The frequency of every order: (fundamentals, orders)."""
        return np.outer(self.frequencies, np.arange(self.amplitudes.shape[-1]))

    def holding(self, amplitudes: Complex) -> "Tones":
        """Other amplitudes at the same frequencies."""
        return Tones(self.frequencies, amplitudes)

    def through(self, kernel: Kernel) -> "Tones":
        """The answer of a linear system. Nothing above the Nyquist frequency passes."""
        live = (self.harmonics <= 0.5) & self.amplitudes.any(axis=0)
        passed = kernel.transfer(self.amplitudes[:, live], self.harmonics[live])
        amplitudes = np.zeros((len(passed), *live.shape), dtype=np.complex128)
        amplitudes[:, live] = passed
        return self.holding(amplitudes)


def to_cycle(amplitudes: Complex, points: int) -> Real:
    """One period of each signal, at `points` even steps."""
    scaled = amplitudes * (points / 2)
    scaled[..., 0] *= 2
    return fft.irfft(scaled, points)


def from_cycle(cycle: Real, orders: int) -> Complex:
    """The first `orders` amplitudes, counted from 0, of each period."""
    amplitudes: Complex = fft.rfft(cycle)[..., :orders] * (2 / cycle.shape[-1])
    amplitudes[..., 0] /= 2
    return amplitudes
