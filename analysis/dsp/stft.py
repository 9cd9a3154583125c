"""Short-time Fourier transform (STFT) in coarse bands, and operations on series of frames.

A click or a dropout is brief and broad, a sweep is narrow, and noise is steady. They therefore separate in time and
frequency, which is where fault diagnosis and the delay estimator look at a recording.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ...core.arrays import Band, Complex, Real, excerpt
from .bands import band_means, log_band_edges

Mask = NDArray[np.bool_]

HANN_POWER = 3 / 8  # the mean square of a Hann window
_FRAME_S = 0.005  # short enough to isolate a click, and long enough for bins about 200 Hz apart
_BLOCK_VALUES = 2**16  # windowed and transformed at a time, which stay in the cache and take no memory to speak of
_KAISER_BETA = 14.0  # its main lobe is 9 bins wide, about one band
_TOP_FREQUENCY = 0.46  # of the rate; above it lie the converters' and resamplers' transition bands


class Frames:
    """An STFT with frames of about 5 ms that overlap by half, whose bins are grouped into bands.

    Frame n is centred on the sample n * `hop`. The bands are 8 bins wide, but for three narrower ones at the bottom.
    `frame_s` gives another length, and `band_hz` third octaves of two bins or more, which lie within that range.

    Attributes
    ----------
    size, hop : int
        The length of a frame, which is a power of two, and the step between frames, in samples.
    top : int
        The first bin above the highest band.
    edges, widths : ndarray
        The edges and the widths of the bands, in bins.
    edges_hz : ndarray
        The edges of the bands, in Hz.
    """

    def __init__(self, rate: int, frame_s: float = _FRAME_S, band_hz: Band | None = None) -> None:
        self.size = max(1 << round(math.log2(frame_s * rate)), 64)
        self.hop = self.size // 2
        self.top = int(_TOP_FREQUENCY * self.size)
        self.edges = np.array([0, 2, 4, *range(8, self.top - 4, 8), self.top])
        if band_hz:
            first, stop = (round(hz * self.size / rate) for hz in band_hz)
            self.edges = log_band_edges(first + 2, min(stop, self.top), 3, 2)  # a bin also sees the two below it
        self.widths = np.diff(self.edges)
        self.edges_hz = self.edges * rate / self.size

    def spectra(self, samples: Real, window: Real | None = None) -> Complex:
        """Return the STFT, with the shape (..., frames, bins). The default `window` is a periodic Hann window."""
        padded = excerpt(samples, -self.hop, (math.ceil(samples.shape[-1] / self.hop) + 1) * self.hop)
        frames = sliding_window_view(padded, self.size, axis=-1)[..., :: self.hop, :]
        window = np.hanning(self.size + 1)[:-1] if window is None else window
        spectra = np.empty((*frames.shape[:-1], self.hop + 1), dtype=np.complex128)
        step = max(_BLOCK_VALUES // self.size, 1)
        for first in range(0, frames.shape[-2], step):
            spectra[..., first : first + step, :] = fft.rfft(frames[..., first : first + step, :] * window)
        return spectra

    @property
    def kaiser_window(self) -> Real:
        """A window whose sidelobes lie 105 dB down, so that a loud sine hides only its own neighbourhood."""
        return np.kaiser(self.size + 1, _KAISER_BETA)[:-1]

    def samples(self, spectra: Complex, length: int) -> Real:
        """Invert an STFT that was taken with the Hann window, by overlap-add, and return `length` samples."""
        frames = fft.irfft(spectra)
        halves = frames[..., :-1, self.hop :] + frames[..., 1:, : self.hop]
        return halves.reshape(*halves.shape[:-2], -1)[..., :length]

    def product(self, first: Complex, second: Complex) -> Real:
        """Return the co-spectrum Re(first second*) of two STFTs, averaged in each band: (..., frames, bands)."""
        products = first.real * second.real
        products += first.imag * second.imag
        return self.banded(products)

    def power(self, spectra: Complex) -> Real:
        """Return the squared magnitude of an STFT, averaged in each band: (..., frames, bands)."""
        return self.product(spectra, spectra)

    def energy_density(self, summed_power: Real) -> Real:
        """Return |FFT|^2 of a whole sound, from its `power` summed over its frames."""
        return summed_power * self.hop / (HANN_POWER * self.size)

    def banded(self, values: Real) -> Real:
        """Average values that are given per bin, on the last axis, in each band."""
        return band_means(values, self.edges)

    def spread(self, values: Real) -> Real:
        """Repeat each band's value for all of its bins. The outermost bands also fill the bins beyond them."""
        return np.repeat(values, np.diff([0, *self.edges[1:-1], self.hop + 1]), axis=-1)


def true_runs(mask: Mask, max_gap: int = 0) -> list[tuple[int, int]]:
    """Return the start and stop of each run of true values. Runs at most `max_gap` apart are joined."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    breaks = [0, *(np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > max_gap) + 1), len(edges)]
    return [(int(edges[first, 0]), int(edges[stop - 1, 1])) for first, stop in pairwise(breaks) if first < stop]


def running_maximum(values: Real, before: int, after: int, axis: int = 0) -> Real:
    """Return, at each index along an axis, the largest value from `before` steps earlier to `after` steps later."""
    from scipy.ndimage import maximum_filter1d  # slow to import

    size = before + after + 1
    return np.asarray(maximum_filter1d(values, size, axis, mode="nearest", origin=before - size // 2))


def in_blocks(values: Real, size: int) -> Real:
    """Split the first axis into the shape (blocks, size, ...). The last block is filled up with its mirror image."""
    padded = np.pad(values, [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1), "symmetric")
    return padded.reshape(-1, size, *values.shape[1:])


def steady_level(levels: Real, half_width: int) -> Real:
    """Return the background beneath brief events, in a series of powers with the shape (blocks, bands).

    The background is the largest of the running median over `half_width` blocks to each side, the overall median, and
    the running minimum from the start. That minimum follows an initial decay. Repeats differ by such a decay, since the
    first follows silence and the others follow sound.
    """
    padded = np.pad(levels, ((half_width, half_width), (0, 0)), "reflect" if len(levels) > 1 else "edge")
    running_median = np.median(sliding_window_view(padded, 2 * half_width + 1, axis=0), axis=-1)
    return np.asarray(np.maximum(np.maximum(running_median, np.median(levels, axis=0)), np.minimum.accumulate(levels)))
