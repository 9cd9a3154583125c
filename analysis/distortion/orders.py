"""Cutting the harmonic responses out of an exponential sweep's deconvolution."""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Complex, Real, excerpt, ramp
from ...core.fourier import Spectrum, fast_length
from ..transient import dc_offset
from .glide import Glide

_LEAD = 0.25  # of the way to the next higher order
_FADE_OUT = 0.3  # of the rest


class Orders:
    """Orders 2 to `highest` of one channel. The sweep's answer begins at the sample `onset` of `samples`.

    The inverse is the analytic one, which goes on beyond the sweep's end, as the harmonics do.
    """

    def __init__(self, samples: Real, onset: int, glide: Glide, highest: int) -> None:
        self._glide, octave = glide, math.ceil(glide.constant_s * math.log(2) * glide.rate)
        segment = excerpt(samples, onset - octave, onset + glide.length + octave)
        size = fast_length(len(segment) + math.ceil(2 * glide.constant_s * math.log(highest + 2) * glide.rate))
        frequencies_hz = fft.rfftfreq(size, 1 / glide.rate)
        top_hz = min(glide.rate / 2, (highest + 1) * glide.steady_hz[1])
        band = ramp(2 * frequencies_hz / glide.f1_hz - 1) * ramp(50 * (1 - frequencies_hz / top_hz))
        self._lags = np.roll(fft.irfft(fft.rfft(segment, size) * glide.inverse(frequencies_hz) * band), -octave)

    def spectrum(self, order: int, frequencies_hz: Real) -> Complex:
        """The order at these frequencies of the output, with time zero at the onset."""
        glide = self._glide
        advance = glide.constant_s * math.log(order) * glide.rate
        first, weights = window(glide, order, -advance % 1)
        cut = self._lags.take(np.arange(len(weights)) + first + math.floor(-advance), mode="wrap") * weights
        # The advance is no whole number of samples, so the cut begins at a fractional time.
        spectrum = Spectrum(cut, first - (-advance % 1))(frequencies_hz / glide.rate)
        return np.asarray(spectrum * np.exp(-1j * (order - 1) * glide.turn), dtype=np.complex128)


def window(glide: Glide, order: int, arrival: float = 0.0) -> tuple[int, Real]:
    """The first sample and the weights of an order's window, for an arrival at that fraction of sample 0."""
    scale = glide.constant_s * glide.rate
    lead = _LEAD * scale * math.log((order + 1) / order)
    rest = (1 - _LEAD) * scale * math.log(order / (order - 1))
    times = np.arange(-math.ceil(lead), math.ceil(rest) + 1) - arrival
    return -math.ceil(lead), ramp((1 + times / lead) / 0.8) * ramp((1 - times / rest) / _FADE_OUT)


def edge_gain(glide: Glide, order: int, frequencies_hz: Real) -> Complex:
    """What Orders reads for a harmonic of gain 1. Near the start of the sweep the short window smears it."""
    reach_hz = glide.steady_hz[0] + 40 / glide.constant_s
    # Only the start matters, so a sweep that ends two octaves later serves, at a low rate.
    slow = replace(glide, rate=math.ceil(12 * order * reach_hz), amplitude=1.0)
    end_s, fade_s = glide.time_s(4 * reach_hz), glide.time_s(glide.steady_hz[0])
    times_s = np.arange(math.ceil(end_s * slow.rate)) / slow.rate
    fade_in = ramp(times_s / fade_s) ** order if fade_s > 0 else 1.0
    ideal = np.sin(order * glide.phase(times_s)) * fade_in * ramp((end_s - times_s) / (glide.constant_s * math.log(2)))
    slow = replace(slow, length=len(ideal), steady_hz=(glide.steady_hz[0], 4 * reach_hz))
    near = frequencies_hz < order * reach_hz
    gains = np.ones(len(frequencies_hz), dtype=np.complex128)
    gains[near] = Orders(ideal, 0, slow, order).spectrum(order, frequencies_hz[near])
    return gains


def answer(recording: Signal, channel: int, starts: list[int], before: int, length: int) -> Real:
    """The mean of the stretches that begin `before` each start and were recorded, less its offset."""
    stop = min(length, recording.length - starts[-1])
    mean = np.mean([excerpt(recording.samples[channel], start - before, start + stop) for start in starts], axis=0)
    recorded = mean[max(before - starts[0], 0) :]
    recorded -= dc_offset(recorded[None])[0]
    return np.asarray(mean)
