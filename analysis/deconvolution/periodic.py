"""The estimator for periodic stimuli, such as MLS and multisines.

Correlation with a maximum-length sequence, by the fast Hadamard transform.

Every bit of the sequence is a sum, modulo 2, of bits of the generator's state at any other time. So with the samples
ordered by that state, and the lags by that sum, the matrix of the correlation is Hadamard's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import fft

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Real, excerpt, power_db
from ...core.fourier import fast_length
from ..dsp.delay import measure_drift
from ..dsp.peaks import background, first_of_run, separate_responses
from ..estimate import Estimate
from .inverse import linear_lags
from .windowing import Arrival, Window, assemble_whole, extra_responses, find_arrival, valid_band

_FACTOR_BITS = 6  # a matrix product of this size is faster than as many butterflies


class Correlator:
    """The circular correlation with one period of an MLS, scaled so that it undoes the MLS, apart from DC."""

    def __init__(self, sequence: Real) -> None:
        length, bits = len(sequence), (sequence < 0).astype(np.int32)
        self._order, self._scale = length.bit_length(), 1 / (float(np.abs(sequence).mean()) * (length + 1))
        if bits.sum() < length / 2:  # an inverted one: the generator's ones outnumber its zeros
            bits, self._scale = 1 - bits, -self._scale
        twice = np.tile(bits, 2)
        self._states = np.zeros(length, dtype=np.int32)
        for place in range(self._order):
            self._states |= twice[place : place + length] << place
        times = np.empty(length + 1, dtype=np.int32)
        times[self._states] = np.arange(length)
        self._lags = np.zeros(length, dtype=np.int32)
        for place in range(self._order):
            self._lags |= twice[times[1 << place] + length : times[1 << place] : -1] << place

    def __call__(self, period: Real) -> Real:
        from scipy import linalg

        values = np.zeros((len(period), 1 << self._order))
        values[:, self._states] = period
        for done in range(0, self._order, _FACTOR_BITS):
            size = 1 << min(_FACTOR_BITS, self._order - done)
            values = linalg.hadamard(size, dtype=np.float64) @ values.reshape(len(period), -1, size).transpose(0, 2, 1)
        response: Real = values.reshape(len(period), -1)[:, self._lags] * self._scale
        return response


@dataclass(frozen=True)
class Cycles:
    """One or more realisations in a row. Each is played for a lead-in period, and then `repeats` more."""

    realisations: Real  # (count, period)
    repeats: int
    band_hz: Band
    start: int = 0  # the sample of the stimulus at which the first begins
    unfinished: bool = False  # whether a part of one more period follows
    alternating: bool = False  # whether it is an MLS with every other sample inverted, and so every other period
    hadamard: bool = False  # whether it is an MLS, to be undone by that transform

    @property
    def period(self) -> int:
        """In samples."""
        return int(self.realisations.shape[-1])

    @property
    def signs(self) -> Real | float:
        """What turns a period of an alternating sequence into its MLS, and back."""
        return np.resize([1.0, -1.0], self.period) if self.alternating else 1.0

    def polarity(self, index: Any) -> Any:
        """The sign of the period with this number."""
        return 1 - 2 * (index % 2 * self.alternating)

    def waveform(self, gap: int) -> Real:
        """All periods, and then silence."""
        periods = self.realisations[:, None] * self.polarity(np.arange(self.repeats + 1))[:, None]
        return np.pad(periods.ravel(), (0, gap))


class _Inverse:
    """Circular deconvolution by each realisation, on the bins that all of them excite."""

    def __init__(self, cycles: Cycles) -> None:
        self._signs, self._period, plain = cycles.signs, cycles.period, cycles.realisations * cycles.signs
        self._correlator = Correlator(plain[0]) if cycles.hadamard else None
        self.excited = np.ones(1, dtype=bool)
        if not self._correlator:
            spectra = fft.rfft(plain)
            power = np.abs(spectra) ** 2
            self.excited = (power > 1e-7 * power.max()).all(axis=0)
            self._inverses = np.where(self.excited, spectra.conj() / np.where(self.excited, power, 1), 0)

    def __call__(self, period: Real, index: int) -> Real:
        if self._correlator:
            return self._correlator(period * self._signs) * self._signs
        return fft.irfft(fft.rfft(period * self._signs) * self._inverses[index], self._period) * self._signs


def estimate_periodic(capture: Capture, cycles: Cycles) -> Estimate:
    """Find the steady periods, average them, and divide by the stimulus on the bins that it excites.

    Repeats of one realisation are averaged in time, and realisations in frequency (Mateljan's equations 8 and 7).
    """
    recording, rate, period = capture.recording.samples, capture.recording.rate, cycles.period
    inverse = _Inverse(cycles)
    lead, cycle = period // 8, rate / cycles.band_hz[1]
    guide, peak, others = _locate(recording, cycles)

    # The period that is cut must begin before the first arrival in any channel, which a first pass finds.
    start = peak - period // 4
    response, _ = _average(recording, cycles, inverse, start)
    arrivals = [find_arrival(channel, 0, period, lead, cycle) for channel in response]
    start += min((arrival.onset for arrival in arrivals if arrival.present), default=period // 4) - lead
    response, used = _average(recording, cycles, inverse, start)
    arrivals = [find_arrival(channel, 0, period, lead, cycle) for channel in response]

    band_hz: Band | None
    if inverse.excited.all():
        # An MLS has almost no DC, so dividing there would multiply any offset by the period. Nothing has arrived yet
        # in the lead, and that fixes DC instead.
        weights = np.hanning(lead * 3 // 4 + 2)[1:-1]
        early = (response * cycles.signs)[:, : len(weights)]
        response -= np.average(early, axis=-1, weights=weights, keepdims=True) * cycles.signs
        arrivals = [find_arrival(channel, 0, period, lead, cycle) for channel in response]
        window, band_hz = Window(0, period), cycles.band_hz
    else:
        window = Window(0, period, lead * 7 // 8, lead // 2)  # the band's edges ring all the way round
        offset = arrivals[guide].peak if arrivals[guide].present else lead
        wire = window.cut(np.roll(fft.irfft(inverse.excited * 1.0, period), offset))
        band_hz = valid_band(wire, -offset, rate, cycles.band_hz)

    findings = extra_responses(others, peak, rate) + still_decaying(response, arrivals, rate, "period")
    if used < (expected := cycles.repeats * len(cycles.realisations)):
        message = f"only {used} of {expected} periods were recorded whole, and averaged. Record for longer"
        findings.append(Finding("truncated", message))
    drift_ppm, drifting = _drift(recording[guide], cycles, start)
    findings += drifting
    return assemble_whole(
        capture,
        response,
        window,
        arrivals,
        start=start,
        lead=lead,
        band_hz=band_hz,
        drift_ppm=drift_ppm,
        findings=findings,
    )


def _locate(recording: Real, cycles: Cycles) -> tuple[int, int, list[int]]:
    """The strongest channel, its delay in whole samples, which may be many periods, and any other responses in it."""
    single = len(cycles.realisations) == 1
    template = cycles.realisations[0] if single else cycles.waveform(0)
    size = fast_length(recording.shape[-1] + len(template))
    # Pink stimuli correlate broadly, and rumble would win. The weight makes both nearer to white.
    weight = np.sqrt(fft.rfftfreq(size))
    lags = linear_lags(recording, fft.rfft(template, size).conj() * weight, len(template))
    guide = int(np.abs(lags).max(axis=-1).argmax())
    if not lags.any():
        return guide, 0, []
    period, zero = cycles.period, len(template) + cycles.start
    copies = cycles.repeats + 1 + cycles.unfinished if single else 1
    upright = lags[guide] * cycles.polarity(np.arange(lags.shape[-1]) // period) if cycles.alternating else lags[guide]
    first, span = first_of_run(upright, period, copies), copies * len(template)
    found = separate_responses(lags[guide], span - period // 10, period // 8)
    return guide, first - zero, [at - zero for at in found if not -1.5 * period < at - first < span - period / 2]


def _average(recording: Real, cycles: Cycles, inverse: _Inverse, start: int) -> tuple[Real, int]:
    """One period of the response from time `start`, and the number of recorded periods behind it."""
    period, total, used = cycles.period, np.zeros((len(recording), cycles.period)), 0
    for index in range(len(cycles.realisations)):
        lead_in = cycles.start + start + index * (cycles.repeats + 1) * period
        whole = [n for n in range(1, cycles.repeats + 1) if 0 <= lead_in + n * period <= recording.shape[-1] - period]
        if cycles.alternating and len(whole) % 2:  # only pairs cancel the even orders
            whole.pop()
        if whole:
            periods = recording[:, lead_in + whole[0] * period :][:, : len(whole) * period]
            total += inverse(cycles.polarity(np.array(whole)) @ periods.reshape(len(recording), -1, period), index)
            used += len(whole)
    if not used:
        return _without_a_whole_period(recording, cycles, inverse, start)
    return total / used, used


def _without_a_whole_period(recording: Real, cycles: Cycles, inverse: _Inverse, start: int) -> tuple[Real, int]:
    """Noise alone puts the supposed response anywhere. That is a finding; a real response that is cut is an error."""
    period = cycles.period
    begin = int(np.clip(cycles.start + start + period, 0, max(recording.shape[-1] - period, 0)))
    shift = begin - cycles.start - start
    response = np.roll(inverse(excerpt(recording, begin, begin + period), 0), shift, -1)
    if recording.shape[-1] < period or any(find_arrival(row, 0, period, period // 8, 2).present for row in response):
        raise InputError(
            f"the recording does not hold one whole period ({period * (1 + cycles.alternating)} samples) after the "
            "lead-in period. Record until the stimulus has ended"
        )
    return response, 0


def _drift(samples: Real, cycles: Cycles, start: int) -> tuple[float | None, tuple[Finding, ...]]:
    """Compare the end of the lead-in, which is steady by then, with the same part of the last recorded period."""
    period = cycles.period
    begin, length = cycles.start + start + period * 3 // 4, period // 4
    later = min(cycles.repeats, (len(samples) - begin - length) // period)
    if begin < 0 or later < 1:
        return None, ()
    taper = np.hanning(length)
    one, other = (samples[at : at + length] * taper for at in (begin, begin + later * period))
    return measure_drift(
        one, other * cycles.polarity(later), later * period, len(cycles.realisations) * (cycles.repeats + 1) * period
    )


def still_decaying(response: Real, arrivals: list[Arrival], rate: int, what: str) -> list[Finding]:
    """A finding for a response that still decays at its end. `what` is the length that is too short."""
    for number, (channel, arrival) in enumerate(zip(response, arrivals, strict=True), 1):
        quarters = np.resize(channel, (4, len(channel) // 4))[1:]
        quarters -= quarters.mean(axis=-1, keepdims=True)
        second, third, last = quarters.var(axis=-1)
        # Noise may lift the last above what the decay leaves there.
        share = min(last, third**2 / (second + 1e-300)) / channel.var() if arrival.present else 0
        if share > 1e-4 and _falls(quarters):
            message = (
                f"channel {number} still decays at the end of the {what} of {len(channel) / rate:.3g} s, only "
                f"{-power_db(share):.0f} dB below its mean power, and the rest spoils it. Use a longer {what}"
            )
            return [Finding("time_aliasing", message)]
    return []


def _falls(stretches: Real) -> bool:
    """Whether each stretch is quieter than the one before, by more than chance and not through a few spikes.

    Rumble lies in few bins, so its level scatters more than that of hiss.
    """
    power = np.abs(fft.rfft(stretches[-1])) ** 2
    bins = power.sum() ** 2 / np.sum(power**2)
    levels = np.array([background(stretch) ** 2 for stretch in stretches])
    # A hall's early decay is sparse, which a median misses. Without its highest hundredth, a mean sees it.
    sparse = np.sort(stretches**2, axis=-1)[:, : stretches.shape[-1] * 99 // 100].mean(axis=-1)
    chance = 1.3 + 5 / np.sqrt(bins)
    return bool(np.all(levels[:-1] > levels[1:] * chance) or np.all(sparse[:-1] > sparse[1:] * (chance + 1)))
