"""The clock drift between two repeats."""

import math

import numpy as np
from scipy import fft

from ..core import Finding
from ..core.arrays import Real
from ..core.fourier import fast_length
from .arrivals import peak_near

_USEFUL_PPM = 1.0  # a larger standard error says nothing about a real clock
_HARMFUL_SAMPLES = 0.01  # a shift that turns the phase at a third of the sample rate by a degree


def measure_drift(first: Real, later: Real, distance: int, span: int) -> tuple[float | None, tuple[Finding, ...]]:
    """The drift in ppm, from two stretches that are `distance` samples apart in a stimulus of `span` samples."""
    size = fast_length(2 * len(first))
    omega = 2 * np.pi * fft.rfftfreq(size)
    early, late = fft.rfft(first, size), fft.rfft(later, size)
    cross = late * early.conj()
    correlation = np.roll(fft.irfft(cross * omega**2, size), size // 2)  # the weight keeps rumble and hum out
    shift = peak_near(correlation, int(correlation.argmax()))[0] - size // 2
    aligned = late * np.exp(1j * omega * shift)
    common = (aligned * early.conj()).real
    if np.sum(omega**2 * common) <= 0.1 * np.sum(omega**2 * np.abs(early) ** 2):
        return None, ()
    # The shift is the slope of the phase. What the two do not share gives its standard error.
    scatter = np.sum(omega**6 * np.abs(early * (aligned - early)) ** 2) * size / len(first)
    error = 2 * math.sqrt(scatter) / abs(np.sum(omega**4 * common))
    ppm = shift / distance * 1e6
    if abs(shift) > 5 * error and abs(ppm) * 1e-6 * span > _HARMFUL_SAMPLES:
        message = (
            f"the repeats drift by {ppm:+.3g} ppm, which is {abs(ppm) * 1e-6 * span:.3g} samples over the stimulus. "
            "That spoils the phase, and averaging loses high frequencies. Play and record on one clock, in still air"
        )
        return ppm, (Finding("clock_drift", message),)
    return (ppm if error / distance * 1e6 < _USEFUL_PPM else None), ()
