"""Band-limited interpolation: the continuous signal between the samples.

Oversampling, fractional delays, clock drift and true peaks all need it. One low-pass filter serves them all: a
Kaiser-windowed sinc whose passband ends at 0.49 of the sample rate and whose stopband begins at 0.5. Its error is
below -145 dB in both.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from .arrays import Complex, Real, excerpt
from .fourier import fast_length

PASSBAND = 0.49  # of the sample rate
SINC_HALF_LENGTH = 512  # samples on each side of the filter's centre
_CUTOFF = (PASSBAND + 0.5) / 2  # the middle of the transition band
_KAISER_BETA = 15.6  # Kaiser's formula for a stopband of 150 dB
_OVERSAMPLING = 8  # with the polynomial below, this leaves an error under -125 dB
_NODES = np.arange(-3, 5)  # the oversampled points around a position, through which the polynomial runs
_LAGRANGE = np.linalg.inv(np.vander(_NODES.astype(float)))  # from the values at the nodes to polynomial coefficients
_BLOCK_SAMPLES = 6_900  # positions at a time: up to 1.03 samples apart, they and the filter fit an FFT of 8,192


def windowed_sinc(times: Real) -> Real:
    """Return the low-pass filter's impulse response at `times`, in samples from its centre."""
    inside = np.clip(1 - (times / SINC_HALF_LENGTH) ** 2, 0, None)
    window = np.where(inside > 0, np.i0(_KAISER_BETA * np.sqrt(inside)) / np.i0(_KAISER_BETA), 0)
    return np.asarray(2 * _CUTOFF * np.sinc(2 * _CUTOFF * times) * window)


@lru_cache(maxsize=8)
def passband_gains(length: int) -> Real:
    """Return the low-pass filter's zero-phase gain on the bins of a real FFT of `length` samples."""
    taps = excerpt(windowed_sinc(np.arange(-SINC_HALF_LENGTH, SINC_HALF_LENGTH + 1.0)), 0, length)
    return fft.rfft(np.roll(taps, -SINC_HALF_LENGTH)).real


@lru_cache(maxsize=8)
def _polyphase_gains(length: int, factor: int) -> Complex:
    """Return the filter's gains with advances of 0, 1, ... `factor` - 1 steps of 1 / `factor` sample, a column each.

    These are its polyphase components. A short FFT for each is faster than one FFT at the high rate.
    """
    cycles = np.outer(fft.rfftfreq(length), np.arange(factor) / factor)
    return np.asarray(passband_gains(length)[:, None] * np.exp(2j * np.pi * cycles), dtype=np.complex128)


def upsample(block: Real, factor: int) -> Real:
    """Return one channel at `factor` times its sample rate.

    The filtering is circular, so `SINC_HALF_LENGTH` input samples at each end are invalid: see `overlapping_blocks`.
    """
    return fft.irfft(fft.rfft(block)[:, None] * _polyphase_gains(len(block), factor), len(block), axis=0).ravel()


def downsample(block: Real, factor: int) -> Real:
    """Undo `upsample`: remove what lies above the lower rate's Nyquist frequency, and decimate by `factor`."""
    length = len(block) // factor
    spectra = fft.rfft(block.reshape(length, factor), axis=0)
    return fft.irfft(np.vecdot(_polyphase_gains(length, factor), spectra) / factor, length)


def sample_at(samples: Real, positions: Real) -> Real:
    """Return each channel's value at fractional sample `positions`, as (channels, positions).

    The signal is oversampled 8 times, block by block, and read through a Lagrange polynomial of degree 7. The error
    is below -125 dB up to 0.49 of the sample rate. Outside its samples the signal is taken as zero.
    """
    out = np.empty((len(samples), len(positions)))
    for start in range(0, len(positions), _BLOCK_SAMPLES):
        wanted = positions[start : start + _BLOCK_SAMPLES]
        first = math.floor(wanted.min()) - SINC_HALF_LENGTH - 1
        size = fast_length(math.ceil(wanted.max()) + SINC_HALF_LENGTH + 2 - first)
        fraction, index = np.modf((wanted - first) * _OVERSAMPLING)
        nodes = index.astype(np.intp) + _NODES[:, None]
        for channel, target in zip(excerpt(samples, first, first + size), out, strict=True):
            coefficients = _LAGRANGE @ upsample(channel, _OVERSAMPLING)[nodes]
            target[start : start + _BLOCK_SAMPLES] = np.polyval(coefficients, fraction)
    return out


def overlapping_blocks(samples: Real, margin: int, size: int = 2**14) -> Iterator[tuple[slice, Real]]:
    """Yield pairs of (slice, block) for overlap-save processing.

    Each block has `size` samples: that slice of `samples`, with `margin` more before it and at least `margin` after.
    The slices tile the signal, and zeros fill a block beyond the signal's ends.
    """
    length = samples.shape[-1]
    hop = size - 2 * margin
    for start in range(0, length, hop):
        yield slice(start, min(start + hop, length)), excerpt(samples, start - margin, start - margin + size)


def parabolic_peak(before: float, centre: float, after: float) -> tuple[float, float]:
    """Return the offset in samples and the height of the top of a parabola through three neighbouring values.

    Unless `centre` is a maximum, the offset is 0 and the height is `centre`.
    """
    curvature = before - 2 * centre + after
    if curvature >= 0 or centre < max(before, after):
        return 0.0, centre
    offset = (before - after) / (2 * curvature)
    return offset, centre - (before - after) * offset / 4
