"""A near-field response below a gated one.

The quasi-anechoic response: the direct sound, up to the first reflection.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import InputError, Signal
from ...core.arrays import Band, Complex, Real, excerpt, ramp
from ...core.fourier import fast_length, frequency_response
from ...core.signal import require_same_rate
from ..deconvolution.windowing import arrival_in
from ..dsp.peaks import background
from .time_frequency import envelope

_FADE_OUT = 0.2  # of the gate
_SEARCH_S = 0.2
_TREBLE_HZ = 1000.0  # above it the direct sound is short, and a reflection stands apart
_MEMORY_S = 0.00025
_RISE = 2.0  # over the lowest that the envelope has fallen to
_WEAKEST = 10 ** (-30 / 20)  # of the direct sound. A weaker reflection ripples the response by under 0.3 dB.


@dataclass(frozen=True)
class Gated:
    """A response that ends `gate_s` after each channel's first arrival, which is at `onsets_s`."""

    response: Signal
    gate_s: float
    onsets_s: tuple[float | None, ...]

    @property
    def lowest_hz(self) -> float:
        """The lowest valid frequency, 1 / gate. The resolution is no finer than that anywhere."""
        return 1 / self.gate_s


def reflection_free_s(height_m: float, distance_m: float, *, speed_m_per_s: float = 343.0) -> float:
    """The time from the direct sound to the reflections, half way up a room: (sqrt(h^2 + d^2) - d) / c."""
    if not (height_m > 0 and distance_m >= 0 and speed_m_per_s > 0):
        raise InputError("the height and the speed must be above 0, and the distance cannot be below it")
    return (math.hypot(height_m, distance_m) - distance_m) / speed_m_per_s


def gate(
    response: Signal, gate_s: float | None = None, *, before_s: float | None = None, band_hz: Band | None = None
) -> Gated:
    """Keep from `before_s` ahead of each channel's first arrival to `gate_s` after it.

    By default the gate ends at the earliest reflection in any channel, and opens as long ahead. The first half of the
    part ahead and the last fifth of the gate are raised cosines. `band_hz` is where the response is valid.
    """
    rate, band_hz = response.rate, band_hz or (0.0, response.rate / 2)
    arrivals = [arrival_in(response, channel, band_hz) for channel in range(response.channels)]
    onsets = {channel: arrival.onset for channel, arrival in enumerate(arrivals) if arrival.present}
    if not onsets:
        raise InputError("the response has no arrival to gate")
    if gate_s is None:
        found = (_first_reflection(response.samples[channel], at, rate, band_hz) for channel, at in onsets.items())
        if not (gate_s := min(filter(None, found), default=0) / rate):
            raise InputError(
                f"no reflection stands out within {_SEARCH_S:g} s of the direct sound. Give the gate's length"
            )
    before_s = gate_s if before_s is None else before_s
    if not (gate_s * rate >= 4 and before_s >= 0 and math.isfinite(gate_s + before_s)):
        raise InputError(f"the gate is {gate_s:g} s. It needs 4 samples or more, and cannot open after the arrival")
    if (left_s := (response.length - max(onsets.values())) / rate) < gate_s:
        raise InputError(
            f"the gate is {gate_s:g} s, and the response ends {left_s:.3g} s after its arrival. Gates are in seconds"
        )
    first = max(min(onsets.values()) - math.ceil(before_s * rate), 0)
    samples = excerpt(response.samples, first, max(onsets.values()) + math.ceil(gate_s * rate))
    for channel, row in enumerate(samples):
        times_s = (first + np.arange(len(row)) - onsets.get(channel, math.inf)) / rate
        opening = ramp(2 + 2 * times_s / before_s) if before_s else times_s >= 0
        row *= opening * ramp((1 - times_s / gate_s) / _FADE_OUT)
    onsets_s = (response.start_s + onsets[n] / rate if n in onsets else None for n in range(response.channels))
    return Gated(Signal(samples, rate, response.start_s + first / rate), gate_s, tuple(onsets_s))


def _first_reflection(samples: Real, onset: int, rate: int, band_hz: Band) -> int | None:
    """How long after the onset the treble's envelope begins its first clear rise."""
    low_hz = max(min(_TREBLE_HZ, band_hz[1] / 8), band_hz[0])
    memory, lead = math.ceil(rate * _MEMORY_S * _TREBLE_HZ / low_hz), round(_SEARCH_S * rate)
    level = envelope(excerpt(samples, onset - lead, onset + 2 * lead), (low_hz / rate, band_hz[1] / rate))
    noise, level = background(level[max(lead - onset, 0) : lead * 3 // 4]), level[lead : 2 * lead]
    if len(level) <= 4 * memory:
        return None
    # A driver's resonances beat, so the envelope counts as low only where it stays low for a while.
    direct = int(level[: 2 * memory].argmax())
    held = np.lib.stride_tricks.sliding_window_view(level[direct:], memory).max(axis=-1)
    lowest, now = np.minimum.accumulate(held)[:-1], level[direct + memory :]
    rises = np.flatnonzero((now > _RISE * lowest) & (now > max(_WEAKEST * level[direct], 3 * noise)))
    if not len(rises):
        return None
    at = int(rises[0]) + direct + memory
    top = at + int(level[at : at + memory].argmax())
    # It begins where it is 20 dB below its own top, as the direct sound does, or where the envelope turns.
    while at > memory and 0.1 * level[top] < level[at - 1] < level[at]:
        at -= 1
    return at


_HALF = 2**0.5  # the crossfade and the match span an octave


def splice(gated: Gated, near: Signal, *, at_hz: float | None = None) -> Signal:
    """The gated response above `at_hz`, and `near` below, with the level and delay that match them around it.

    By default `at_hz` is twice the gate's lowest valid frequency. `near` holds only while the driver is small against
    the wavelength. The baffle's diffraction and a port are not in it.
    """
    far, rate = gated.response, gated.response.rate
    require_same_rate(response=far, **{"near-field response": near})
    if near.channels not in (1, far.channels):
        raise InputError(f"the near-field response has {near.channels} channels, and must have 1 or {far.channels}")
    at_hz = 2 * gated.lowest_hz if at_hz is None else at_hz
    if not gated.lowest_hz <= at_hz <= rate / 4:
        raise InputError(
            f"the splice at {at_hz:g} Hz must lie from the gate's {gated.lowest_hz:.4g} to {rate / 4:g} Hz"
        )
    overlap_hz = np.geomspace(max(at_hz / _HALF, gated.lowest_hz), at_hz * _HALF, 64)
    peaks = np.broadcast_to(np.abs(near.samples).argmax(axis=-1), far.channels)
    lead = int(peaks.max()) + round(4 * rate / at_hz)
    size, start_s = fast_length(lead + near.length + 2 * far.length), far.start_s - lead / rate
    f = fft.rfftfreq(size, 1 / rate)
    share = ramp(np.log(f.clip(1e-9) / overlap_hz[0]) / np.log(overlap_hz[-1] / overlap_hz[0]))
    spectra = share * fft.rfft(np.pad(far.samples, ((0, 0), (lead, 0))), size)
    for channel, onset_s in enumerate(gated.onsets_s):
        if onset_s is not None:
            low = Signal(near.samples[channel % near.channels], rate, onset_s - peaks[channel] / rate)
            gain, delay_s = _match(frequency_response(far, overlap_hz)[channel], low, overlap_hz)
            turn = np.exp(-2j * np.pi * f * (low.start_s + delay_s - start_s))
            spectra[channel] += (1 - share) * gain * fft.rfft(low.samples[0], size) * turn
    return Signal(fft.irfft(spectra, size), rate, start_s)


def _match(far: Complex, near: Signal, frequencies_hz: Real) -> tuple[float, float]:
    """The gain and the delay that bring `near` nearest to `far`. Polarity is kept."""
    own = frequency_response(near, frequencies_hz)[0]
    if not own.all():
        raise InputError("the near-field response is silent at the splice")
    ratio = far / own
    delays_s = np.linspace(-2, 2, 4001) / frequencies_hz.mean()
    fit = (np.exp(2j * np.pi * np.outer(delays_s, frequencies_hz)) @ np.exp(1j * np.angle(ratio))).real
    return float(np.exp(np.mean(np.log(np.abs(ratio))))), float(delays_s[fit.argmax()])
