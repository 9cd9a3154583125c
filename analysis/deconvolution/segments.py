"""The H1 estimator of a dual-channel FFT analyser, which averages the spectra of segments.

H1 = sum(X* Y) / sum(X* X) over the segments of the input x and the output y (equation 5 of Mateljan and Ugrinović, "The
comparison of room impulse response measuring systems"). The segments have Hann windows and overlap by half (Welch's
method). Sound that arrives t after the peak is read low by the window's autocorrelation at t, and what it loses turns
into noise. The fit to the whole signal in `dual_channel` has no such bias. Here that fit only finds each channel's
delay, which is taken out first as an analyser's delay finder does, and tells how large the bias is.

Lengths and positions are in samples.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core import Capture, Finding
from ...core.arrays import Band, Complex, Real, excerpt, power_db
from ..dsp.bands import smoothed_power
from ..estimate import Curves, Estimate
from .broadband import Alignment
from .dual_channel import BANDS_PER_OCTAVE, analysed_band, curve_centres, gain_curves
from .findings import time_aliasing
from .inverse import regularisation
from .repetition import active_interval
from .windowing import RawResponse, valid_band

_HARMFUL_LOSS = 0.023  # of the response's energy, which is 0.1 dB
_NOISE_SHARE = 0.25  # of the noise's energy in the response: the scatter of its estimate may fake a smaller loss
_OVERLAP_VARIANCE = 1 + 2 / 6**2  # Hann windows that overlap by half correlate by 1/6, so their mean scatters more
_HANN_BINS = 35 / 18  # neighbouring bins of a Hann window's spectrum that count as one independent value
_NO_TAIL = (
    "The segments' window gathers the noise around the peak, so the tail would show too little of it. There is no tail "
    "level and no error bar: judge the response by its coherence."
)


class _Spectra(NamedTuple):
    """The sums over the segments of X* X, Y* Y and X* Y."""

    input: Real
    output: Real
    cross: Complex
    segments: int


def estimate_by_segments(capture: Capture, length: int, within_hz: Band, period: int) -> Estimate:
    """Estimate each channel's response by H1, from the averaged spectra of segments.

    Parameters
    ----------
    capture : Capture
        The stimulus, which may be any broadband signal, and its recording with any latency.
    length : int
        The length of a segment and of the response, which is even. A fifth of the response precedes the onset.
    within_hz : tuple of float
        The band to analyse, as far as the stimulus excites it.
    period : int
        The period of a stimulus that repeats, in samples, or 0.

    Returns
    -------
    Estimate
        The inverse transform of H1, with the curves `coherence`, `h1_gain_db` and `h2_gain_db` in sixths of an octave.
        It has no `tail_s`, since its noise is not spread evenly in time.

    Raises
    ------
    InputError
        If the stimulus excites nothing within the band, or if the recording holds too little of the stimulus.
    """
    rate = capture.recording.rate
    stimulus = capture.played.samples[0]
    band = analysed_band(stimulus, within_hz, rate)
    fitted = Alignment(capture, stimulus, band, length, period).fit(length)
    whole = fitted.raw
    peaks = [whole.peak(channel, whole.pre_onset) for channel in range(len(whole.samples))]
    inputs = map(fitted.filter.delayed_stimulus, peaks)
    spectra = [_summed_spectra(x, y, length) for x, y in zip(inputs, fitted.recorded, strict=True)]

    def response(cross: Complex | Real, channel: int) -> Real:
        """Divide by the input's power, and put the peak where the whole fit has it. That may have longer margins."""
        power = spectra[channel].input
        taps = fft.irfft(cross / (power + regularisation(power, length, band)[1]).clip(1e-300))
        first = min(whole.length - length, peaks[channel])
        return excerpt(np.roll(taps, peaks[channel] - first), -first, whole.length - first)

    samples = np.array([response(each.cross, channel) for channel, each in enumerate(spectra)])
    raw = RawResponse(samples, whole.start, whole.pre_onset, 1 / band[1])
    strongest = fitted.alignment.strongest
    loopback = raw.whole_window().cut(response(spectra[strongest].input, strongest))
    valid_hz = valid_band(loopback, -peaks[strongest], rate, within_hz) or (0, 0)
    too_short = time_aliasing(whole.samples, whole.arrivals, rate, "segment") or _window_bias(whole, length, rate)
    estimate = replace(fitted, raw=raw).estimate(valid_hz, too_short + fitted.truncation())
    curves = _coherence_curves(spectra, length, estimate)
    return replace(estimate, curves=curves, tail_s=None, notes=(*estimate.notes, _NO_TAIL))


def _summed_spectra(x: Real, y: Real, length: int) -> _Spectra:
    """Sum the spectra of the segments in which the input sounds. Each segment loses its mean first."""
    first, stop = active_interval(x)
    count = max(round(2 * (stop - first) / length) - 1, 1)
    window = np.hanning(length + 1)[:-1]
    pair = np.array([x, y])
    powers = np.zeros((2, length // 2 + 1))
    cross = np.zeros(length // 2 + 1, dtype=np.complex128)
    for start in range(first, first + count * length // 2, length // 2):
        segment = excerpt(pair, start, start + length)
        spectra = fft.rfft((segment - np.average(segment, axis=-1, weights=window, keepdims=True)) * window)
        powers += np.abs(spectra) ** 2
        cross += spectra[0].conj() * spectra[1]
    return _Spectra(powers[0], powers[1], cross, count)


def _window_bias(whole: RawResponse, length: int, rate: int) -> list[Finding]:
    """Return `time_aliasing` for the first channel whose unbiased response loses much to the segments' window.

    A Hann window's autocorrelation at the share u of its length is ((1 - u) (2 + cos 2 pi u) + 3 sin(2 pi u) / 2 pi) /
    3. The noise is read well before the onset, and counts as no part of the response.
    """
    for number, (taps, arrival) in enumerate(zip(whole.samples, whole.arrivals, strict=True), 1):
        u = (np.abs(np.arange(len(taps)) - arrival.peak) / length).clip(max=1)
        kept = ((1 - u) * (2 + np.cos(2 * np.pi * u)) + 3 * np.sin(2 * np.pi * u) / (2 * np.pi)) / 3
        noise = float(np.mean(taps[: whole.pre_onset // 2] ** 2))
        energy = float(np.sum(taps**2 - noise))
        lost = float((taps**2 - noise) @ (1 - kept**2))
        if arrival.present and energy > lost > max(_HARMFUL_LOSS * energy, _NOISE_SHARE * noise * len(taps)):
            message = (
                f"segments of {length / rate:.3g} s are short for the response of channel {number}: its gain reads "
                f"{-power_db(1 - lost / energy):.1f} dB low, and its decay too fast. Use longer segments, or none"
            )
            return [Finding("time_aliasing", message)]
    return []


def _coherence_curves(spectra: list[_Spectra], length: int, estimate: Estimate) -> Curves | None:
    """Return the coherence |Sxy|^2 / (Sxx Syy), weighted by the output's power in each band, and the gains.

    Unrelated signals read a coherence of 1 over the number of independent segments, which is taken out.
    """
    rate = estimate.response.rate
    centres_hz = curve_centres(estimate, length)
    count = min(each.segments for each in spectra)
    if count < 2 or not len(centres_hz):
        return None
    powers = np.array(
        [[each.input, each.output, np.abs(each.cross) ** 2 / each.input.clip(1e-300)] for each in spectra]
    )
    bins_hz = fft.rfftfreq(length, 1 / rate)
    played, output, coherent = (smoothed_power(bins_hz, powers[:, n], centres_hz, BANDS_PER_OCTAVE) for n in range(3))
    by_chance = (1 + (_OVERLAP_VARIANCE - 1) * (count - 1) / count) / count
    coherence = (coherent / output.clip(1e-300) - by_chance) / (1 - by_chance)
    scatter = by_chance / (1 - by_chance) * np.sqrt(_HANN_BINS * rate / length)
    return gain_curves(estimate, centres_hz, coherence, output / played.clip(1e-300), float(scatter))
