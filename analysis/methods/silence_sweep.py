"""The method `silence-sweep`.

Reading a Silence Sweep: its carrier, its groove and the silence after it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field
from scipy import fft

from ...core import Capture, Finding, InputError, Signal
from ...core.arrays import Complex, Real, excerpt, fades, power_db
from ...core.fourier import convolve, fast_length
from ..deconvolution.windowing import arrival_in
from ..dsp.bands import third_octave_power, thirds_within
from ..estimate import Curves, Estimate, level_db
from .base import Seconds
from .mls import HIGHEST_ORDER, LOWEST_ORDER, sequence_of
from .sweeps import Exponential

_SKIPS = (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4)  # of the groove, for reverberation to die away in
_HARMLESS = 1e-7  # of the carrier: the analysis leaks that much by itself in the lowest bands
_CYCLES = 4  # of a band's width that the groove must last


@dataclass(frozen=True)
class Groove:
    """The layout, in samples. Once the sweep is undone, `periods` of MLS lie on each side of a silent one."""

    period: int
    periods: int
    sweep: int
    silence: int

    @property
    def sounding(self) -> int:
        """The length of the grooved noise."""
        return (2 * self.periods + 1) * self.period + self.sweep

    @property
    def start(self) -> int:
        """Where the silent period begins, once the sweep is undone."""
        return self.periods * self.period

    def carrier(self, sequence: Real) -> Real:
        """The MLS before the sweep stretches it, with the sweep's length to spare at each end."""
        times = np.arange(-self.sweep, self.sounding)
        return sequence[times % self.period] * ((times < self.start) | (times >= self.start + self.period))


def read_groove(
    capture: Capture, groove: Groove, estimate: Estimate, inverse: Callable[[int], Complex], sweep: Real
) -> tuple[Curves | None, Signal | None, list[Finding]]:
    """The power in third octaves of the carrier, the groove and the silence; and the response by the MLS."""
    assert estimate.band_hz is not None
    response, rate, period = estimate.response, estimate.response.rate, groove.period
    zero = round((capture.played.start_s - capture.recording.start_s) * rate)
    centres_hz = thirds_within((max(estimate.band_hz[0], _CYCLES * rate / period / 0.23), estimate.band_hz[1]))
    size = fast_length(groove.sounding + groove.sweep)
    undo = inverse(size)
    played = fft.irfft(fft.rfft(capture.played.samples[0, : groove.sounding], size) * undo)
    bands = _Bands(sweep, period, rate, centres_hz)
    powers, by_mls = np.zeros((4, response.channels, len(centres_hz))), np.zeros((response.channels, period))
    arrivals = {
        number: arrival_in(response, number, estimate.band_hz)
        for number in range(response.channels)
        if number + 1 not in estimate.silent_channels
    }
    onsets = {number: round(response.start_s * rate) + arrival.onset for number, arrival in arrivals.items()}
    if zero + min(onsets.values()) < -period:
        return None, None, [Finding("truncated", "the recording misses the start of the noise. Record from earlier")]
    first = min(onsets.values()) - period // 8
    for number, onset in onsets.items():
        samples = capture.recording.samples[number]
        lags = fft.irfft(fft.rfft(excerpt(samples, zero + onset, zero + onset + groove.sounding), size) * undo)
        # The response to the carrier shows how much reverberation is left in each part of the groove.
        around = played[max(groove.start - response.length, 0) : groove.start + period + response.length]
        linear = convolve(around, response.samples[number])[
            min(groove.start, response.length) + arrivals[number].onset :
        ]
        powers[0, number] = bands.stretched(lags[period : groove.start])
        quiet = zero + onset + groove.sounding + groove.silence // 4
        powers[3, number] = bands.plain(excerpt(samples, quiet, quiet + groove.silence * 23 // 32))
        # The response's own noise rings in that prediction too, by the share of the sweep's length that it has.
        noisy = powers[3, number] * response.length / groove.sweep
        inside = lags[groove.start :][:period], linear[:period]
        powers[1:3, number] = _after_the_decay(bands, inside, powers[0, number], noisy)
        by_mls[number] = _by_mls(np.roll(lags, onset - first), played, groove, estimate.band_hz, rate)
    signal, found, reverberant, noise = powers
    filled = (reverberant > found / 4) & (reverberant > _HARMLESS * signal)
    columns = {
        "signal_db": level_db(signal),
        "distortion_noise_db": level_db(found, filled),
        "noise_db": level_db(noise),
    }
    findings = []
    if filled.sum() > filled.size / 4:
        message = (
            f"the response outlasts the groove of {period / rate:.3g} s in {filled.sum()} third octaves, so "
            "distortion was not read there. Use a longer duration, or a higher order"
        )
        findings.append(Finding("time_aliasing", message))
    return Curves(centres_hz, columns) if len(centres_hz) else None, Signal(by_mls, rate, first / rate), findings


class _Bands:
    """The power of a stretch in each third octave, on the scale of the recording."""

    def __init__(self, sweep: Real, period: int, rate: int, centres_hz: Real) -> None:
        self._rate, self._centres_hz, self._period = rate, centres_hz, period
        self._sweep_power = np.abs(fft.rfft(sweep, fast_length(len(sweep)))) ** 2

    def plain(self, samples: Real, weights: Real | None = None) -> Real:
        """Hann's window keeps the carrier out of the groove. Longer stretches fade over as many samples."""
        fade = min(len(samples), self._period) // 2
        window, size = fades(len(samples), fade, fade), fast_length(len(samples))
        density = np.abs(fft.rfft((samples - np.average(samples, weights=window)) * window, size)) ** 2
        if weights is not None:
            density *= np.interp(fft.rfftfreq(size), np.linspace(0, 0.5, len(weights)), weights)
        return third_octave_power(density / np.sum(window**2), size, self._rate, self._centres_hz)

    def stretched(self, lags: Real) -> Real:
        """For a stretch from which the sweep was divided out."""
        return self.plain(lags, self._sweep_power)


def _after_the_decay(bands: _Bands, parts: tuple[Real, Real], carrier: Real, noisy: Real) -> Real:
    """The power of the groove and of its predicted reverberation, from where that no longer matters in each band."""
    both = np.array([[bands.stretched(part[int(skip * len(part)) :]) for part in parts] for skip in _SKIPS])
    both[:, 1] = (both[:, 1] - noisy).clip(0)
    clear = (both[:, 1] < both[:, 0] / 10) | (both[:, 1] < 1e-4 * _HARMLESS * carrier)
    best = np.where(clear.any(axis=0), clear.argmax(axis=0), both[:, 1].argmin(axis=0))
    values: Real = np.take_along_axis(both, best[None, None], axis=0)[0]
    return values


def _by_mls(lags: Real, played: Real, groove: Groove, band_hz: tuple[float, float], rate: int) -> Real:
    """The steady periods on both sides, averaged and divided by the carrier's. The outermost are left out."""
    period, count = groove.period, groove.periods
    steady = [*range(2, count), *range(count + 2, 2 * count)]
    heard, sent = (fft.rfft(np.mean([part[n * period :][:period] for n in steady], axis=0)) for part in (lags, played))
    frequencies_hz, power = fft.rfftfreq(period, 1 / rate), np.abs(sent) ** 2
    inside = (frequencies_hz >= band_hz[0]) & (frequencies_hz <= band_hz[1])
    return fft.irfft(heard * sent.conj() / np.where(inside, power, power.max()).clip(1e-300), period)


_SILENT_PERIODS = 4
_FADE_S = 0.01


class SilenceSweep(Exponential):
    """Farina's all-inclusive signal: the Silence Sweep, silence, and an exponential sweep of the same RMS.

    An MLS with one silent period is convolved with the sweep. That gives pink noise with a groove, about an octave
    wide, that rises as the sweep does. The same inverse filter makes it one silent period again.
    """

    kind = "silence-sweep"
    explanation = (
        "Silence Sweep (Farina): noise with an empty band that glides upwards, then silence, then a sweep. What the "
        "device puts into the empty band is its distortion under a dense signal, rattles included, and its noise."
    )

    duration_s: Seconds = Field(default=27.3, gt=0, description="Of the sweep. The whole takes about 4.5 times that.")
    order: int | None = Field(
        default=None,
        ge=LOWEST_ORDER,
        le=HIGHEST_ORDER,
        description="The groove lasts 2^order - 1 samples; by default about an octave of the sweep.",
    )
    carrier_periods: int = Field(default=10, ge=3, le=1000, description="Whole MLS periods on each side of the groove.")

    def tone_level_db(self, stimulus: Signal) -> float:
        return power_db(self._amplitude(stimulus.samples[0, self._margin + self._prelude :][: self._sweep_length]) ** 2)

    @property
    def _groove(self) -> Groove:
        order = self.order or round(math.log2(self._octave + 1))
        if not LOWEST_ORDER <= order <= HIGHEST_ORDER:
            raise InputError(f"duration is {self.duration_s:g} s, which suits no MLS order. Lengthen it, or give order")
        period = (1 << order) - 1
        silence = max(_SILENT_PERIODS * period, 2 * self._gap)
        return Groove(period, self.carrier_periods, self._sweep_length, silence)

    @property
    def _prelude(self) -> int:
        return self._groove.sounding + self._groove.silence

    def _waveform(self) -> Real:
        groove, sweep = self._groove, self._unit_sweep()
        noise = convolve(groove.carrier(sequence_of(groove.period.bit_length())), sweep)[len(sweep) :][
            : groove.sounding
        ]
        fade = min(round(_FADE_S * self.rate), groove.period // 4)
        noise *= fades(len(noise), fade, fade) * math.sqrt(0.5 / np.mean(noise**2))
        return np.concatenate([noise, np.zeros(groove.silence), super()._waveform()])

    def _estimate(self, capture: Capture) -> Estimate:
        estimate, groove = super()._estimate(capture), self._groove
        if estimate.band_hz is None:
            return estimate
        sweep = capture.played.samples[0, self._prelude :][: self._sweep_length]
        curves, by_mls, findings = read_groove(
            capture, groove, estimate, lambda size: self._inverse(sweep, size), sweep
        )
        return replace(estimate, curves=curves, mls_response=by_mls, findings=(*estimate.findings, *findings))
