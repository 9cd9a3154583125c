"""The continuous signal between the samples.

One low-pass filter serves every purpose: a Kaiser-windowed sinc that is flat to 0.49 of the sample rate and stops from
0.5, both within -145 dB.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from .arrays import Complex, Real, excerpt
from .fourier import fast_length

PASSBAND = 0.49  # of the sample rate
REACH = 512  # samples on each side of the filter's centre
_CUTOFF = (PASSBAND + 0.5) / 2
_KAISER_BETA = 15.6
_OVERSAMPLING = 8
_NODES = np.arange(-3, 5)
_LAGRANGE = np.linalg.inv(np.vander(_NODES.astype(float)))  # from the values at the nodes to polynomial coefficients
_CHUNK = 6_900  # with its margins this fills a transform of 8,192


def pulse(times: Real) -> Real:
    """The filter's impulse response at `times`, in samples."""
    inside = np.clip(1 - (times / REACH) ** 2, 0, None)
    window = np.where(inside > 0, np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA), 0)
    values: Real = 2 * _CUTOFF * np.sinc(2 * _CUTOFF * times) * window
    return values


@lru_cache(maxsize=8)
def passband_gains(length: int) -> Real:
    """The filter's gain on the bins of a real transform of this length."""
    taps = excerpt(pulse(np.arange(-REACH, REACH + 1.0)), 0, length)
    return fft.rfft(np.roll(taps, -REACH)).real


@lru_cache(maxsize=8)
def _phases(length: int, factor: int) -> Complex:
    """The filter with each advance of a fraction of a sample. Many short transforms are faster than one long one."""
    turns = np.outer(fft.rfftfreq(length), np.arange(factor) / factor)
    return np.asarray(passband_gains(length)[:, None] * np.exp(2j * np.pi * turns), dtype=np.complex128)


def upsample(block: Real, factor: int) -> Real:
    """One channel at `factor` times its rate. The transform is circular: REACH samples at each end are spoiled."""
    return fft.irfft(fft.rfft(block)[:, None] * _phases(len(block), factor), len(block), axis=0).ravel()


def downsample(block: Real, factor: int) -> Real:
    """The inverse of `upsample`, which drops what lies above the lower rate's Nyquist frequency."""
    length = len(block) // factor
    spectra = fft.rfft(block.reshape(length, factor), axis=0)
    return fft.irfft(np.vecdot(_phases(length, factor), spectra) / factor, length)


def sample_at(samples: Real, positions: Real) -> Real:
    """The continuous signal at fractional sample `positions`: within -125 dB up to 0.49 of the sample rate.

    Each block is oversampled 8 times, and read through a polynomial of degree 7.
    """
    out = np.empty((len(samples), len(positions)))
    for start in range(0, len(positions), _CHUNK):
        wanted = positions[start : start + _CHUNK]
        first = math.floor(wanted.min()) - REACH - 1
        size = fast_length(math.ceil(wanted.max()) + REACH + 2 - first)
        fraction, index = np.modf((wanted - first) * _OVERSAMPLING)
        nodes = index.astype(np.intp) + _NODES[:, None]
        for channel, target in zip(excerpt(samples, first, first + size), out, strict=True):
            coefficients = _LAGRANGE @ upsample(channel, _OVERSAMPLING)[nodes]
            value = coefficients[0]
            for coefficient in coefficients[1:]:
                value = value * fraction + coefficient
            target[start : start + _CHUNK] = value
    return out


def blocks(samples: Real, margin: int, size: int = 2**14) -> Iterator[tuple[slice, Real]]:
    """Overlapping blocks of `size`. Each comes with the part of `samples` that begins `margin` into it."""
    length, hop = samples.shape[-1], size - 2 * margin
    for start in range(0, length, hop):
        yield slice(start, min(start + hop, length)), excerpt(samples, start - margin, start - margin + size)


def vertex(before: float, centre: float, after: float) -> tuple[float, float]:
    """The offset and height of the top of the parabola through three values, of which `centre` is the highest."""
    curvature = before - 2 * centre + after
    if curvature >= 0 or centre < max(before, after):
        return 0.0, centre
    offset = (before - after) / (2 * curvature)
    return offset, centre - (before - after) * offset / 4
