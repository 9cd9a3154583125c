"""The quasi-anechoic response of a loudspeaker that was measured in a room.

`gate` keeps the direct sound and cuts the impulse response off before the first reflection. A gate of T seconds
resolves nothing below 1 / T, which in an ordinary room is about 200 Hz. So `splice` supplies the bass from a near-field
measurement, in which the room hardly shows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Band, Complex, Real, excerpt, ramp
from ...core.fourier import fast_length, frequency_response
from ...core.signal import require_same_rate
from ..dsp.peaks import channel_arrival, robust_rms
from .time_frequency import FADE_OUT, energy_time_curve

MIN_GATE_SAMPLES = 4  # a shorter gate has no room for its fade
SEARCH_S = 0.2  # how long after the direct sound a reflection is sought: 69 m of extra path
TREBLE_HZ = 1000.0  # above it the direct sound is short, and a reflection stands apart
RISE_RATIO = 2.0  # a reflection must lift the envelope 6 dB above its lowest level since the direct sound
WEAKEST_REFLECTION = 10 ** (-30 / 20)  # re the direct sound. A weaker one ripples the response by under 0.3 dB.
NOISE_RATIO = 3.0  # a reflection must exceed so many times the envelope's `robust_rms`, as noise does once in 1e6
ONSET_RATIO = 0.1  # a reflection begins 20 dB below its peak, as the direct sound does


@dataclass(frozen=True)
class Gated:
    """A time-gated impulse response.

    Attributes
    ----------
    response : Signal
        The windowed response, on the original time axis.
    gate_s : float
        The time from each channel's first arrival to the end of its window.
    onsets_s : tuple of float or None
        The time of each channel's first arrival. A channel with none has None, and is silenced.
    """

    response: Signal
    gate_s: float
    onsets_s: tuple[float | None, ...]

    @property
    def lowest_hz(self) -> float:
        """The lowest valid frequency, 1 / gate_s. It is also the frequency resolution throughout the band."""
        return 1 / self.gate_s


def reflection_free_s(height_m: float, distance_m: float, *, speed_m_per_s: float = 343.0) -> float:
    """Return the time from the direct sound to the reflections from the floor and the ceiling.

    With the loudspeaker and the microphone half way up the room, that is (sqrt(h^2 + d^2) - d) / c.

    Parameters
    ----------
    height_m : float
        The room's height h.
    distance_m : float
        The distance d from the loudspeaker to the microphone.
    speed_m_per_s : float
        The speed of sound c.

    Returns
    -------
    float
        The longest gate that excludes those reflections, in seconds.

    Raises
    ------
    InputError
        If the height or the speed is not positive, or the distance is negative.
    """
    if not (height_m > 0 and distance_m >= 0 and speed_m_per_s > 0):
        raise InputError("the height and the speed must be above 0, and the distance cannot be below it")
    return (math.hypot(height_m, distance_m) - distance_m) / speed_m_per_s


@checks_signals
def gate(
    response: Signal, gate_s: float | None = None, *, before_s: float | None = None, band_hz: Band | None = None
) -> Gated:
    """Window an impulse response around each channel's first arrival, to remove the room's reflections.

    The window is 1 between two raised cosines, which take the first half of `before_s` and the last fifth of `gate_s`.

    Parameters
    ----------
    response : Signal
        The impulse response.
    gate_s : float, optional
        How long after the arrival the window closes. By default it closes at the earliest reflection in any channel.
    before_s : float, optional
        How long before the arrival the window opens. By default this equals `gate_s`.
    band_hz : (float, float), optional
        Where the response is valid, which guides the search for arrivals. By default it is valid everywhere.

    Returns
    -------
    Gated
        The windowed response, the gate's length and the arrival times.

    Raises
    ------
    InputError
        If there is no arrival, no reflection is found for the default, or the gate is too short or too long.
    """
    rate = response.rate
    band_hz = band_hz or (0.0, rate / 2)
    arrivals = [channel_arrival(response, channel, band_hz) for channel in range(response.channels)]
    onsets = {channel: arrival.onset for channel, arrival in enumerate(arrivals) if arrival.present}
    if not onsets:
        raise InputError("the response has no arrival to gate")
    gate_s = _automatic_gate_s(response, onsets, band_hz) if gate_s is None else gate_s
    before_s = gate_s if before_s is None else before_s
    if not (gate_s * rate >= MIN_GATE_SAMPLES and before_s >= 0 and math.isfinite(gate_s + before_s)):
        raise InputError(f"the gate is {gate_s:g} s. It needs 4 samples or more, and cannot open after the arrival")
    if (remaining_s := (response.length - max(onsets.values())) / rate) < gate_s:
        too_long = f"the gate is {gate_s:g} s, and the response ends {remaining_s:.3g} s after its arrival"
        raise InputError(f"{too_long}. Gates are in seconds")
    start = max(min(onsets.values()) - math.ceil(before_s * rate), 0)
    samples = excerpt(response.samples, start, max(onsets.values()) + math.ceil(gate_s * rate))
    for channel, row in enumerate(samples):
        times_s = (start + np.arange(len(row)) - onsets.get(channel, math.inf)) / rate
        fade_in = ramp(2 + 2 * times_s / before_s) if before_s else times_s >= 0
        row *= fade_in * ramp((1 - times_s / gate_s) / FADE_OUT)
    onsets_s = (response.start_s + onsets[n] / rate if n in onsets else None for n in range(response.channels))
    return Gated(Signal(samples, rate, response.start_s + start / rate), gate_s, tuple(onsets_s))


def _automatic_gate_s(response: Signal, onsets: Mapping[int, int], band_hz: Band) -> float:
    """Return the shortest time from the onset to a reflection in any channel."""
    delays = (_first_reflection(response.samples[n], onset, response.rate, band_hz) for n, onset in onsets.items())
    if not (shortest := min(filter(None, delays), default=0)):
        raise InputError(f"no reflection stands out within {SEARCH_S:g} s of the direct sound. Give the gate's length")
    return shortest / response.rate


def _first_reflection(samples: Real, onset: int, rate: int, band_hz: Band) -> int | None:
    """Return how many samples after the onset the first reflection begins, or None if there is none.

    A reflection is a distinct rise in the envelope of the treble. That begins at `TREBLE_HZ`, or lower where that is
    needed to span three octaves of the valid band.

    A driver's resonances beat, so the envelope counts as low only where it stays low for a quarter of the treble's
    longest period. The reflection's start is found by going back down the rise.
    """
    low_hz = max(min(TREBLE_HZ, band_hz[1] / 8), band_hz[0])
    quarter_period = math.ceil(rate / 4 / low_hz)
    search = round(SEARCH_S * rate)
    around_onset = Signal(excerpt(samples, onset - search, onset + 2 * search), rate)
    envelope = energy_time_curve(around_onset, band_hz=(low_hz, band_hz[1])).samples[0]
    noise = robust_rms(envelope[max(search - onset, 0) : search * 3 // 4])
    envelope = envelope[search : 2 * search]
    if len(envelope) <= 4 * quarter_period:
        return None
    direct = int(envelope[: 2 * quarter_period].argmax())
    running_max = np.lib.stride_tricks.sliding_window_view(envelope[direct:], quarter_period).max(axis=-1)
    lowest_so_far = np.minimum.accumulate(running_max)[:-1]
    weakest = max(WEAKEST_REFLECTION * envelope[direct], NOISE_RATIO * noise)
    rises = np.flatnonzero(envelope[direct + quarter_period :] > np.maximum(RISE_RATIO * lowest_so_far, weakest))
    if not len(rises):
        return None
    start = int(rises[0]) + direct + quarter_period
    peak = envelope[start : start + quarter_period].max()
    while start > quarter_period and ONSET_RATIO * peak < envelope[start - 1] < envelope[start]:
        start -= 1
    return start


@checks_signals
def splice(gated: Gated, near: Signal, *, at_hz: float | None = None) -> Signal:
    """Join a near-field response to the low end of a gated far-field one.

    The near-field response is given the level and the delay that match the gated one in the octave around `at_hz`, and
    the two spectra are crossfaded over that octave. The octave is cut short at the gate's lowest valid frequency.

    Parameters
    ----------
    gated : Gated
        The far-field response.
    near : Signal
        The near-field impulse response, with one channel or as many as `gated`. It is valid only while the driver is
        small against the wavelength, and it lacks the baffle's diffraction and any port.
    at_hz : float, optional
        The splice frequency. By default it is twice the gate's lowest valid frequency.

    Returns
    -------
    Signal
        The full-range impulse response, with the gain and the time axis of `gated`.

    Raises
    ------
    InputError
        If the rates or the channels do not match, `at_hz` is out of range, or `near` is silent there.
    """
    far = gated.response
    rate = far.rate
    require_same_rate(response=far, **{"near-field response": near})
    if near.channels not in (1, far.channels):
        raise InputError(f"the near-field response has {near.channels} channels, and must have 1 or {far.channels}")
    lowest_hz = gated.lowest_hz
    at_hz = 2 * lowest_hz if at_hz is None else at_hz
    if not lowest_hz <= at_hz <= rate / 4:
        raise InputError(f"the splice at {at_hz:g} Hz must lie from the gate's {lowest_hz:.4g} to {rate / 4:g} Hz")
    overlap_hz = np.geomspace(max(at_hz / math.sqrt(2), lowest_hz), at_hz * math.sqrt(2), 64)
    peaks = np.broadcast_to(np.abs(near.samples).argmax(axis=-1), far.channels)
    padding = int(peaks.max()) + round(4 * rate / at_hz)  # for what precedes the near-field peak, and the crossfade
    start_s = far.start_s - padding / rate
    size = fast_length(padding + near.length + 2 * far.length)
    bins_hz = fft.rfftfreq(size, 1 / rate)
    far_share = ramp(np.log(bins_hz.clip(1e-9) / overlap_hz[0]) / np.log(overlap_hz[-1] / overlap_hz[0]))
    spectra = far_share * fft.rfft(np.pad(far.samples, ((0, 0), (padding, 0))), size)
    for channel, onset_s in enumerate(gated.onsets_s):
        if onset_s is not None:
            bass = Signal(near.samples[channel % near.channels], rate, onset_s - peaks[channel] / rate)
            gain, delay_s = _match_gain_and_delay(frequency_response(far, overlap_hz)[channel], bass, overlap_hz)
            shift = np.exp(-2j * np.pi * bins_hz * (bass.start_s + delay_s - start_s))
            spectra[channel] += (1 - far_share) * gain * fft.rfft(bass.samples[0], size) * shift
    return Signal(fft.irfft(spectra, size), rate, start_s)


def _match_gain_and_delay(far_spectrum: Complex, near: Signal, frequencies_hz: Real) -> tuple[float, float]:
    """Return the gain and the delay in seconds that bring `near` closest to `far_spectrum`. Polarity is kept.

    The gain is the mean difference in dB. The delay, within two periods either way, maximises the sum of the cosines of
    the phase differences.
    """
    near_spectrum = frequency_response(near, frequencies_hz)[0]
    if not near_spectrum.all():
        raise InputError("the near-field response is silent at the splice")
    ratio = far_spectrum / near_spectrum
    delays_s = np.linspace(-2, 2, 4001) / frequencies_hz.mean()
    agreement = (np.exp(2j * np.pi * np.outer(delays_s, frequencies_hz)) @ np.exp(1j * np.angle(ratio))).real
    return float(np.exp(np.mean(np.log(np.abs(ratio))))), float(delays_s[agreement.argmax()])
