"""The band in which a twin is like its device."""

from ..distortion.glide import Glide
from ..estimate import Band, Estimate
from .kernels import lowest_hz

_NARROWEST = 1.05  # its top over its bottom


def held_band(estimate: Estimate, glide: Glide | None, degree: int) -> Band | None:
    """The widest stretch of the valid band that no fault has spoiled, and in which every order was measured.

    In the sweep's fades a device that distorts is driven less hard, so its odd powers feed the fundamental less.
    """
    assert estimate.band_hz is not None
    low, high = estimate.band_hz
    if glide and degree > 1:
        low, high = max(low, degree * lowest_hz(glide)), min(high, glide.steady_hz[1])
    clean = []
    for first, last in (*sorted(estimate.spoiled_hz), (high, high)):
        clean.append((low, min(first, high)))
        low = max(low, last)
    low, high = max(clean, key=lambda band: band[1] / band[0])
    return (low, high) if high > _NARROWEST * low else None
