"""Judging a response that fills only a part of the measured band, such as a subwoofer's.

The height of an impulse response's peak is proportional to its bandwidth, while the noise around it comes from the
whole band. A subwoofer that stands 60 dB above the noise at every frequency that it plays may so have a peak that is
barely seen. Its prominence, the ratio of its peak to the RMS just before, is therefore also read in its passband alone.

Frequencies are in cycles per sample, and lengths in samples.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from ...core.arrays import Band, Real, excerpt, fades, ramp
from ...core.fourier import fast_length
from ..dsp.peaks import Arrival, find_arrival, robust_rms

_PASSBAND_RATIO = 10 ** (-15 / 20)  # an octave whose gain, noise included, is 15 dB below the highest is not played
_RINGING_CYCLES = 50  # of a passband's top, for which its edges and those of the sweep ring above -35 dB (empirical)
_LATE_MARGINS = 8  # pre-onset margins after the peak, in whose later half the noise is read again
_CHANCE_MARGIN = 2.0  # so few cycles of noise can read 6 dB low
_NARROWING = 4  # two octaves: the steps by which the band's top is lowered in search of a response
_MIN_PROMINENCE = 30.0  # 30 dB, well over the 20 dB of a full band, since rumble is not steady


def _band_pass(frequencies: Real, band: Band) -> Real:
    """Return a gain of 1 within a band, which falls to 0 over half an octave on each side."""
    return low_pass(frequencies, band[1]) * (1 - low_pass(frequencies, band[0] / math.sqrt(2)))


def low_pass(frequencies: Real, top: float) -> Real:
    """Return a gain of 1 up to `top`, which falls to 0 over the next half octave."""
    return ramp(1 - 2 * np.log2(np.maximum(frequencies / top, 1)))


def passband_prominence(response: Real, arrival: Arrival, pre_onset: int, band: Band) -> float:
    """Return the prominence of an arrival in those octaves of a `band` from the first to the last that it fills.

    Behind a short sweep, the pre-onset margin holds too few cycles of the bass for the pulse's own ringing to die away.
    The noise is then read after the decay as well, and the lower reading counts.
    """
    samples = excerpt(response, arrival.peak - 2 * pre_onset, arrival.peak + 2 * pre_onset)
    size = fast_length(2 * len(samples))
    spectrum = fft.rfft(samples * fades(len(samples), pre_onset, pre_onset), size)
    frequencies = fft.rfftfreq(size)
    low = min(max(math.sqrt(2) * band[0], 1 / pre_onset), band[1] / 2)  # so that the filters' skirts end in the band
    edges = np.geomspace(low, band[1], math.ceil(math.log2(band[1] / low)) + 1)

    def arrival_in(first: int, last: int) -> tuple[Arrival, float]:
        """Return the arrival in some neighbouring octaves, and the height that an ideal loopback has there."""
        gain = _band_pass(frequencies, (edges[first], edges[last + 1]))
        filtered = fft.irfft(spectrum * gain, size)
        return find_arrival(filtered, pre_onset * 7 // 4, pre_onset * 5 // 2, pre_onset, 1), float(gain.mean())

    gains = np.array([found.height / ideal for found, ideal in (arrival_in(n, n) for n in range(len(edges) - 1))])
    first, last = np.flatnonzero(gains >= _PASSBAND_RATIO * gains.max())[[0, -1]]
    found = arrival_in(first, last)[0]
    late = response[arrival.peak :][: _LATE_MARGINS * pre_onset]
    if edges[last + 1] * pre_onset > _RINGING_CYCLES or len(late) < _LATE_MARGINS * pre_onset // 2:
        return found.prominence
    gain = _band_pass(fft.rfftfreq(len(late)), (edges[first], edges[last + 1]))
    filtered = fft.irfft(fft.rfft(late * fades(len(late), pre_onset, pre_onset // 2)) * gain, len(late))
    late_rms = _CHANCE_MARGIN * robust_rms(filtered[len(late) // 2 :])
    return replace(found, noise_rms=min(found.noise_rms, late_rms)).prominence


def lower_top(response: Real, pre_onset: int, band: Band) -> float | None:
    """Return the highest of some lower tops for a band, under which a response shows that noise hides in all of it."""
    size = fast_length(len(response))
    spectrum = fft.rfft(response, size)
    top = band[1] / _NARROWING
    while top > _NARROWING * max(band[0], 1 / pre_onset):
        filtered = fft.irfft(spectrum * _band_pass(fft.rfftfreq(size), (band[0], top)), size)
        if find_arrival(filtered, pre_onset, len(response), pre_onset, 1).prominence > _MIN_PROMINENCE:
            return top
        top /= _NARROWING
    return None
