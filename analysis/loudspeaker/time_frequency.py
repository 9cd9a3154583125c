"""Level against time and frequency: the cumulative spectral decay, and the spectrogram.

The energy-time curve.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import InputError, Signal
from ...core.arrays import Band, Real, excerpt, ramp
from ...core.fourier import Spectrum, fast_length
from ..dsp.bands import octave_grid
from ..estimate import Masked, level_db


def energy_time_curve(response: Signal, *, band_hz: Band | None = None) -> Signal:
    """The magnitude of the analytic signal. A lone arrival of gain 1 peaks at 1.

    The spectrum fades over the band's lowest and highest octave, since a sharp edge would smear every arrival.
    """
    low, high = band_hz or (0.0, response.rate / 2)
    return Signal(
        envelope(response.samples, (low / response.rate, high / response.rate)), response.rate, response.start_s
    )


def envelope(samples: Real, band: Band) -> Real:
    """The same, for a band in cycles per sample."""
    size = fast_length(2 * samples.shape[-1])
    f, (low, high) = fft.rfftfreq(size), band
    gains = ramp((f - low) / max(low, 1 / size)) * ramp(2 - 2 * f / high)
    analytic = fft.ifft(fft.rfft(samples, size) * gains * (size / max(gains.sum(), 1)), size)
    values: Real = np.abs(analytic[..., : samples.shape[-1]])
    return values


_PER_OCTAVE = 24
_SLICES = 40
_FRAMES = 200


@dataclass(frozen=True)
class TimeFrequency:
    """`levels_db` has the shape (channels, times, frequencies)."""

    times_s: Real
    frequencies_hz: Real
    levels_db: Masked


def spectral_decay(response: Signal, start_s: float, stop_s: float, *, band_hz: Band | None = None) -> TimeFrequency:
    """The spectrum of what is left of the response, from each of 40 times up to `stop_s`.

    Each slice opens with a short raised cosine that ends at its time, and the last fifth before `stop_s` fades.
    A slice is masked below the frequency of which it holds one cycle.
    """
    rate, span_s = response.rate, stop_s - start_s
    if not 8 <= span_s * rate <= 2 * response.length:
        raise InputError(f"the decay is to run for {span_s:g} s. It needs 8 samples, and must lie within the response")
    rise_s, times_s = span_s / _SLICES, start_s + 0.8 * span_s * np.arange(_SLICES) / _SLICES
    first = math.floor((start_s - rise_s - response.start_s) * rate)
    samples = excerpt(response.samples, first, first + math.ceil((span_s + rise_s) * rate) + 1)
    at_s = response.start_s + (first + np.arange(samples.shape[-1])) / rate
    samples *= ramp((stop_s - at_s) / (0.2 * span_s))
    frequencies_hz = _frequencies(band_hz, 1 / span_s, rate)
    slices = [Spectrum(samples * ramp(1 + (at_s - time_s) / rise_s), 0)(frequencies_hz / rate) for time_s in times_s]
    unresolved = frequencies_hz * (stop_s - times_s[:, None]) < 1 - 1e-9
    return TimeFrequency(times_s, frequencies_hz, level_db(np.abs(np.stack(slices, axis=1)) ** 2, unresolved))


def spectrogram(signal: Signal, window_s: float, *, band_hz: Band | None = None) -> TimeFrequency:
    """The level under a Hann window, at up to 200 times. A steady sine of peak 1 reads 0 dB.

    Where a step of 1/24 octave spans several bins, or a step in time several windows, the highest level stands for all.
    """
    rate = signal.rate
    if not 8 <= window_s * rate <= max(4 * signal.length, 8):
        raise InputError(f"the window is {window_s:g} s. It needs 8 samples, and should be shorter than the signal")
    half = round(window_s * rate / 2)
    hop, size, window = max(half // 2, 1), fast_length(8 * half), np.hanning(2 * half + 1)
    group = math.ceil(signal.length / hop / _FRAMES)
    frequencies_hz = _frequencies(band_hz, 2 / window_s, rate)
    cuts = np.rint(frequencies_hz * 2 ** (-0.5 / _PER_OCTAVE) * size / rate).astype(int)
    top = round(frequencies_hz[-1] * 2 ** (0.5 / _PER_OCTAVE) * size / rate) + 1
    starts, columns = range(0, signal.length, hop * group), []
    for start in starts:
        part = excerpt(signal.samples, start - half, start + (group - 1) * hop + half + 1)
        frames = np.lib.stride_tricks.sliding_window_view(part, len(window), axis=-1)[:, ::hop]
        peaks = np.abs(fft.rfft(frames * window, size)).max(axis=1) * 2 / window.sum()
        columns.append(np.maximum.reduceat(peaks[:, :top], cuts, axis=-1))
    times_s = signal.start_s + (np.array(starts) + (group - 1) * hop / 2) / rate
    return TimeFrequency(times_s, frequencies_hz, level_db(np.stack(columns, axis=1) ** 2))


def _frequencies(band_hz: Band | None, lowest_hz: float, rate: int) -> Real:
    low, high = band_hz or (0, rate / 2)
    frequencies_hz = octave_grid(max(low, lowest_hz), min(high, 0.49 * rate), _PER_OCTAVE)
    if len(frequencies_hz) < 2:
        raise InputError(f"nothing in the band is resolved above {lowest_hz:.4g} Hz. Give it more time")
    return frequencies_hz
