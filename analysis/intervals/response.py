"""Where a response is more than noise.

The interval of each harmonic.

The interval of the frequency response.

Deconvolution spreads steady noise evenly over the response. So its late part shows the noise under all of it, after
every average, division and correction, whatever the method was.

The disc round a complex value that holds the truth in 95 % of cases.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ...core import InputError
from ...core.arrays import Band, Real
from ...core.fourier import Spectrum, fast_length
from ..deconvolution.windowing import WIRE_TOLERANCE
from ..dsp.bands import smoothed_power, thirds_within
from ..dsp.noise import ROUNDING, density, taper
from ..estimate import Estimate, Masked, level_db, masked
from .tail_noise import Margins, Reverberation

MISSES = 0.05


def radius(variance: Real, independent: Real | float) -> Real:
    """For circular Gaussian noise whose variance is the mean of K `independent` squared magnitudes.

    |error|^2 / variance then follows F(2, 2K), which exceeds x with the probability (1 + x / K)^-K.
    """
    radii: Real = np.sqrt(variance * independent * (MISSES ** (-1 / independent) - 1))
    return radii


def bounds(magnitudes: Real, radii: Masked) -> tuple[Masked, Masked, Masked]:
    """The disc's lowest and highest level in dB, and its reach to either side in degrees.

    A disc that holds zero has no lowest level, and reaches 180 degrees.
    """
    absent, reach = np.ma.getmaskarray(radii), radii.filled(0)
    degrees = np.where(reach < magnitudes, np.degrees(np.arcsin((reach / magnitudes.clip(1e-300)).clip(0, 1))), 180)
    low, high = (level_db((magnitudes + sign * reach).clip(0) ** 2, absent) for sign in (-1, 1))
    return low, high, masked(degrees, absent)


DECAYING = "the response still decays at its end, which hides the noise"
_SHORTEST = 256  # samples after the peak
_STRETCHES = (0.85, 0.5, 0.25, 0.125)  # of those, in which the noise may be read
_CLEAN = 0.2  # the logarithm of the correction up to which a longer stretch is the better
_RINGS = 3.0  # times the noise's radius


def response_interval(estimate: Estimate, frequencies_hz: ArrayLike) -> Masked:
    """The radius round the complex response that holds the noiseless one in 95 % of cases: (channels, frequencies).

    It is masked outside the valid band, where a click hit, and where the response ends before its decay does.
    """
    return explained_interval(estimate, frequencies_hz)[0]


def explained_interval(estimate: Estimate, frequencies_hz: ArrayLike) -> tuple[Masked, np.ndarray]:
    """The same, and for each masked radius the reason."""
    hz = np.array(frequencies_hz, dtype=np.float64, ndmin=1)
    if hz.ndim != 1 or not np.isfinite(hz).all():
        raise InputError(f"frequencies_hz has the shape {hz.shape} or is not finite. Give one list of frequencies")
    response, (low, high) = estimate.response, estimate.band_hz or (np.inf, np.inf)
    radii, reasons = np.zeros((response.channels, len(hz))), np.full((response.channels, len(hz)), "", dtype=object)
    for channel, samples in enumerate(response.samples):
        peak = int(np.abs(samples).argmax())
        if channel + 1 in estimate.silent_channels:
            reasons[channel] = "the channel holds no answer"
        elif (
            not (estimate.band_hz and estimate.tail_s)
            or (margins := Margins.of(estimate, samples)).stop < peak + _SHORTEST
        ):
            reasons[channel] = "the response has no tail in which to read the noise"
        elif len(hz):
            band = low / response.rate, high / response.rate
            radii[channel], decaying = _radii(samples, peak, margins, band, hz / response.rate)
            reasons[channel, decaying] = DECAYING
            if estimate.referenced:
                gains = np.abs(Spectrum(samples, 0)(hz / response.rate))
                radii[channel] += gains * _divisor_error(margins, band[0], hz / response.rate)
    for first, last in estimate.spoiled_hz:
        reasons[:, (hz >= first) & (hz <= last)] = "a click or a dropout spoiled this band"
    reasons[:, (hz < low * (1 - 1e-9)) | (hz > high * (1 + 1e-9))] = "the response is not valid here"
    return masked(radii, reasons != ""), reasons


def _radii(
    samples: Real, peak: int, margins: Margins, band: tuple[float, float], frequencies: Real
) -> tuple[Real, np.ndarray]:
    """The radii, and where the decay leaves none."""
    reverberation, length, stop = Reverberation(samples, peak, margins, band), margins.noisy, margins.stop

    def at(by_band: Real) -> Real:
        values: Real = np.interp(frequencies, reverberation.centres, by_band)
        return values

    radii, left = np.zeros(len(frequencies)), np.ones(len(frequencies), dtype=bool)
    beyond: Real = np.zeros(len(frequencies))
    if margins.overhang > _SHORTEST:
        beyond = density(samples[stop:], band, frequencies).smooth * (len(samples) - stop)
    for share in _STRETCHES:
        correction, scatter = map(at, reverberation.correction(taper(24), share))
        chosen = left & ((correction > -_CLEAN / share) | (share == _STRETCHES[-1]))
        if chosen.any():
            count = round(share * (stop - peak))
            noise = density(samples[stop - count : stop], band, frequencies[chosen])
            scale = np.exp(correction[chosen])
            lengths = length + np.minimum(beyond[chosen] / (noise.smooth * scale).clip(1e-300), margins.overhang)
            random = radius(noise.smooth * scale * lengths, 1 / (1 / noise.independent + scatter[chosen]))
            # A tone adds up in amplitude, not in power. This is within 2 % of Rice's quantile.
            tone = noise.lines * lengths**2 / (0.8 * count)
            radii[chosen] = 2 / 3 * random + np.sqrt(tone + random**2 / 9)
        left &= ~chosen
    radii = np.hypot(radii, _ringing(samples, margins, frequencies, radii))
    return np.maximum(radii, ROUNDING * abs(samples[peak])), at(1.0 * reverberation.hidden) >= 0.5


def _ringing(samples: Real, margins: Margins, frequencies: Real, radii: Real) -> Real:
    """What stands clear of the noise early in the lead: the band's edges ring there, and harmonics die away.

    The fade has taken away about as much as it has left, and either is an error.
    """
    early, weights = margins.early(samples, 0.65)
    if len(early) < 16 or not margins.fade_in:
        return np.zeros(len(frequencies))
    size = fast_length(4 * len(early))
    left = np.interp(frequencies, fft.rfftfreq(size), np.abs(fft.rfft(early, size)))
    ringing: Real = 2 * left * (left > _RINGS * radii * np.sqrt(weights @ weights / margins.noisy))
    return ringing


def _divisor_error(margins: Margins, low: float, frequencies: Real) -> Real:
    """The share by which a reference errs. It is a wire, which rings at the band's `low` edge far more than a device.

    Its fade of F samples ends in that ringing with a step of pi^2 / 2 F^2 in curvature, which falls as 1 / w^3.
    That lies too near the onset to be seen in the quotient.
    """
    if not margins.fade_in:
        return np.zeros(len(frequencies))
    ringing = min(low, 1 / (np.pi * max(margins.lead - margins.fade_in, 1)))  # a sinc that passes up to low / 2
    shares: Real = ringing * (np.pi / margins.fade_in) ** 2 / 2 / (2 * np.pi * (frequencies.clip(low) - low / 2)) ** 3
    return shares.clip(max=WIRE_TOLERANCE)


# A floor is the larger of two estimates, so it lies this much high in power, and scatters little.
_HIGH, _INDEPENDENT = 1.1, 100.0


def harmonics_interval(estimate: Estimate) -> Masked:
    """The radius round each of `estimate.harmonics.values` that holds the noiseless value in 95 % of cases.

    It has their shape, and is masked where they are, and where a click hit the frequency that was playing.
    """
    if (table := estimate.harmonics) is None:
        raise InputError("the estimate has no harmonics. They come from rising exponential sweeps and stepped sines")
    hz, absent = table.frequencies_hz, np.ma.getmaskarray(table.values).copy()
    radii = radius(table.floor.filled(0) ** 2 / _HIGH, _INDEPENDENT)
    # A sweep's fundamental is the response. Tones are divided by a reference's sweep, whose noise lies within that.
    if not table.from_tones or estimate.referenced:
        linear = response_interval(estimate, hz)
        radii[:, 0] = np.hypot(linear.filled(0), radii[:, 0] * table.from_tones)
        absent[:, 0] |= np.ma.getmaskarray(linear)
    for first, last in () if table.from_tones else estimate.spoiled_hz:
        absent |= (hz >= first) & (hz <= last)
    return masked(radii, absent)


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
