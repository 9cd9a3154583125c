"""Fractional-octave smoothing."""

import numpy as np

from ..core.arrays import Real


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
