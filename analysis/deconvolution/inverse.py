"""Deconvolution by regularised division."""

import math

import numpy as np

from ...core import InputError, Signal
from ...core.arrays import Band, Complex, Real, excerpt, ramp
from ...core.fourier import Transform, fast_length, filtered, matrix_length, rfft
from ...core.limits import check_size
from ...core.signal import Fresh, require_same_rate

_PER_OCTAVE = 24
_IN_BAND = 1e-8  # the regularisation in band, re the stimulus's power there: a bias of -160 dB


def deconvolve(recording: Signal, stimulus: Signal) -> Signal:
    """The linear deconvolution of each channel of `recording` by any `stimulus`, at its true gain.

        H = Y X* / (|X|^2 + e(f))

    e(f) is negligible in the band that the stimulus excites, and shuts out the rest. Nothing is faded. The result
    begins at a negative time, where a sweep's harmonics lie, so read its times from `start_s`. It ends no earlier
    than the last moment whose answer to the whole stimulus was recorded. What would come later, which is noise if the
    recording holds the whole response, wraps to the negative times. Zeros after the recording prevent that.
    """
    require_same_rate(recording=recording, stimulus=stimulus)
    played = _played(stimulus)
    # What lies ahead of time zero wraps into the part of the transform that the stimulus's length leaves unused.
    # That fails only if the recording misses much of the stimulus, and then the peak lies outside the other part.
    for least in (max(recording.length, len(played.samples) * 9 // 8), recording.length + len(played.samples)):
        size = matrix_length(least)
        check_size("the deconvolution", size, recording.channels)
        transform, inverse = played.inverse(size)
        lags = transform.filtered(recording.samples, inverse)
        zero = len(played.samples)
        early, late = (
            max(part.max(), -part.min()) for part in (lags[:, : zero * 15 // 16 + 1], lags[:, zero * 15 // 16 :])
        )
        if early <= late:
            break
    return Signal(Fresh(lags), recording.rate, recording.start_s - stimulus.start_s - zero / recording.rate)


class _Played:
    """A stimulus up to its last sound, with the inverse that was last asked of it."""

    def __init__(self, stimulus: Signal) -> None:
        samples = one_channel(stimulus)
        self.stimulus, self.samples = stimulus, samples[: len(samples) - int(np.argmax((samples != 0)[::-1]))]
        self._latest: tuple[Transform, Complex] | None = None

    def inverse(self, size: int) -> tuple[Transform, Complex]:
        """It is a matrix of that transform, and delays by the stimulus's length."""
        latest = self._latest
        if latest is None or latest[0].size != size:
            transform = Transform(size)
            inverse = transform.forward(excerpt(self.samples, len(self.samples) - size, len(self.samples)))
            power = transform.ordered(_power(inverse))
            smoothed = _smoothed(power, len(self.samples))
            power += _penalty(*smoothed, len(power), _band_of(*smoothed))[1]
            np.conjugate(inverse, out=inverse)
            inverse *= transform.arranged(np.reciprocal(power, out=power))
            latest = self._latest = transform, inverse
        return latest


_latest: list[_Played] = []


def _played(stimulus: Signal) -> _Played:
    for known in _latest[:]:
        if known.stimulus is stimulus or np.array_equal(known.stimulus.samples, stimulus.samples):
            return known
    _latest[:] = [played := _Played(stimulus)]
    return played


def linear_lags(samples: Real, inverse: Complex, before: int) -> Real:
    """`samples` through an inverse filter, from `before` samples ahead of time zero to their end."""
    circular = filtered(samples, inverse)
    return np.concatenate([circular[..., -before:], circular[..., : samples.shape[-1]]], axis=-1)


def one_channel(stimulus: Signal, remedy: str = "Pass the one that was played") -> Real:
    """The stimulus's one signal. Silent channels and copies of it may stand beside it."""
    peaks = np.maximum(stimulus.samples.max(axis=-1), -stimulus.samples.min(axis=-1))
    if not peaks.any():
        raise InputError("the stimulus is silent")
    first, *others = (stimulus.samples[index] for index in np.flatnonzero(peaks > 1e-2 * peaks.max()))
    for other in others:
        if (first @ other) ** 2 < 0.999 * (first @ first) * (other @ other):
            raise InputError(f"the stimulus has {stimulus.channels} channels with different signals. {remedy}")
    return np.asarray(first)


def regularised_inverse(played: Real, size: int, band: Band) -> Complex:
    """X* / (|X|^2 + e) on the bins of a transform of `size`, for a band in cycles per sample."""
    inverse = rfft(played, size)
    power = _power(inverse)
    power += regularisation(power, len(played), band)[1]
    np.conjugate(inverse, out=inverse)
    inverse *= np.reciprocal(power, out=power)
    return inverse


def _power(spectrum: Complex) -> Real:
    power: Real = np.abs(spectrum)
    return np.square(power, out=power)


def regularisation(power: Real, length: int, band: Band) -> tuple[Real, Real]:
    """The smoothed `power` of a signal that resolves `length` samples, and e, both on the same bins."""
    return _penalty(*_smoothed(power, length), len(power), band)


def _penalty(centres: Real, smooth: Real, bins: int, band: Band) -> tuple[Real, Real]:
    last, (low, high) = 2 * (bins - 1), band  # bin k lies at k / last
    within = _lines(centres * last, smooth, bins)
    # Outside the band it rises to the power at the edge, so that no noise is amplified more than it is there.
    below, above = np.arange(min(math.ceil(low * last), bins)), np.arange(math.floor(high * last) + 1, bins)
    first, stop = len(below), bins - len(above)
    within[:first], within[stop:] = np.interp(band, centres, smooth)
    penalty = within * _IN_BAND
    penalty[:first] += within[:first] * ramp(2 * (1 - below / last / low)) ** 2
    penalty[stop:] += within[stop:] * ramp(40 * (above / last / high - 1)) ** 2
    return within, penalty


def _lines(knots: Real, values: Real, count: int) -> Real:
    """np.interp at 0, 1, 2 and so on, which needs no search."""
    runs = np.diff(np.ceil(knots).clip(max=count), prepend=0, append=count).astype(np.intp)
    lines = np.arange(count, dtype=np.float64)
    lines -= np.repeat(np.r_[0, knots], runs)
    lines *= np.repeat(np.r_[0, np.diff(values) / np.diff(knots), 0], runs)
    lines += np.repeat(np.r_[values[0], values], runs)
    return lines


def excited_band(played: Real) -> Band:
    """The band that a stimulus drives, in cycles per sample. Gentle slopes belong to it, and steep skirts do not."""
    return _band_of(*_smoothed(_power(rfft(played, fast_length(len(played)))), len(played)))


def _band_of(centres: Real, smooth: Real) -> Band:
    falling = np.maximum.accumulate(smooth * centres**3) / centres**3  # the envelope that falls 9 dB an octave at most
    per_octave = smooth * centres
    high = centres[(smooth >= 10**-1.5 * falling) & (per_octave >= 1e-4 * per_octave.max())][-1]
    low = centres[smooth >= 1e-2 * smooth.max()][0]
    return float(min(low, high)), 0.5 if high == centres[-1] else float(high)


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
