"""The table of harmonics that an exponential sweep gives, with the floor beneath each order.

`add_harmonics` runs after the linear response has been estimated. In each channel it separates the orders
(`separation.py`), and adds up what else lies in their windows (`floor.py`). A value is reported only where it stands
above that floor, and where neither the sweep's start nor a decay that outlasts the window has corrupted it.

The table has a complex gain for each order, or harmonic number, at each excitation frequency f. Order n comes out at
n f, its output frequency. L is the time in which the sweep's frequency rises by a factor of e. The windows that part
the orders blur any edge in the spectrum over a smear width, `SMEAR_WIDTH` / L Hz of excitation frequency.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from ...core import Capture, Finding
from ...core.arrays import Band, Complex, Real, excerpt, power_db
from ...core.fourier import frequency_response
from ..deconvolution.aperiodic import ONSET_TOLERANCE
from ..dsp.bands import octave_grid
from ..dsp.noise import NUMERICAL_FLOOR, fill_notches
from ..estimate import DETECTION_RATIO, Estimate, Harmonics, active_channels
from .aliasing import AliasFrames
from .early_arrivals import EarlyArrival, early_arrival_findings, find_early_arrivals
from .floor import DeconvolvedNoise, EdgeFades, LinearDecay
from .separation import SMEAR_WIDTH, HarmonicSeparator, SweepRecording, harmonic_window
from .sweep_model import SweepModel, SweepTrain

_PER_OCTAVE = 24  # frequencies of the table in each octave
_MIN_DETECTIONS = 6  # frequencies above the floor, a quarter octave, that an order needs to enter a nonlinear model
_RIPPLE_MARGIN = 1.2  # the table starts this factor above the valid band's edge, where the fundamental ripples
_CUT_MARGIN = 1.25  # the table begins a third of an octave above the frequency at which a late recording begins
_CUT_SMEARS = 4  # smear widths added to that margin, so that the cut's transient is negligible (set by experiment)
_MAX_START_LEAKAGE = 0.001  # of an order's amplitude, which is an error of 0.01 dB or 0.06 degrees
_HARMLESS_LEAKAGE = 0.001  # of the noise's power: leakage 30 dB under the noise changes nothing
_MIN_WARNING_GAIN = 1e-3  # re the largest linear gain; orders under 0.1 %, which may be artefacts, give no warning
_MIN_WARNING_SHARE = 0.1  # of the harmonics' power: a weaker order moves the THD by under 0.5 dB, and gives none either
_LATE_NOTE = 0.1  # a note is given if more of an order's energy lies beyond its window: it reads 0.5 dB low
_LATE_WARNING = 0.2  # and a warning from this share, at which it reads 1 dB low
_LATE_LIMIT = 0.3  # an order with this share of its energy beyond its window reads 1.5 dB low, and is left out
_LINEAR_SHARE = 0.25  # of an order's power: if the linear response holds as much in that window, it is no harmonic
_MAX_CORRUPTED_SHARE = 0.1  # the share of the harmonics' power that a THD may leave out, which costs 0.5 dB


def add_harmonics(
    estimate: Estimate, capture: Capture, train: SweepTrain, orders: int, *, divide: bool = False
) -> Estimate:
    """Measure the harmonics in a recorded exponential sweep, and add them to its estimate.

    Parameters
    ----------
    estimate : Estimate
        The linear response from the same capture.
    capture : Capture
        The recording, with a stimulus whose time axis is that of `train`.
    train : SweepTrain
        The sweep and its repeats.
    orders : int
        The highest harmonic. With 1 the estimate is returned as it is.
    divide : bool
        Whether to divide by the sweep's spectrum instead of using its analytic inverse.

    Returns
    -------
    Estimate
        With `harmonics`, and the finding `time_aliasing` if a decay outlasts the time between two orders, or
        `multiple_responses` if a second arrival lies among them. If the sweep is too short to give any frequency, it
        has a note instead.
    """
    if orders < 2 or estimate.band_hz is None:
        return estimate
    sweep = train.sweep
    channels = active_channels(estimate)
    recording_of_channel = partial(SweepRecording, capture, train, estimate)  # not kept, to save memory
    frequencies_hz = _excitation_frequencies(sweep, estimate.band_hz, map(recording_of_channel, channels))
    if not len(frequencies_hz):
        return replace(estimate, notes=(*estimate.notes, "The sweep is too short to tell its harmonics apart."))
    played = excerpt(capture.played.samples[0], sweep.start, sweep.start + sweep.length)
    reader = _HarmonicReader(sweep, played, orders, frequencies_hz, divide)
    values = np.zeros((estimate.response.channels, orders, len(frequencies_hz)), dtype=np.complex128)
    floor = np.full(values.shape, np.inf)
    alias_frames = AliasFrames(sweep, frequencies_hz, estimate.response.channels)
    findings = []
    arrivals = []
    is_slightly_late = False
    for channel in channels:
        recording = recording_of_channel(channel)
        alias_frames.add(channel, recording)
        values[channel], floor[channel], late_shares, early = reader.read(recording, estimate.band_hz)
        arrivals += early_arrival_findings(early, channel)
        findings += [_overlap(sweep, channel, n, share) for n, share in late_shares.items() if share > _LATE_WARNING]
        is_slightly_late |= any(share > _LATE_NOTE for share in late_shares.values())
    harmonics = Harmonics.above(frequencies_hz, values, floor, level_db=power_db(sweep.amplitude**2))
    if is_slightly_late and not findings:
        note = "The decay outlasts the time between two harmonics, which read up to 1 dB low. A longer sweep avoids it."
        estimate = replace(estimate, notes=(*estimate.notes, note))
    findings = [*estimate.findings, *arrivals[:1], *findings[:1]]
    return replace(estimate, harmonics=harmonics, findings=tuple(findings), _aliasing=alias_frames.curves)


def detected_orders(harmonics: Harmonics) -> list[list[int]]:
    """Return, for each channel, the orders from 2 up that exceed their floor at enough frequencies to be modelled."""
    counts = harmonics.values.count(axis=-1)
    return [[order for order, count in enumerate(row[1:], 2) if count >= _MIN_DETECTIONS] for row in counts]


def _excitation_frequencies(sweep: SweepModel, band_hz: Band, recordings: Iterable[SweepRecording]) -> Real:
    """Return the table's frequencies, which keep away from the sweep's ends and from any cut in its recording.

    Each such edge is blurred over a smear width. If the recording ends early, the table stops an octave below the
    frequency that was then playing.
    """
    smear_hz = SMEAR_WIDTH / sweep.time_constant_s
    low_hz = max(sweep.steady_band_hz[0] + smear_hz / 3, smear_hz, _RIPPLE_MARGIN * band_hz[0])
    high_hz = min(sweep.highest_unfaded_hz - smear_hz / 2, band_hz[1])
    for recording in recordings:
        if recording.recorded_start > ONSET_TOLERANCE:
            cut_hz = sweep.frequency_hz(recording.recorded_start / sweep.rate)
            low_hz = max(low_hz, _CUT_MARGIN * cut_hz + _CUT_SMEARS * smear_hz)
        if recording.recorded_stop < sweep.length - ONSET_TOLERANCE:
            high_hz = min(high_hz, sweep.frequency_hz(recording.recorded_stop / sweep.rate) / 2 - smear_hz)
    return octave_grid(low_hz, high_hz, _PER_OCTAVE)


class _HarmonicReader:
    """Reads the harmonics of one sweep in one channel after another, with inverse filters that are made once."""

    def __init__(self, sweep: SweepModel, played: Real, orders: int, frequencies_hz: Real, divide: bool) -> None:
        self._sweep = sweep
        self._frequencies_hz = frequencies_hz
        self._output_hz = {order: order * frequencies_hz for order in range(2, orders + 1)}
        self._separator = HarmonicSeparator(sweep, orders + 1, played if divide else None)  # one more, for its decay
        self._fades = EdgeFades(sweep, played, self._separator, orders)

    def read(
        self, recording: SweepRecording, band_hz: Band
    ) -> tuple[Complex, Real, dict[int, float], list[EarlyArrival]]:
        """Return every order with its floor.

        The floor of order n is the sum of the powers of the noise, the leakage of the sweep's start, what an ideal
        loopback reads there (times the device's gain), and the part of order n + 1 that decays into the window. Linear
        sound in the window adds to it: a filter's ringing before its peak, or an early arrival.

        Returns
        -------
        values, floor : ndarray
            The complex gains, and the RMS of all else in their windows, which is infinite where an order was not
            measured. Both have the shape (orders, frequencies), and begin with the fundamental.
        late_shares : dict
            For each order that matters to the THD, the median share of its energy that comes too late for its window.
        early : list of EarlyArrival
            The linear arrivals among the harmonics.
        """
        noise = DeconvolvedNoise(recording, self._sweep)
        decay = LinearDecay(recording, self._sweep, noise, band_hz)
        responses, loopback = self._fades.separate(recording, decay)
        as_linear = recording.as_linear(self._sweep, len(responses.samples))
        early = find_early_arrivals(responses, recording, noise, len(self._output_hz) + 1)
        start_leakage = self._fades.start_leakage(recording, self._output_hz)
        values = np.tile(frequency_response(recording.linear, self._frequencies_hz), (len(self._output_hz) + 1, 1))
        peak_gain = np.abs(values[0]).max()
        floor = np.zeros(values.shape)
        floor[0] = np.sqrt(noise.power(np.ones(recording.linear.length), self._frequencies_hz))
        corrupted = np.zeros(values.shape, dtype=bool)
        truncated = np.zeros(values.shape, dtype=bool)
        strong_late = {}
        for order, hz in self._output_hz.items():
            gain = responses.spectrum(order, hz)
            power = np.abs(gain) ** 2
            late = decay.late_share(order, hz)
            in_band = hz < self._separator.highest_hz(order)
            noise_power = noise.power(harmonic_window(self._sweep, order)[1], hz) + (NUMERICAL_FLOOR * peak_gain) ** 2
            background = noise_power + start_leakage[order]
            background += fill_notches(np.abs(loopback.spectrum(order, hz))) ** 2 * decay.power_gain(hz)
            if self._sweep.advance_samples(order - 1) < recording.onset:
                linear = np.abs(as_linear.spectrum(order, hz)) ** 2
                background += np.where(linear > _LINEAR_SHARE * power, fill_notches(linear), 0)
            background += sum(arrival.power_in(order, hz, decay) for arrival in early)
            spill = fill_notches(np.abs(responses.spectrum(order + 1, hz))) ** 2 * decay.late_share(order + 1, hz)
            detected = in_band & (power > DETECTION_RATIO * background)
            strong = detected & (np.abs(gain) > _MIN_WARNING_GAIN * peak_gain)
            if strong.sum() >= _PER_OCTAVE / 2:
                strong_late[order] = (strong, float(np.median(late[strong])))
            tolerated = np.maximum(_HARMLESS_LEAKAGE * noise_power, _MAX_START_LEAKAGE**2 * power)
            corrupted[order - 1] = detected & (start_leakage[order] > tolerated)
            truncated[order - 1] = detected & (late >= _LATE_LIMIT)
            values[order - 1] = gain * np.exp(-2j * np.pi * hz * recording.onset_s)
            floor[order - 1] = np.where(in_band & (late < _LATE_LIMIT), np.sqrt(background + spill), np.inf)
        corrupted[1:] |= _thd_would_mislead(np.abs(values[1:]) ** 2, floor[1:], corrupted[1:], truncated[1:])
        powers = np.abs(values) ** 2
        late_shares = {
            order: share
            for order, (strong, share) in strong_late.items()
            if powers[order - 1, strong].sum() > _MIN_WARNING_SHARE * powers[1:, strong].sum()
        }
        return values, np.where(corrupted, np.inf, floor), late_shares, early


def _thd_would_mislead(power: Real, floor: Real, corrupted: np.ndarray, truncated: np.ndarray) -> np.ndarray:
    """Return the frequencies at which so much of the harmonics is left out that a THD of the others would mislead.

    The arguments have the shape (harmonics, frequencies). `corrupted` marks leakage from the sweep's start, and
    `truncated` an order that outlasts its window.
    """
    measured = power * (power > DETECTION_RATIO * floor**2)
    total = measured.sum(axis=0)
    much_is_corrupted = np.sum(measured * corrupted, axis=0) > _MAX_CORRUPTED_SHARE * total
    return np.asarray(much_is_corrupted | ((np.max(power * truncated, axis=0) > total) & (total > 0)))


def _overlap(sweep: SweepModel, channel: int, order: int, late_share: float) -> Finding:
    """Return the finding for an order whose decay runs into the next lower order."""
    spacing_ms = (sweep.advance_samples(order) - sweep.advance_samples(order - 1)) / sweep.rate * 1e3
    message = (
        f"the sweep is too short to keep the harmonics apart: in channel {channel + 1}, order {order} has "
        f"{spacing_ms:.0f} ms before order {order - 1} arrives, and {min(late_share, 1):.0%} of its energy comes too "
        "late. It reads low, or is left out. Use a longer sweep"
    )
    return Finding("time_aliasing", message)
