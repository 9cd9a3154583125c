"""Telling the recording of a stimulus from an impulse response, in which all bands start at once and then fall.

Where a room's response starts.
"""

from enum import StrEnum

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real, excerpt, fades
from ...core.fourier import fast_length
from ..dsp.peaks import background
from .envelope import block_means, decibels

LEAD_S = 0.005  # kept before the onset, for the direct sound's own rise
_FADE_S = 0.02
_STRONG, _STRONG_REACH_S = 10**-0.5, 0.3
_WEAK, _WEAK_REACH_S = 0.1, 0.05
_CLEAR = 5.0  # times the noise's RMS
_CLICK = 4.0
_BLOCK_S = 0.02  # a cycle of hum


def find_onset(samples: Real, rate: int) -> int | None:
    """The first sample within 20 dB of the largest (ISO 3382-1, A.3.4), or None in silence.

    It must stand clear of the noise, and lie shortly before one within 10 dB, which a sweep's harmonics do not.
    """
    magnitude = np.abs(samples)
    onset = int(magnitude.argmax())
    peak = magnitude[onset]
    if peak == 0:
        return None
    magnitude /= peak
    start, block = int(np.argmax(magnitude > 0)), round(_BLOCK_S * rate)
    powers = block_means(np.trim_zeros(magnitude) ** 2, block)
    if len(powers) and powers.max() > _CLICK * np.mean(excerpt(magnitude, onset - block // 2, onset + block // 2) ** 2):
        # The largest sample is a click, or a direct sound that the search below finds again.
        start += block * int(powers.argmax())
        onset = start + int(magnitude[start : start + block].argmax())
    # A very short response has no block of noise alone.
    quietest = float(np.sqrt(powers.min())) if len(powers) > 10 else 0.0
    for share, reach_s in ((_STRONG, _STRONG_REACH_S), (_WEAK, _WEAK_REACH_S)):
        first = max(onset - round(reach_s * rate), 0)
        noise = max(quietest, background(excerpt(magnitude, first - block, first)))
        threshold = min(max(share, _CLEAR * noise), magnitude[onset])
        onset = first + int(np.argmax(magnitude[first : onset + 1] >= threshold))
    return onset


def from_onset(samples: Real, onset: int, rate: int) -> Real:
    """The response from `LEAD_S` before its onset, with a peak of 1 and without the zeros that pad it."""
    lead = round(LEAD_S * rate)
    stop = len(samples) - int(np.argmax(samples[::-1] != 0))
    kept = excerpt(samples, onset - lead, max(stop, onset + 1))
    kept /= np.abs(kept).max()
    kept *= fades(len(kept), lead // 2, end_fade(len(kept) - lead, rate))
    return kept


def end_fade(length: int, rate: int) -> int:
    """The samples over which the end is faded, so that cutting off hum makes no click in other bands."""
    return min(round(_FADE_S * rate), length // 20)


class RawRecording(StrEnum):
    """The kind of stimulus that a channel is a recording of, where an impulse response was expected.

    `RoomParameters.reasons` holds these members themselves, so a caller tells them from other reasons by their type.
    """

    SWEEP = "this is no impulse response: its bands sound one after another, as in the recording of a sweep"
    NOISE = "this is no impulse response: its level holds before it falls, as in the recording of noise or an MLS"


SWEPT = RawRecording.SWEEP
STEADY = RawRecording.NOISE

_HOP_S = 0.04
_LOWEST_HZ = 31.0
_LOUD_DB, _CLEAR_DB = 10.0, 20.0  # below a band's top, and from its quietest tenth up to its top
_WITHIN_DB = (10.0, 20.0, 30.0)  # of the strongest band. Those beyond a sweep's ends hold only its clicks.
_ORDERED, _SWEEP_S, _BRIEF = 0.6, 0.2, 0.5
_RISING_STEPS, _FALLING_STEPS = 5, 8  # the harmonics ahead of a response make a few falling ones
_LAST, _TOGETHER = 0.12, 0.3  # the end of the bands' starts, and the share of them that may lie in it
_HOLD_S, _FILLED, _LEVEL_DB = 0.5, 0.8, 2.0  # a decay's first 10 dB have halves that are 5 dB apart


def why_no_response(samples: Real, rate: int) -> str | None:
    """`SWEPT` or `STEADY` if it is plainly so. Bands that hold noise alone have no say."""
    sounding, hop = samples != 0, fast_length(round(_HOP_S * rate))
    samples = samples[sounding.argmax() : len(samples) - sounding[::-1].argmax()]
    if not sounding.any() or len(samples) < _SWEEP_S * rate:
        return None
    power = _half_octaves(samples, rate, hop)
    levels = decibels(power)
    tops = levels.max(axis=1)
    clear = tops - np.quantile(levels, 0.1, axis=1) > _CLEAR_DB
    if not clear.any():
        return None
    power, loud, tops = power[clear], (levels > tops[:, None] - _LOUD_DB)[clear], tops[clear] - tops[clear].max()
    starts_s = loud.argmax(axis=1) * hop / rate
    brief = loud.mean(axis=1) < _BRIEF  # noise stands clear too, of its own fade
    if any(_in_order(starts_s[brief & (tops > -within_db)]) for within_db in _WITHIN_DB):
        return SWEPT
    held = np.array([_holds(*band, _HOLD_S * rate / hop) for band in zip(power, loud, strict=True)])
    steady = held.mean() > 0.5 and tops[held].max() > -_LOUD_DB
    return STEADY if steady and not _fades(decibels(power[held].sum(axis=0))) else None


def _half_octaves(samples: Real, rate: int, hop: int) -> Real:
    """Power by band and frame."""
    padded = np.zeros(len(samples) + 2 * hop, np.float32)
    np.divide(samples, max(samples.max(), -samples.min()), out=padded[hop:-hop])
    frames = sliding_window_view(padded, 2 * hop)[::hop]
    parts = fft.rfft(frames * np.hanning(2 * hop).astype(np.float32)).view(np.float32)  # real and imaginary in turn
    edges_hz = _LOWEST_HZ * 2 ** np.arange(0, np.log2(rate / 2 / _LOWEST_HZ), 0.5)
    firsts = 2 * np.unique((edges_hz * 2 * hop / rate).astype(int))
    bands: Real = np.add.reduceat(np.square(parts, out=parts), firsts, axis=1).T.astype(float)
    return bands


def _in_order(times_s: Real) -> bool:
    """Whether they rise or fall, by Kendall's tau, and for longer than a room's bands take to build up.

    Harmonics and noise come before a response too, but then many bands start together at the last.
    """
    steps = len(np.unique(times_s))
    if steps < _RISING_STEPS or (spread_s := np.ptp(np.sort(times_s)[1:-1])) <= _SWEEP_S:
        return False
    first, second = np.triu_indices(len(times_s), 1)
    tau = np.sign(times_s[second] - times_s[first]).mean()
    latest_s = np.sort(times_s)[-1 if tau > 0 else -2]  # a response's lowest band may build up late
    last = times_s >= latest_s - max(_LAST * spread_s, 1.5 * _HOP_S)
    return bool(abs(tau) > _ORDERED and (tau > 0 or steps >= _FALLING_STEPS) and last.mean() < _TOGETHER)


def _holds(power: Real, loud: Real, least: float) -> bool:
    """Whether a band stays near its top for `least` frames, with few gaps and no fall."""
    at = np.flatnonzero(loud)
    stretch = power[at[0] : at[-1] + 1]
    if len(at) < max(least, _FILLED * len(stretch)):
        return False
    early, late = decibels(np.array([half.mean() for half in np.array_split(stretch, 2)]))
    return bool(early - late < _LEVEL_DB)


def _fades(levels: Real) -> bool:
    """Whether the last fall speeds up, as no room's does. A weak response's noise holds until such a fade."""
    tail = levels[np.flatnonzero(levels > np.quantile(levels, 0.9) - _LOUD_DB)[-1] :]
    middle = tail[len(tail) // 2]
    return bool(len(tail) < 3 or middle - tail[-1] > tail[0] - middle + _LEVEL_DB)
