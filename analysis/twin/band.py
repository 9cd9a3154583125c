"""The band in which a twin is like its device."""

from ..bands import unspoiled, widest
from ..distortion.glide import Glide
from ..estimate import Band, Estimate
from .kernels import lowest_hz


def held_band(estimate: Estimate, glide: Glide | None, degree: int) -> Band | None:
    """The widest stretch of the valid band that no fault has spoiled, and in which every order was measured.

    In the sweep's fades a device that distorts is driven less hard, so its odd powers feed the fundamental less.
    """
    assert estimate.band_hz is not None
    low, high = estimate.band_hz
    if glide and degree > 1:
        low, high = max(low, degree * lowest_hz(glide)), min(high, glide.steady_hz[1])
    return widest(unspoiled((low, high), estimate.spoiled_hz))
