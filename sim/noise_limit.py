"""The least error that a rig's noise allows in a measurement of its response, whatever the estimator.

A stimulus with the energy spectrum |X|^2, in noise with the power spectrum N, leaves each sample of the impulse
response with noise of the power spectrum N / |X|^2. That is the Cramer-Rao bound, which deconvolution meets. What
remains is how much of the response to keep. For a part that holds the energy S and the noise n, the best gain is
Wiener's, S / (S + n), and it leaves the error

    S n / (S + n).

The limit is the sum of that over all short frames and bands of the true response. For reverberation whose power falls
as s exp(-t / tau), in noise of the power v, it comes to v tau ln(1 + s / v). No estimator knows S, so none quite
reaches the limit. The whole stimulus counts, including a lead-in that a method does not analyse.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..core import Signal
from ..core.arrays import Band, Real
from ..core.fourier import fast_length

_HOP_S = 0.002  # between frames, which last twice this: shorter than any window that a measurement puts on a response
_BAND_RATIO = 2 ** (1 / 6)  # of a band's edges. Noise and stimulus change little within a sixth of an octave
_OUTLYING_ENERGY = 1e-3  # the share of a response's energy that may lie before its duration, and as much after it


def least_error_spectrum(
    response: Signal, stimulus: Signal, noise_power: Callable[[Real], Real], band_hz: Band
) -> tuple[Real, Real, Real]:
    """Return the least mean-square error of the frequency response, at evenly spaced frequencies in a band.

    Parameters
    ----------
    response : Signal
        The true impulse response.
    stimulus : Signal
        One channel, as it is played.
    noise_power : callable
        Gives the noise's power between neighbouring frequencies in Hz, with the shape (channels, bands).
    band_hz : (float, float)
        The band, which must be at least 1 Hz wide.

    Returns
    -------
    hz : ndarray
        The frequencies.
    error, power : ndarray
        The least mean of |H - H0|^2, and |H0|^2, each with the shape (channels, frequencies).
    """
    rate = response.rate
    size = fast_length(max(stimulus.length, response.length, rate))
    step_hz = rate / size
    bins = np.arange(math.ceil(band_hz[0] / step_hz), math.floor(band_hz[1] / step_hz) + 1)
    hz = bins * step_hz
    noise = noise_power(np.append(hz, hz[-1] + step_hz) - step_hz / 2) * size / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        information = np.where(noise > 0, np.abs(fft.rfft(stimulus.samples[0], size)[bins]) ** 2 / noise, np.inf)
    power = np.abs(fft.rfft(response.samples, size)[:, bins]) ** 2
    channels = zip(response.samples, power, information, strict=True)
    return hz, np.array([_channel_error(samples, rate, hz, *spectra) for samples, *spectra in channels]), power


def _channel_error(samples: Real, rate: int, hz: Real, power: Real, information: Real) -> Real:
    """Return one channel's least error at each frequency, given |H0|^2 and the `information` |X|^2 / N there.

    Information adds, so a band has its mean. Hum thus costs little, and neither do the gaps between the lines of a
    periodic stimulus. The frames give how a band's energy is spread over time, and `power` how much it has.
    """
    hop = max(round(_HOP_S * rate), 1)
    starts = _band_starts(hz, 2 * rate / max(_duration_samples(samples), 2 * hop))
    counts = np.diff(starts, append=len(hz))
    centres_hz, band_power, band_information = (np.add.reduceat(x, starts) / counts for x in (hz, power, information))
    frames = sliding_window_view(np.pad(samples, 2 * hop), 2 * hop)[::hop]
    times = np.arange(2 * hop)[:, None]
    window = np.sin(np.pi * (times + 0.5) / (2 * hop))  # the squares of overlapping windows add up to 1
    energy = np.abs(frames @ (window * np.exp(-2j * np.pi * times * centres_hz / rate))) ** 2
    energy *= band_power / energy.sum(axis=0).clip(1e-300)
    errors = energy / (1 + energy.clip(1e-300) * band_information / hop)  # a frame holds the noise hop / information
    return np.repeat(errors.sum(axis=0), counts)


def _duration_samples(samples: Real) -> int:
    energy = np.cumsum(samples**2)
    first, last = np.searchsorted(energy, energy[-1] * np.array([_OUTLYING_ENERGY, 1 - _OUTLYING_ENERGY]))
    return int(last - first)


def _band_starts(hz: Real, least_width_hz: float) -> list[int]:
    """Return the index of each band's first frequency. A short response has no detail that needs narrow bands."""
    starts = [0]
    while (edge_hz := max(hz[starts[-1]] * _BAND_RATIO, hz[starts[-1]] + least_width_hz)) + least_width_hz < hz[-1]:
        starts.append(int(np.searchsorted(hz, edge_hz)))
    return starts
