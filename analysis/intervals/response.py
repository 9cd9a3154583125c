"""95 % confidence intervals of the frequency response and of the harmonics.

Deconvolution spreads steady noise evenly over the impulse response. So its tail shows the noise under all of it, after
every average, division and correction, whatever the method was. At one frequency that noise is a circular complex
Gaussian. The interval is therefore a circle around the complex value, and is given by its radius. Where the tail
is short, the estimator has read the noise around the response. Repeats add how they differ.

The tail is a late stretch of the response that no fade touches. The pre-onset margin is the part before the first
arrival, over most of which the window fades in. A harmonic's floor is the RMS of the noise in it. Frequencies whose
names do not end in `_hz` are in cycles per sample.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from ...core import InputError
from ...core.arguments import checks_signals
from ...core.arrays import Band, Real
from ...core.fourier import Spectrum, fast_length
from ..deconvolution.short_tail import SHORT_TAIL_S
from ..deconvolution.windowing import FADE_IN_SHARE, GAIN_TOLERANCE
from ..dsp.bands import smoothed_spectrum, third_octave_centres
from ..dsp.noise import CIRCLE_RATIO, NUMERICAL_FLOOR, confidence_radius
from ..dsp.stft import Mask, true_runs
from ..estimate import Estimate, Harmonics, Masked, active_channels, level_db, masked
from .repeats import RepeatScatter
from .tail_noise import MIN_TAIL_SAMPLES, ShortTailNoise, TailNoise, WindowShape

STILL_DECAYING = "the response still decays at its end, which hides the noise"
_MIN_INDEPENDENT = 3.0  # values that a tail counts as beside repeats, which leave only its decay in doubt
_RINGING_RADII = 3.0  # ringing counts from so many 95 % radii, which noise exceeds in one case of 20^9
_FLOOR_BIAS = 1.1  # a harmonic's floor is the larger of two estimates, so its power reads this much high
_FLOOR_INDEPENDENT = 100.0  # a harmonic's floor scatters as little as a mean of about this many independent values
_RESIDUAL_INDEPENDENT = 9.0  # the error of a harmonic's window is read from so many neighbouring frequencies
_NOISY_RADIUS = 0.5  # of the gain; with a radius this large, a level may be 6 dB too high


@checks_signals
def response_interval(estimate: Estimate, frequencies_hz: ArrayLike) -> Masked:
    """Return the radius around the complex frequency response that contains the true one in 95 % of cases.

    The true gain lies between |H| - r and |H| + r, and the true phase within arcsin(r / |H|). With one sweep or
    period only steady noise is counted. With repeats the radius includes how they differ, and leaves room for that
    change to go on until the next capture. No fault such as drift or clipping is counted.

    Parameters
    ----------
    estimate : Estimate
        From any method.
    frequencies_hz : array_like
        One frequency, or a list of them.

    Returns
    -------
    MaskedArray
        The radius r as a gain, with the shape (channels, frequencies). It is masked outside the valid band, in a
        corrupted band, in a silent channel, and where nothing shows the noise or how much of the decay was cut off.

    Raises
    ------
    InputError
        If the frequencies are not one list of finite numbers.
    """
    return explained_interval(estimate, frequencies_hz)[0]


def explained_interval(estimate: Estimate, frequencies_hz: ArrayLike) -> tuple[Masked, NDArray[np.object_]]:
    """Return the radii of `response_interval`, and an array of the reason why each is masked, or else ""."""
    hz = np.array(frequencies_hz, dtype=np.float64, ndmin=1)
    if hz.ndim != 1 or not np.isfinite(hz).all():
        raise InputError(f"frequencies_hz has the shape {hz.shape} or is not finite. Give one list of frequencies")
    low_hz, high_hz = estimate.band_hz or (np.inf, np.inf)
    radii = np.zeros((estimate.response.channels, len(hz)))
    reasons = np.full(radii.shape, "", dtype=object)
    for channel in range(estimate.response.channels):
        if channel + 1 in estimate.silent_channels:
            reasons[channel] = "the channel holds no response"
        elif (errors := _ChannelErrors.read(estimate, channel)) is None:
            reasons[channel] = "the response has no tail in which to read the noise"
        elif len(hz):
            radii[channel], decaying = errors.radii(hz / estimate.response.rate)
            reasons[channel, decaying] = STILL_DECAYING
    reasons[:, _is_corrupted(estimate, hz)] = "a click or a dropout corrupted this band"
    reasons[:, (hz < low_hz * (1 - 1e-9)) | (hz > high_hz * (1 + 1e-9))] = "the response is not valid here"
    return masked(radii, reasons != ""), reasons


def _is_corrupted(estimate: Estimate, hz: Real) -> Mask:
    bands_hz = np.reshape(estimate.spoiled_hz, (-1, 2))
    return np.asarray(((hz >= bands_hz[:, :1]) & (hz <= bands_hz[:, 1:])).any(axis=0))


class _ChannelErrors(NamedTuple):
    """What one channel of an estimate shows of its errors.

    Attributes
    ----------
    samples : ndarray
        The impulse response.
    shape : WindowShape
        The window by which it was cut.
    noise : TailNoise or ShortTailNoise
        The steady noise.
    scatter : RepeatScatter or None
        The differences between the repeats, if there are any.
    reference_low : float or None
        The low edge of the valid band, if the response was divided by a reference that was faded in.
    """

    samples: Real
    shape: WindowShape
    noise: TailNoise | ShortTailNoise
    scatter: RepeatScatter | None
    reference_low: float | None

    @classmethod
    def read(cls, estimate: Estimate, channel: int) -> Self | None:
        """Return the errors of a channel, or None if it is valid nowhere or nothing shows its noise."""
        if estimate.band_hz is None:
            return None
        rate = estimate.response.rate
        band = (estimate.band_hz[0] / rate, estimate.band_hz[1] / rate)
        samples = estimate.response.samples[channel]
        shape = WindowShape.infer(estimate, samples)
        of_reference = estimate._band_errors[estimate.response.channels :] if estimate.referenced else ()
        parts = [read() for read in (*estimate._band_errors[channel : channel + 1], *of_reference)]
        shortest = SHORT_TAIL_S * rate if parts else MIN_TAIL_SAMPLES  # in a short tail, ringing passes for a tone
        tail = TailNoise(samples, shape, band) if shape.stop >= np.abs(samples).argmax() + shortest else None
        is_whole = shape.overhang < MIN_TAIL_SAMPLES
        noise = ShortTailNoise(samples, rate, parts, tail, is_whole=is_whole) if parts else tail
        if noise is None:
            return None
        scatter = None
        if len(repeats := [each.samples[channel] for each in estimate.repeat_responses]) > 1:
            scatter = RepeatScatter(repeats, band, lambda at: noise.read(at).variance / shape.energy, estimate._lead_in)
        return cls(samples, shape, noise, scatter, band[0] if estimate.referenced and shape.fade_in else None)

    def radii(self, frequencies: Real) -> tuple[Real, Mask]:
        """Return the radii, and where the decay hides the noise so that they mean nothing.

        Repeats show the noise under the whole response, and no decay is mixed with it. The tail then counts only where
        it surely holds more, such as distortion or a decay that is the same in each repeat. A tail whose decay hides
        the noise still tells what was cut off, which a band that is unknown after a short tail does not.
        """
        samples = self.samples
        noise = self.noise.read(frequencies)
        is_hidden = noise.is_hidden
        if self.scatter:
            of_repeats = self.scatter.noise_radii(frequencies)
            surely = noise.variance * np.exp(-1 / np.sqrt(noise.independent))  # less one standard error
            holds_more = CIRCLE_RATIO * surely > of_repeats**2
            of_tail = confidence_radius(noise.variance, noise.independent.clip(_MIN_INDEPENDENT))
            random = np.where(holds_more, of_tail, of_repeats)
            is_hidden = is_hidden & (holds_more | isinstance(self.noise, ShortTailNoise))
        else:
            random = confidence_radius(noise.variance, noise.independent)
        # A tone adds up in amplitude, not in power. With the noise, this is within 2 % of the Rice quantile.
        radii = 2 / 3 * random + np.sqrt(noise.tones + random**2 / 9)
        radii = np.hypot(radii, _pre_ringing(samples, self.shape, frequencies, radii))
        radii = np.maximum(radii, NUMERICAL_FLOOR * np.abs(samples).max())
        if self.scatter:
            radii = np.hypot(radii, self.scatter.change_radii(frequencies))
        if self.reference_low is not None:
            gains = np.abs(Spectrum(samples, 0)(frequencies))
            radii += gains * _reference_error(self.shape, self.reference_low, frequencies)
        return radii, is_hidden


def _pre_ringing(samples: Real, shape: WindowShape, frequencies: Real, radii: Real) -> Real:
    """Return the error from what exceeds the noise, of these `radii`, in the first 65 % of the pre-onset margin.

    The band's edges ring there, and harmonics die away. The fade has removed about as much of that as it has left, and
    either is an error, so what is left counts twice.
    """
    margin = shape.pre_onset_part(samples, 0.65)
    if margin is None:
        return np.zeros(len(frequencies))
    early, weights = margin
    size = fast_length(4 * len(early))
    magnitudes = np.interp(frequencies, fft.rfftfreq(size), np.abs(fft.rfft(early, size)))
    return np.where(magnitudes > _RINGING_RADII * radii * np.sqrt(weights @ weights / shape.energy), 2 * magnitudes, 0)


def _reference_error(shape: WindowShape, low: float, frequencies: Real) -> Real:
    """Return the relative error that windowing leaves in a reference, which lies too near the onset to be seen.

    A loopback passes the band's `low` edge, so it rings there far more than a device does. Its fade-in of F samples
    ends in that ringing with a step of pi^2 / (2 F^2) in curvature, whose spectrum falls as 1 / w^3. That is
    exact for a raised cosine, and bounds the error of a sweep's smoother fade-in.
    """
    ringing = min(low, 1 / (np.pi * max((1 - FADE_IN_SHARE) * shape.pre_onset, 1)))  # a sinc that passes up to low / 2
    errors: Real = ringing * (np.pi / shape.fade_in) ** 2 / 2 / (2 * np.pi * (frequencies.clip(low) - low / 2)) ** 3
    return errors.clip(max=GAIN_TOLERANCE)


@checks_signals
def harmonics_interval(estimate: Estimate) -> Masked:
    """Return the radius around each complex harmonic that contains the noiseless value in 95 % of cases.

    The radii follow from each order's noise floor. A sweep's fundamental is the linear response, and has its interval.
    Behind a room, a sweep's harmonics add the part of their decay that could not be restored. Stepped sines against a
    reference are divided by that reference's sweep, so their fundamental adds both. With repeats, each order is also
    taken to change by the same share as the linear response at its output frequency.

    Parameters
    ----------
    estimate : Estimate
        From a rising exponential sweep or stepped sines.

    Returns
    -------
    MaskedArray
        The radii as gains, with the shape of `estimate.harmonics.values`. They are masked where those values are, and
        where a fault hit a sweep while that frequency was playing.

    Raises
    ------
    InputError
        If the estimate has no harmonics.
    """
    harmonics = estimate.harmonics
    if harmonics is None:
        raise InputError("the estimate has no harmonics. They come from rising exponential sweeps and stepped sines")
    absent = np.ma.getmaskarray(harmonics.values).copy()
    of_floor = confidence_radius(harmonics.floor.filled(0) ** 2 / _FLOOR_BIAS, _FLOOR_INDEPENDENT)
    radii = np.hypot(of_floor, _harmonic_change_radii(estimate, harmonics))
    if (shares := estimate._window_variance) is not None and shares[: len(radii)].shape == radii.shape:
        variance = shares[: len(radii)] * np.abs(harmonics.values.filled(0)) ** 2
        radii = np.hypot(radii, confidence_radius(variance, _RESIDUAL_INDEPENDENT))
    if not harmonics.from_tones or estimate.referenced:
        linear = response_interval(estimate, harmonics.frequencies_hz)
        radii[:, 0] = np.hypot(linear.filled(0), of_floor[:, 0] if harmonics.from_tones else 0)
        absent[:, 0] |= np.ma.getmaskarray(linear)
    if not harmonics.from_tones:
        absent |= _is_corrupted(estimate, harmonics.frequencies_hz)
    return masked(radii, absent)


def _harmonic_change_radii(estimate: Estimate, harmonics: Harmonics) -> Real:
    """Return the radii for a change between the repeats, with the shape of the harmonics.

    Order n crosses the same air as the linear response at n times its frequency, and so changes by the same share. As
    there, it is a share of the RMS gain nearby: a notch, where the paths cancel, changes as much as a peak.
    """
    radii = np.zeros(harmonics.values.shape)
    orders = np.arange(1, harmonics.values.shape[1] + 1)
    octaves = np.log2(harmonics.frequencies_hz)
    nearby = np.abs(octaves[:, None] - octaves) <= 1 / 6
    for channel in active_channels(estimate) if estimate.repeat_responses else ():
        if (errors := _ChannelErrors.read(estimate, channel)) and errors.scatter:
            values = harmonics.values[channel]
            power = np.abs(values.filled(0)) ** 2 @ nearby / (1.0 * ~np.ma.getmaskarray(values) @ nearby).clip(1)
            frequencies = np.outer(orders, harmonics.frequencies_hz) / estimate.response.rate
            radii[channel] = np.sqrt(power) * errors.scatter.relative_change_radii(frequencies)
    return radii


def level_and_phase_bounds(magnitudes: Real, radii: Masked) -> tuple[Masked, Masked, Masked]:
    """Return the lowest and the highest level in dB, and the phase to either side in degrees, of confidence circles.

    A circle that contains zero has no lowest level, and spans 180 degrees to either side.
    """
    absent = np.ma.getmaskarray(radii)
    r = radii.filled(0)
    degrees = np.where(r < magnitudes, np.degrees(np.arcsin((r / magnitudes.clip(1e-300)).clip(0, 1))), 180)
    low_db, high_db = (level_db(edge.clip(0) ** 2, absent) for edge in (magnitudes - r, magnitudes + r))
    return low_db, high_db, masked(degrees, absent)


def noisy_bands(estimate: Estimate) -> list[list[Band]]:
    """Return, for each channel, the runs of third octaves in which the response is under twice its radius for noise."""
    response = estimate.response
    centres_hz = third_octave_centres(estimate.band_hz or (0, 0))
    if estimate.band_hz is None or not len(centres_hz):
        return [[] for _ in range(response.channels)]
    edges_hz = np.r_[estimate.band_hz[0], np.sqrt(centres_hz[1:] * centres_hz[:-1]), estimate.band_hz[1]].tolist()
    power = np.array([smoothed_spectrum(samples, response.rate, centres_hz, 3) for samples in response.samples])
    is_noisy = (
        response_interval(replace(estimate, repeat_responses=()), centres_hz).filled(0) ** 2 > _NOISY_RADIUS**2 * power
    )
    return [[(edges_hz[first], edges_hz[stop]) for first, stop in true_runs(channel)] for channel in is_noisy]
