"""Octave and third-octave filters with no delay, applied to the spectrum and read at a low rate."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real, excerpt, ramp
from ...core.fourier import fast_length
from .onset import LEAD_S, end_fade

LIMITS_S = (0.05, 0.08)  # between early and late sound
_NOMINAL = (10, 12.5, 16, 20, 25, 31.5, 40, 50, 63, 80)
_STOP = 1e-4  # the gain below which a filter is zero


@dataclass(frozen=True)
class Filter:
    """The magnitude of a Butterworth band-pass on the base-ten edges of IEC 61260."""

    nominal_hz: float
    low_hz: float
    high_hz: float

    @property
    def width_hz(self) -> float:
        return self.high_hz - self.low_hz

    @property
    def order(self) -> int:
        """A steep filter keeps a neighbour's longer decay out, and rings longer. Wide bands can afford that."""
        return min(max(round(self.width_hz / 18), 4), 14)

    @property
    def ringing_s(self) -> float:
        """The time in which its slowest pole falls by 60 dB."""
        return math.log(1000) / (math.pi * self.width_hz * math.sin(math.pi / 2 / self.order))

    def gains(self, size: int, rate: int) -> tuple[slice, Real]:
        """The bins that it passes of a real transform, and its gain at each."""
        half = self.width_hz * _STOP ** (-1 / self.order) / 2
        middle = math.sqrt(half**2 + self.low_hz * self.high_hz)
        bins = slice(math.ceil((middle - half) * size / rate), math.ceil(min(middle + half, rate / 2) * size / rate))
        f = np.arange(bins.start, bins.stop) * (rate / size)
        detuning = np.abs(f - self.low_hz * self.high_hz / f) / self.width_hz
        gains = 1 / np.sqrt(1 + detuning ** (2 * self.order)) - _STOP
        if middle + half > rate / 2:  # a step at the Nyquist frequency would ring for ever
            gains *= ramp((rate / 2 - f) / max(rate / 2 - self.high_hz, 0.05 * self.width_hz))
        return bins, gains


def filters(per_octave: int, rate: int) -> list[Filter]:
    """Octaves from 63 Hz or thirds from 50 Hz, up to 20 kHz, that lie wholly below half the rate."""
    edge = 10 ** (0.15 / per_octave)
    bank = [
        Filter(float(_NOMINAL[n % 10] * 10 ** (n // 10 - 1)), 10 ** (n / 10) / edge, 10 ** (n / 10) * edge)
        for n in (range(18, 44, 3) if per_octave == 1 else range(17, 44))
    ]
    return [band for band in bank if band.high_hz <= rate / 2]


@dataclass(frozen=True)
class BandEnergy:
    """One band's energy in steps of a millisecond or less. The filter spreads some of it before the onset."""

    steps: Real
    step_s: float
    onset: int
    """The first step from the onset on."""
    stop: int
    """The step at which the response ends."""
    centre: float
    """Where in a step its energy lies, from 0 to 1."""
    early: dict[float, float]
    """The energy of the response up to each limit, cut before it is filtered (ISO 3382-1, A.3.4)."""
    removed: dict[float, float]
    """By how much the whole energy falls when that early part is taken away."""
    own_share: float
    """The share of the energy that comes from between the band's edges."""


class Splitter:
    """Splits what `from_onset` gives into bands, with one transform of the whole."""

    def __init__(self, samples: Real, rate: int, ringing_s: float) -> None:
        self._rate, lead = rate, round(LEAD_S * rate)
        self._step = step = 1 << max((rate // 1000).bit_length() - 1, 0)
        self._onset = math.ceil((ringing_s + LEAD_S) * rate / step)
        self._stop = self._onset + (len(samples) - lead - end_fade(len(samples) - lead, rate)) // step

        def transform(part: Real, steps: int) -> Complex:
            start = lead - self._onset * step
            return fft.rfft(excerpt(part, start, start + step * fast_length(steps + self._onset)))

        head = self._onset + math.ceil(max(LIMITS_S) * rate / step)
        self._whole = transform(samples, max(self._onset + math.ceil(len(samples) / step), head))
        self._early = {limit: transform(samples[: lead + round(limit * rate)], head) for limit in LIMITS_S}

    def __call__(self, band: Filter) -> BandEnergy:
        size = 2 * len(self._whole) - 2
        bins, gains = band.gains(size, self._rate)
        passed = self._whole[bins] * gains
        low, high = (math.ceil(hz * size / self._rate) - bins.start for hz in (band.low_hz, band.high_hz))
        own_share = _energy(passed[low:high]) / max(_energy(passed), 1e-300)
        per_step = math.ceil((len(passed) + 2) * self._step / size * 1.01)
        whole = self._analytic(passed, bins, size, per_step)
        early, removed = {}, {}
        size = 2 * len(self._early[LIMITS_S[0]]) - 2
        bins, gains = band.gains(size, self._rate)
        for limit, spectrum in self._early.items():
            part = self._analytic(spectrum[bins] * gains, bins, size, per_step)
            head = whole[: len(part)]
            early[limit], removed[limit] = _energy(part), _energy(head) - _energy(head - part)
        pairs = whole.view(np.float64).reshape(-1, 2 * per_step)
        steps = np.einsum("ij,ij->i", pairs, pairs)
        step_s, centre = self._step / self._rate, (1 - 1 / per_step) / 2
        return BandEnergy(steps, step_s, self._onset, self._stop, centre, early, removed, own_share)

    def _analytic(self, passed: Complex, bins: slice, size: int, per_step: int) -> Complex:
        """The analytic signal, `per_step` times a step. Sampling it folds the bins, and no two meet."""
        folded = np.zeros(size // self._step * per_step, dtype=np.complex128)
        first = bins.start % len(folded)
        fits = min(len(passed), len(folded) - first)
        folded[first : first + fits] = passed[:fits]
        folded[: len(passed) - fits] += passed[fits:]
        folded /= size
        return fft.ifft(folded, norm="forward", overwrite_x=True)


def _energy(values: Complex) -> float:
    return float(np.vdot(values, values).real)
