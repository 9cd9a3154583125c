"""Where a response is more than noise."""

import numpy as np
from scipy import fft

from ...core.fourier import fast_length
from ..bands import thirds_within
from ..estimate import Band, Estimate
from ..smoothing import smoothed_power
from .response import response_interval

_NOISE = 0.5  # of the gain: with a radius this large, a level is uncertain by 6 dB


def noisy_bands(estimate: Estimate) -> list[list[Band]]:
    """For each channel, the runs of third octaves in which the response hardly exceeds its 95 % radius."""
    response, runs = estimate.response, list[list[Band]]()
    if estimate.band_hz is None or not len(centres_hz := thirds_within(estimate.band_hz)):
        return [[] for _ in range(response.channels)]
    edges_hz = np.r_[estimate.band_hz[0], np.sqrt(centres_hz[1:] * centres_hz[:-1]), estimate.band_hz[1]]
    size = fast_length(response.length)
    for samples, radii in zip(response.samples, response_interval(estimate, centres_hz).filled(0), strict=True):
        power = smoothed_power(
            fft.rfftfreq(size, 1 / response.rate), np.abs(fft.rfft(samples, size)) ** 2, centres_hz, 3
        )
        changes = np.flatnonzero(np.diff(radii**2 > _NOISE**2 * power, prepend=False, append=False))
        runs.append([(float(low), float(high)) for low, high in edges_hz[changes].reshape(-1, 2)])
    return runs
