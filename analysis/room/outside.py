"""Stand-ins for the sound outside a response's valid band, which was not measured.

Cutting the response at its onset and at 50 or 80 ms spreads that sound into every band, so its loss moves them all.
"""

import math

import numpy as np
from scipy import fft, special

from ...core.arrays import Real, ramp
from ...core.fourier import fast_length
from .uncertainty import NORMAL

_NEAR = 3  # the part of an octave, one in so many, that gives the level at an edge


def stand_ins(samples: Real, onset: int, band: tuple[float, float]) -> list[Real]:
    """Two, a quarter of a cycle apart, or none if nothing lies outside the `band`, in cycles per sample.

    The octave inside each edge is moved beyond it, and so decays as the room does. A level that falls towards the edge
    is taken to go on falling.
    """
    size = fast_length(len(samples) * 3 // 2)
    spectrum = fft.rfft(np.roll(np.pad(samples, (0, size - len(samples))), -onset))
    power, outside = np.abs(spectrum) ** 2, np.zeros_like(spectrum)
    low, high = (round(min(edge, 0.5) * size) for edge in band)
    if len(octave := spectrum[low : min(2 * low, high)]):
        fading = ramp(2 * np.arange(low, 0, -1) / low)
        outside[:low] = np.resize(octave, low) * fading * _fall(power[low : low + len(octave)])
    if len(octave := spectrum[max(high // 2, low) : high]):
        fading = ramp(40 * np.arange(len(spectrum) - high) / high)
        outside[high:] = np.resize(octave, len(fading)) * fading * _fall(power[high - len(octave) : high][::-1])
    return [np.roll(fft.irfft(outside * turn, size), onset)[: len(samples)] for turn in (-1, 1j) if outside.any()]


def joint_reach(of_noise: Real, spread: Real) -> Real:
    """The 95 % reach of the noise and of an error whose RMS is that of two samples, by Welch and Satterthwaite."""
    variance = (of_noise / NORMAL) ** 2 + spread**2
    share = (spread**2 / variance.clip(1e-300)).clip(1e-3)
    return np.where(spread > 0, special.stdtrit(2 / share**2, 0.975) * np.sqrt(variance), of_noise)


def _fall(power: Real) -> float:
    """The gain from an octave to its first part, taken twice."""
    return min(float(power[: math.ceil(len(power) / _NEAR)].mean() / max(power.mean(), 1e-300)), 1)
