"""An exponential sweep in numbers, from its parameters or from its samples."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Complex, Real
from ...core.fourier import fast_length, filtered
from ..deconvolution.aperiodic import sounding

_MISFIT = 1e-5  # of the energy
_STEADY = 0.01  # of the amplitude


@dataclass(frozen=True)
class Glide:
    """amplitude sin(2 pi f1 L exp(t / L) + turn), with t from the sample `start` of the stimulus.

    Order n of it is the same sweep, L ln(n) earlier and turned by (n - 1) turn. A synchronized sweep has no turn.
    """

    rate: int
    amplitude: float
    f1_hz: float
    constant_s: float
    turn: float
    start: int
    length: int
    steady_hz: tuple[float, float]  # between the fades

    def phase(self, times_s: Real) -> Real:
        """The sine's argument."""
        values: Real = 2 * np.pi * self.f1_hz * self.constant_s * np.exp(times_s / self.constant_s) + self.turn
        return values

    def time_s(self, frequency_hz: float) -> float:
        """When it passes a frequency."""
        return self.constant_s * math.log(frequency_hz / self.f1_hz)

    def advance(self, order: int) -> float:
        """L ln(n), in samples."""
        return self.constant_s * math.log(order) * self.rate

    @property
    def octave(self) -> int:
        """The whole samples that an octave takes."""
        return math.ceil(self.advance(2))

    @property
    def closing_s(self) -> float:
        """The shortest fade at the top that neither clicks, nor ripples the frequencies before it (a Fresnel zone)."""
        return max(20 / self.steady_hz[1], 1.5 * math.sqrt(self.constant_s / self.steady_hz[1]))

    @property
    def clear_hz(self) -> float:
        """The highest frequency that such a fade leaves alone."""
        return self.steady_hz[1] * math.exp(-1.5 * self.closing_s / self.constant_s)

    def inverse(self, frequencies_hz: Real) -> Complex:
        """2 sqrt(f / L) exp(-2 pi j f L (1 - ln(f / f1)) + j pi / 4), which is Novak's equation 51, for this sweep.

        The next term of Stirling's series is added. Without it the phase errs by 1 / (24 pi f L).
        """
        f = np.maximum(frequencies_hz, self.f1_hz / 1000)
        angle = np.pi / 4 - self.turn - 2 * np.pi * f * self.constant_s * (1 - np.log(f / self.f1_hz))
        angle -= 1 / (24 * np.pi * f * self.constant_s)
        return np.asarray(self.inverse_gain(f) * np.exp(1j * angle), dtype=np.complex128)

    def inverse_gain(self, frequencies_hz: Real) -> Real:
        """The magnitude of that."""
        gains: Real = 2 * np.sqrt(frequencies_hz / self.constant_s) / (self.amplitude * self.rate)
        return gains


def recognise(samples: Real, rate: int) -> Glide | None:
    """The rising exponential sweep of constant amplitude that `samples` are, if they are one."""
    first, last = sounding(samples)
    middle = np.arange(first + (last - first) * 4 // 10, first + (last - first) * 8 // 10)
    if len(middle) < 256:
        return None
    size = fast_length(len(samples) + rate // 4)
    analytic = samples[middle] + 1j * filtered(samples, np.full(size // 2 + 1, -1j))[middle]  # by Hilbert's transform
    amplitude, phase = float(np.median(np.abs(analytic))), np.unwrap(np.angle(1j * analytic))
    picks = np.linspace(0, len(middle) - 1, 200).astype(int)
    times_s, phase = (middle[picks] - first) / rate, phase[picks]
    steps = np.diff(phase) / np.diff(times_s)
    if steps.min() <= 0 or steps[-1] < 1.1 * steps[0]:
        return None
    growth = np.polyfit(times_s[1:], np.log(steps), 1)[0]
    for _ in range(5):  # Gauss and Newton, for scale exp(growth t) + turn
        rising = np.exp(growth * times_s)
        scale, change, turn = np.linalg.lstsq(np.stack([rising, rising * times_s, rising**0], axis=-1), phase)[0]
        growth += change / scale
        if not 0 < growth * (last - first) / rate < 30:
            return None
    model = amplitude * np.sin(scale * np.exp(growth * np.arange(last - first) / rate) + turn)
    misfit = samples[first:last] - model
    if np.sum(misfit[middle - first] ** 2) > _MISFIT * np.sum(samples[middle] ** 2):
        return None
    off = np.r_[0, np.flatnonzero(np.abs(misfit) > _STEADY * amplitude), last - first]
    edges = off[off <= middle[0] - first].max(), off[off >= middle[-1] - first].min()
    f1_hz = float(scale * growth / (2 * np.pi))
    low, high = (f1_hz * math.exp(growth * edge / rate) for edge in edges)
    return Glide(rate, amplitude, f1_hz, 1 / growth, float(turn), first, last - first, (low, min(high, rate / 2)))
