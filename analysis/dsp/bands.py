"""Band filters with no phase shift.

Fractional-octave smoothing.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Band, Real
from ...core.fourier import fast_length


def smoothed_power(bins_hz: Real, power: Real, centres_hz: Real, per_octave: float) -> Real:
    """The mean of `power`, given on evenly spaced bins, over a band of 1/`per_octave` octave round each centre."""
    step, half = bins_hz[1] - bins_hz[0], 2 ** (0.5 / per_octave)
    first = np.clip(np.rint((centres_hz / half - bins_hz[0]) / step), 0, len(bins_hz) - 1).astype(int)
    last = np.clip(np.rint((centres_hz * half - bins_hz[0]) / step), first, len(bins_hz) - 1).astype(int)
    # Each band is summed by itself: a running sum would lose a level far below the ones before it.
    padded = np.concatenate([power, power[..., -1:]], axis=-1)
    sums = np.add.reduceat(padded, np.stack([first, last + 1], axis=-1).ravel(), axis=-1)[..., ::2]
    means: Real = sums / (last + 1 - first)
    return means


def butterworth_gain(frequencies_hz: Real, band_hz: Band, order: int = 4) -> Real:
    """Return the magnitude of an analogue Butterworth band-pass, which is 3 dB down at the edges of `band_hz`.

    With edges f1 and f2, the gain is (1 + ((f - f1 f2 / f) / (f2 - f1))^(2 n))^(-1/2). The `order` n is that of the
    low-pass prototype, so each skirt falls by 6 n dB per octave far from the band.
    """
    low, high = band_hz
    f = np.maximum(frequencies_hz, 1e-6)  # avoids dividing by 0 Hz
    gains: Real = (1 + ((f - low * high / f) / (high - low)) ** (2 * order)) ** -0.5
    return gains


def in_bands(signal: Signal, bands_hz: Iterable[Band]) -> Iterator[Real]:
    """The samples in each band, on the signal's own time axis."""
    size = fast_length(signal.length + signal.rate // 2)
    spectrum, frequencies_hz = fft.rfft(signal.samples, size), fft.rfftfreq(size, 1 / signal.rate)
    for band_hz in bands_hz:
        yield fft.irfft(spectrum * butterworth_gain(frequencies_hz, band_hz), size)[:, : signal.length]


def octave_grid(low_hz: float, high_hz: float, per_octave: int) -> Real:
    """The frequencies 1000 * 2^(k / per_octave) that lie in a band."""
    if not 0 < low_hz <= high_hz:
        return np.empty(0)
    first, last = (per_octave * math.log2(hz / 1000) for hz in (low_hz, high_hz))
    grid: Real = 1000 * 2 ** (np.arange(math.ceil(first - 1e-9), math.floor(last + 1e-9) + 1) / per_octave)
    return grid


def unspoiled(band_hz: Band, spoiled_hz: Iterable[Band]) -> list[Band]:
    """The stretches of a band that lie between the spoiled ones."""
    (low, high), clean = band_hz, []
    for first, last in (*sorted(spoiled_hz), (high, high)):
        if low < min(first, high):
            clean.append((low, min(first, high)))
        low = max(low, last)
    return clean


def widest(bands_hz: Iterable[Band]) -> Band | None:
    """In octaves. None if there is none of more than 5 %."""
    low, high = max(bands_hz, key=lambda band: band[1] / band[0], default=(1, 1))
    return (low, high) if high > 1.05 * low else None


def thirds_within(band_hz: Band) -> Real:
    """The centres of the third octaves that lie wholly in a band."""
    return octave_grid(band_hz[0] * 2 ** (1 / 6), band_hz[1] / 2 ** (1 / 6), 3)


def third_octave_power(density: Real, size: int, rate: int, centres_hz: Real) -> Real:
    """The power in each third octave, from |FFT|^2 / size on the bins of a real transform of that size."""
    mean = smoothed_power(fft.rfftfreq(size, 1 / rate), density, centres_hz, 3)
    power: Real = mean * (2 * centres_hz * (2 ** (1 / 6) - 2 ** (-1 / 6)) / rate)
    return power
