"""The energy-time curve."""

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Real, ramp
from ...core.fourier import fast_length
from ..estimate import Band


def energy_time_curve(response: Signal, *, band_hz: Band | None = None) -> Signal:
    """The magnitude of the analytic signal. A lone arrival of gain 1 peaks at 1.

    The spectrum fades over the band's lowest and highest octave, since a sharp edge would smear every arrival.
    """
    low, high = band_hz or (0.0, response.rate / 2)
    return Signal(
        envelope(response.samples, (low / response.rate, high / response.rate)), response.rate, response.start_s
    )


def envelope(samples: Real, band: Band) -> Real:
    """The same, for a band in cycles per sample."""
    size = fast_length(2 * samples.shape[-1])
    f, (low, high) = fft.rfftfreq(size), band
    gains = ramp((f - low) / max(low, 1 / size)) * ramp(2 - 2 * f / high)
    analytic = fft.ifft(fft.rfft(samples, size) * gains * (size / max(gains.sum(), 1)), size)
    values: Real = np.abs(analytic[..., : samples.shape[-1]])
    return values
