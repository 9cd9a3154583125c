"""Reading a signal between its samples, which is what clocks and moving air do."""

import math

import numpy as np

from ..core.arrays import Real, excerpt
from ..core.fourier import fast_length
from ..core.interpolation import REACH, upsample

_OVERSAMPLING = 8
_NODES = np.arange(-3, 5)
_LAGRANGE = np.linalg.inv(np.vander(_NODES.astype(float)))  # from the values at the nodes to polynomial coefficients
_CHUNK = 6_900  # with its margins this fills a transform of 8,192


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


def inverse_of(rising: Real, values: Real) -> Real:
    """The fractional indices at which `rising`, whose slope is near 1, has these values. It goes on beyond its ends."""
    indices: Real = values + np.interp(values, rising, np.arange(len(rising)) - rising)
    return indices
