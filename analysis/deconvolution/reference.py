"""A response relative to another: to a reference channel's, or to a stored loopback's."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ...core import Capture, InputError, Signal
from ...core.arrays import Band
from ...core.fourier import fast_length, frequency_response
from ...core.signal import require_same_rate
from ..dsp.bands import smoothed_power
from ..estimate import Curves, Estimate, Harmonics, masked
from .inverse import regularised_inverse
from .windowing import Window, times_of, valid_band

_WEAKEST = 1e-3  # of the divisor's highest power: below that it carries too little to divide by


def with_reference_channel(capture: Capture) -> Capture:
    """The capture with its reference as the last channel of the recording."""
    recording, reference = capture.recording, capture.reference
    assert reference is not None
    if (reference.channels, reference.length, reference.start_s) != (1, recording.length, recording.start_s):
        raise InputError(f"the reference must be one channel beside the recording: it is {reference}, for {recording}")
    both = Signal(np.vstack([recording.samples, reference.samples]), recording.rate, recording.start_s)
    return replace(capture, recording=both, reference=None)


def against_last_channel(estimate: Estimate) -> Estimate:
    """The other channels' responses relative to the last."""
    response = estimate.response
    if response.channels in estimate.silent_channels:
        raise InputError(
            "the reference channel holds no answer to the stimulus. Check the loopback, or measure against the stimulus"
        )
    harmonics, curves, by_mls = estimate.harmonics, estimate.curves, estimate.mls_response
    own = replace(
        estimate,
        response=Signal(response.samples[:-1], response.rate, response.start_s),
        mls_response=by_mls and Signal(by_mls.samples[:-1], by_mls.rate, by_mls.start_s),
        harmonics=harmonics and replace(harmonics, values=harmonics.values[:-1], floor=harmonics.floor[:-1]),
        curves=curves and Curves(curves.frequencies_hz, {name: rows[:-1] for name, rows in curves.columns.items()}),
    )
    divisor = Signal(response.samples[-1], response.rate, response.start_s)
    return replace(divided(own, divisor, estimate.band_hz, drive=True), referenced=True)


def divided(estimate: Estimate, divisor: Signal, within_hz: Band | None, *, drive: bool) -> Estimate:
    """The estimate with `divisor` taken out of its path: from before the device if it is the `drive`, or after it."""
    response, rate = estimate.response, estimate.response.rate
    require_same_rate(response=response, loopback=divisor)
    if divisor.channels not in (1, response.channels):
        raise InputError(f"the loopback has {divisor.channels} channels, and must have 1 or {response.channels}")
    if estimate.band_hz is None or within_hz is None:
        return replace(estimate, band_hz=None, delay_s=None, onset_s=None, harmonics=None)
    band_hz = _carried(divisor, (max(estimate.band_hz[0], within_hz[0]), min(estimate.band_hz[1], within_hz[1])))
    peak = int(np.abs(divisor.samples[0]).argmax())
    shift_s = divisor.start_s + peak / rate
    lead = int(np.abs(response.samples).max(axis=0).argmax())
    fade = min(lead, response.length - lead) // 2

    def quotient(signal: Signal, start: int = 0) -> Signal:
        size = fast_length(2 * (signal.length + divisor.length))
        inverses = [regularised_inverse(row, size, (band_hz[0] / rate, band_hz[1] / rate)) for row in divisor.samples]
        lags = np.roll(fft.irfft(fft.rfft(signal.samples, size) * np.array(inverses), size), peak - start, axis=-1)
        length = response.length if start else signal.length
        cut = Window(0, length, min(fade, length // 16), min(fade, length // 16)).cut(lags)
        return Signal(cut, rate, signal.start_s - shift_s + start / rate)

    wire = quotient(divisor, peak - lead or -1)
    relative = quotient(response)
    delay_s, onset_s = times_of(relative, band_hz) if estimate.delay_s is not None else (None, None)
    return replace(
        estimate,
        response=relative,
        mls_response=estimate.mls_response and quotient(estimate.mls_response),
        band_hz=valid_band(wire.samples[0], round(wire.start_s * rate), rate, band_hz),
        delay_s=delay_s,
        onset_s=onset_s,
        tail_s=estimate.tail_s and (estimate.tail_s[0] - shift_s, estimate.tail_s[1] - shift_s),
        harmonics=estimate.harmonics and _harmonics_over(estimate.harmonics, divisor, band_hz, drive),
    )


def _carried(divisor: Signal, within_hz: Band) -> Band:
    """The part of a band in which the divisor is within 30 dB of its best."""
    if within_hz[0] >= within_hz[1]:
        raise InputError("the loopback and the measurement are valid in no common band")
    size, centres_hz = fast_length(divisor.length), np.geomspace(*within_hz, 2000)
    power = np.abs(fft.rfft(divisor.samples, size)) ** 2
    power = smoothed_power(fft.rfftfreq(size, 1 / divisor.rate), power, centres_hz, 96)
    strong = centres_hz[(power > _WEAKEST * power.max(axis=-1, keepdims=True)).all(axis=0)]
    if len(strong) < 2:
        raise InputError("the loopback is silent")
    return float(strong[0]), float(strong[-1])


def _harmonics_over(harmonics: Harmonics, divisor: Signal, band_hz: Band, drive: bool) -> Harmonics:
    """A reference's fundamental is the input, and sets the time of every order. A later filter acts on each."""
    frequencies_hz, orders = harmonics.frequencies_hz, np.arange(1, harmonics.values.shape[1] + 1)[:, None]
    outputs_hz = orders * frequencies_hz
    if drive:
        gains = frequency_response(divisor, frequencies_hz)[:, None]
        gains = np.abs(gains) * np.exp(1j * np.angle(gains) * orders)
    else:
        gains = frequency_response(divisor, outputs_hz)
    # The card's own filter would take from a harmonic that lies beyond its passband.
    passed = np.abs(frequency_response(divisor, outputs_hz)) > 0.9 * np.abs(gains)
    outside = (frequencies_hz < band_hz[0]) | (outputs_hz > band_hz[1]) | ~passed
    gains = np.where(outside, 1, gains)
    values, floor = (
        masked(part.filled(0) / by, np.ma.getmaskarray(part) | outside)
        for part, by in ((harmonics.values, gains), (harmonics.floor, np.abs(gains)))
    )
    return replace(harmonics, values=values, floor=floor)
