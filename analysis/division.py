"""Deconvolution by regularised division."""

import numpy as np
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import Complex, Real, ramp
from ..core.fourier import fast_length
from ..core.signal import require_same_rate
from .estimate import Band

_PER_OCTAVE = 24
_IN_BAND = 1e-8  # the regularisation in band, re the stimulus's power there: a bias of -160 dB


def deconvolve(recording: Signal, stimulus: Signal) -> Signal:
    """The linear deconvolution of each channel of `recording` by any `stimulus`, at its true gain.

        H = Y X* / (|X|^2 + e(f))

    e(f) is negligible in the band that the stimulus excites, and shuts out the rest. Nothing is cut or faded. The
    result begins at a negative time, where a sweep's harmonics lie, so read its times from `start_s`.
    """
    require_same_rate(recording=recording, stimulus=stimulus)
    played = one_channel(stimulus)
    size = fast_length(recording.length + len(played))
    inverse = regularised_inverse(played, size, excited_band(played))
    lags = linear_lags(recording.samples, inverse, len(played))
    return Signal(lags, recording.rate, recording.start_s - stimulus.start_s - len(played) / recording.rate)


def linear_lags(samples: Real, inverse: Complex, before: int) -> Real:
    """`samples` through an inverse filter, from `before` samples ahead of time zero to their end."""
    circular = fft.irfft(fft.rfft(samples, 2 * (len(inverse) - 1)) * inverse)
    return np.concatenate([circular[..., -before:], circular[..., : samples.shape[-1]]], axis=-1)


def one_channel(stimulus: Signal, remedy: str = "Pass the one that was played") -> Real:
    """The stimulus's one signal. Silent channels and copies of it may stand beside it."""
    peaks = np.abs(stimulus.samples).max(axis=-1)
    if not peaks.any():
        raise InputError("the stimulus is silent")
    first, *others = stimulus.samples[peaks > 1e-2 * peaks.max()]
    for other in others:
        if (first @ other) ** 2 < 0.999 * (first @ first) * (other @ other):
            raise InputError(f"the stimulus has {stimulus.channels} channels with different signals. {remedy}")
    return np.asarray(first)


def regularised_inverse(played: Real, size: int, band: Band) -> Complex:
    """X* / (|X|^2 + e) on the bins of a transform of `size`, for a band in cycles per sample."""
    spectrum = fft.rfft(played, size)
    power = spectrum.real**2 + spectrum.imag**2
    inverse: Complex = spectrum.conj() / (power + regularisation(power, len(played), band)[1])
    return inverse


def regularisation(power: Real, length: int, band: Band) -> tuple[Real, Real]:
    """The smoothed `power` of a signal that resolves `length` samples, and e, both on the same bins."""
    frequencies, (low, high) = np.linspace(0, 0.5, len(power)), band
    centres, smooth = _smoothed(power, length)
    within = np.interp(np.clip(frequencies, low, high), centres, smooth)
    # Outside the band it rises to the power at the edge, so that no noise is amplified more than it is there.
    share, below, above = np.full(len(power), _IN_BAND), frequencies < low, frequencies > high
    share[below] += ramp(2 * (1 - frequencies[below] / low)) ** 2
    share[above] += ramp(40 * (frequencies[above] / high - 1)) ** 2
    return within, within * share


def excited_band(played: Real) -> Band:
    """The band that a stimulus drives, in cycles per sample. Gentle slopes belong to it, and steep skirts do not."""
    centres, smooth = _smoothed(np.abs(fft.rfft(played, fast_length(len(played)))) ** 2, len(played))
    falling = np.maximum.accumulate(smooth * centres**3) / centres**3  # the envelope that falls 9 dB an octave at most
    per_octave = smooth * centres
    high = centres[(smooth >= 10**-1.5 * falling) & (per_octave >= 1e-4 * per_octave.max())][-1]
    low = centres[smooth >= 1e-2 * smooth.max()][0]
    return float(min(low, high)), float(high)


def _smoothed(power: Real, length: int) -> tuple[Real, Real]:
    """Mean power in bands of 1/24 octave, widened to four times the resolution of a signal of `length` if need be."""
    bins = len(power) - 1
    least = max(1, round(8 * bins / length))
    edges = [0]
    while edges[-1] < bins:
        edges.append(max(edges[-1] + least, round(edges[-1] * 2 ** (1 / _PER_OCTAVE))))
    edges[-1] = bins + 1
    means = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
    return (np.array(edges[:-1]) + edges[1:] - 1).clip(min=1) / (4 * bins), means
