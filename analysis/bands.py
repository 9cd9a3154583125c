"""Band filters with no phase shift."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import fft

from ..core import Signal
from ..core.arrays import Real
from ..core.fourier import fast_length
from .estimate import Band

_ORDER = 4


def butterworth_gain(frequencies_hz: Real, band_hz: Band) -> Real:
    """The magnitude of an analogue Butterworth band-pass of order 4, which is 3 dB down at the band's edges."""
    low, high = band_hz
    f = np.maximum(frequencies_hz, 1e-6)
    gains: Real = (1 + ((f - low * high / f) / (high - low)) ** (2 * _ORDER)) ** -0.5
    return gains


def in_bands(signal: Signal, bands_hz: Iterable[Band]) -> Iterator[Real]:
    """The samples in each band, on the signal's own time axis."""
    size = fast_length(signal.length + signal.rate // 2)
    spectrum, frequencies_hz = fft.rfft(signal.samples, size), fft.rfftfreq(size, 1 / signal.rate)
    for band_hz in bands_hz:
        yield fft.irfft(spectrum * butterworth_gain(frequencies_hz, band_hz), size)[:, : signal.length]
