"""The time axis of a clock or of moving air, the other way round."""

import numpy as np

from ..core.arrays import Real


def inverse_of(rising: Real, values: Real) -> Real:
    """The fractional indices at which `rising`, whose slope is near 1, has these values. It goes on beyond its ends."""
    indices: Real = values + np.interp(values, rising, np.arange(len(rising)) - rising)
    return indices
