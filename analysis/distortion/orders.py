"""Cutting the harmonic responses out of an exponential sweep's deconvolution."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ...core.arrays import Complex, Real, excerpt, ramp
from ...core.fourier import Spectrum, fast_length
from ...core.transform import Transform
from ..division import regularised_inverse
from .glide import Glide

HIGHEST = 0.485  # of the rate: the highest frequency at which a harmonic is read
SMEAR = 12.0  # over L, in Hz of excitation: how far the windows spread an edge
_LEAD, _FADE_IN = 0.35, 0.9  # of the way to the next higher order, and of that
_REST, _FADE_OUT = 0.8, 0.45  # of the way to the next lower order, and of that
_KAISER_BETA = 7.0
_SKIRT = 0.02  # of the highest frequency


class Separator:
    """The deconvolution that sets orders 2 to `highest` apart.

    The analytic inverse goes on beyond the sweep's end, as the harmonics do. Division by the samples of a `divisor`
    stops there.
    """

    def __init__(self, glide: Glide, highest: int, divisor: Real | None = None) -> None:
        self.glide, rate, (low, high) = glide, glide.rate, glide.steady_hz
        self._top_hz = min(rate / 2, (highest + 1) * high) if divisor is None else glide.clear_hz
        longest = max(glide.length, glide.time_s(high) * rate) + 2 * glide.octave
        self._size = fast_length(math.ceil(longest + glide.constant_s * math.log(highest + 2) * rate))
        f = np.arange(math.floor(self._top_hz / rate * self._size) + 1) * (rate / self._size)
        if divisor is None:
            inverse = glide.inverse(f)
        else:
            inverse = regularised_inverse(divisor, self._size, (low / rate, high / rate))[: len(f)]
        rising, falling = f.searchsorted([glide.f1_hz, (1 - _SKIRT) * self._top_hz])
        inverse[:rising] *= ramp(2 * f[:rising] / glide.f1_hz - 1)
        inverse[falling:] *= ramp((1 - f[falling:] / self._top_hz) / _SKIRT)
        self._transform = Transform(self._size)
        self._inverse = self._transform.arranged(np.pad(inverse, (0, self._size // 2 + 1 - len(inverse))))

    def __call__(self, samples: Real, onset: int) -> "Orders":
        """The orders in one channel, whose answer to the sweep begins at the sample `onset`."""
        octave = self.glide.octave
        answer = excerpt(samples, onset - octave, onset + self.glide.length + octave)
        lags = self._transform.filtered(answer, self._inverse)
        return Orders(np.roll(lags, -octave), self.glide)

    def top_hz(self, order: int) -> float:
        """The highest output frequency at which an order can be read."""
        flat_hz = (1 - _SKIRT) * self._top_hz - order * SMEAR / self.glide.constant_s
        return min(HIGHEST * self.glide.rate, flat_hz)


class Orders:
    """A circular deconvolution, with the linear response at its first sample."""

    def __init__(self, lags: Real, glide: Glide) -> None:
        self._lags, self._glide = lags, glide

    def spectrum(self, order: int, frequencies_hz: Real) -> Complex:
        """The order at these frequencies of the output, with time zero at the onset."""
        glide = self._glide
        advance = glide.advance(order)
        first, weights = window(glide, order, -advance % 1)
        cut = self._lags.take(np.arange(len(weights)) + first + math.floor(-advance), mode="wrap") * weights
        # The advance is no whole number of samples, so the cut begins at a fractional time.
        spectrum = Spectrum(cut, first - (-advance % 1))(frequencies_hz / glide.rate)
        return np.asarray(spectrum * np.exp(-1j * (order - 1) * glide.turn), dtype=np.complex128)


def window(glide: Glide, order: int, arrival: float = 0.0) -> tuple[int, Real]:
    """The first sample and the weights of an order's window, for an arrival at that fraction of sample 0."""
    lead = _LEAD * (glide.advance(order + 1) - glide.advance(order))
    rest = _REST * (glide.advance(order) - glide.advance(order - 1))
    times = np.arange(-math.ceil(lead), math.ceil(rest) + 1) - arrival
    return -math.ceil(lead), rise((1 + times / lead) / _FADE_IN) * rise((1 - times / rest) / _FADE_OUT)


def rise(position: Real) -> Real:
    """From 0 at position 0 to 1 at 1, by the integral of Kaiser's window. It leaks far less than a raised cosine."""
    values: Real = np.interp(position, *_rise())
    return values


@cache
def _rise() -> tuple[Real, Real]:
    slope = np.kaiser(8193, _KAISER_BETA)
    values = np.cumsum(slope - slope[0])
    return np.linspace(0, 1, len(slope)), values / values[-1]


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
    gains[near] = Separator(slow, order)(ideal, 0).spectrum(order, frequencies_hz[near])
    return gains
