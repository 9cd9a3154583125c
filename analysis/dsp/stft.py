"""Short-time spectra, in which a fault stands apart from the signal and from steady noise."""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from ...core.arrays import Complex, Real, excerpt

Mask = NDArray[np.bool_]

_FRAME_S = 0.005
_HIGHEST = 0.46  # of the rate. Above it no two clocks, and no two resamplers, agree.


class Frames:
    """Frames of about 5 ms that overlap by half. Frame n is centred on the sample n times `hop`."""

    def __init__(self, rate: int) -> None:
        self.size = max(1 << round(math.log2(_FRAME_S * rate)), 64)
        self.hop, self.top = self.size // 2, int(_HIGHEST * self.size)
        self.edges = np.array([0, 2, 4, *range(8, self.top - 4, 8), self.top])  # of the bands, in bins
        self.widths = np.diff(self.edges)
        self.edges_hz = self.edges * rate / self.size

    def spectra(self, samples: Real, window: Real | None = None) -> Complex:
        """(..., frames, bins), by default under Hann's window."""
        padded = excerpt(samples, -self.hop, (math.ceil(samples.shape[-1] / self.hop) + 1) * self.hop)
        frames = sliding_window_view(padded, self.size, axis=-1)[..., :: self.hop, :]
        return fft.rfft(frames * (np.hanning(self.size + 1)[:-1] if window is None else window))

    def samples(self, spectra: Complex, length: int) -> Real:
        """The inverse of `spectra`."""
        frames = fft.irfft(spectra)
        halves = frames[..., :-1, self.hop :] + frames[..., 1:, : self.hop]
        return halves.reshape(*halves.shape[:-2], -1)[..., :length]

    def product(self, first: Complex, second: Complex) -> Real:
        """The mean real product in each band: (..., frames, bands)."""
        return self.banded(first.real * second.real + first.imag * second.imag)

    def power(self, spectra: Complex) -> Real:
        """The mean power in each band."""
        return self.product(spectra, spectra)

    def banded(self, values: Real) -> Real:
        """From bins to bands."""
        means: Real = np.add.reduceat(values[..., : self.top], self.edges[:-1], axis=-1) / self.widths
        return means

    def spread(self, values: Real) -> Real:
        """From bands to bins. The highest band stands for what lies above it."""
        return np.repeat(values, [*self.widths[:-1], self.hop + 1 - self.edges[-2]], axis=-1)


def runs(mask: Mask, bridge: int = 0) -> list[tuple[int, int]]:
    """The start and stop of each stretch that is true, but for holes of up to `bridge`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    breaks = [0, *(np.flatnonzero(edges[1:, 0] - edges[:-1, 1] > bridge) + 1), len(edges)]
    return [(int(edges[first, 0]), int(edges[stop - 1, 1])) for first, stop in pairwise(breaks) if first < stop]


def highest_near(values: Real, before: int, after: int) -> Real:
    """The largest value from `before` earlier to `after` later, along the first axis."""
    out = values.copy()
    for step in range(1, before + 1):
        np.maximum(out[step:], values[:-step], out=out[step:])
    for step in range(1, after + 1):
        np.maximum(out[:-step], values[step:], out=out[:-step])
    return out


def in_blocks(values: Real, size: int) -> Real:
    """(blocks, size, ...) along the first axis. The last block is filled up with its mirror image."""
    padded = np.pad(values, [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1), "symmetric")
    return padded.reshape(-1, size, *values.shape[1:])


def steady_level(levels: Real, reach: int) -> Real:
    """What lasts in a series of (blocks, bands): the median overall and within `reach`, or a decay from the start.

    The repeats differ by such a decay, since the first follows silence and the others follow sound.
    """
    padded = np.pad(levels, ((reach, reach), (0, 0)), "reflect" if len(levels) > 1 else "edge")
    near = np.median(sliding_window_view(padded, 2 * reach + 1, axis=0), axis=-1)
    level: Real = np.maximum(np.maximum(near, np.median(levels, axis=0)), np.minimum.accumulate(levels))
    return level
