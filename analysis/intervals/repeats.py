"""What the differences between the repeats of a measurement say about the error of their mean.

Repeats differ by noise, and because the device changes: air moves and warms, and a voice coil heats. Noise is new in
each repeat, and averages out. A slow change does not, and it goes on after the capture. So the two are told apart, in
each third octave, by where they lie in the impulse response. A change lies where the response is, and noise anywhere.

The differences are taken as contrasts: orthonormal combinations of the repeats whose weights sum to zero, from the
slowest to the fastest (a discrete cosine transform). Noise has the same power in each contrast as in one repeat.
Frequencies are in cycles per sample, and a variance is that of the frequency response.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Band, Complex, Real
from ...core.fourier import fast_length
from ..dsp.constant_q import INDEPENDENT_SHARE, ThirdOctaves, smoothed
from ..dsp.noise import CIRCLE_RATIO, confidence_radius, student_factor, tone_bins, walk_ratio

_AGREEMENT_RATIO = 2.0  # the response's power over that of the differences, where the repeats have a correlation of 0.6
_CHANCE_RATIO = 4.0  # a fit begins to count at so many times the power of chance, which 2 % of chance fits reach
_CHANCE_SIGMAS = 0.8  # standard errors by which the differences must exceed the noise to count as a change (empirical)
_DRIFT_PAUSE = 0.3  # of a capture's length, for which a drift goes on before the next: a few seconds
_DRIFT_EXPONENT = 16  # a change counts as a drift only if the slowest contrast has nearly all of it (empirical)
_PERIODS_DRIFT_WEIGHT = 0.75  # air changes smoothly over the second or so that a period lasts (empirical)
_BANDS_ABOVE = 7  # third octaves from which a change is extrapolated downwards
_MAX_HIDDEN = 2.0  # times the noise's variance: a larger change would have shown in the band itself (empirical)
_POOLED_BANDS = 5  # third octaves over which the slow and the fast contrasts are compared


class _BandScatter(NamedTuple):
    """The power of the contrasts in one band, in three parts.

    Attributes
    ----------
    level : float
        The power of the mean response.
    common : float
        A change of all paths together, such as of the gain, the delay or the speed of sound: the mean of the contrasts.
    paths : ndarray
        A change of each path by itself, as by turbulence, in each contrast.
    independent : float
        The number of independent values in one contrast's `paths`.
    noise : float
        All else, as the mean of the contrasts.
    """

    level: float
    common: float
    paths: Real
    independent: float
    noise: float


class RepeatScatter:
    """The differences between the repeats in one channel, in overlapping third octaves.

    Parameters
    ----------
    repeats : sequence of ndarray
        Two or more impulse responses on one time axis, in the order of time.
    band : tuple of float
        Where they are valid.
    steady_noise : callable
        Gives, at any frequencies, the density of the steady noise in the mean of the repeats.
    lead_in : float
        How long the stimulus plays before the repeats that are averaged, as a share of their time.
    """

    def __init__(
        self, repeats: Sequence[Real], band: Band, steady_noise: Callable[[Real], Real], lead_in: float
    ) -> None:
        count = len(repeats)
        size = fast_length(2 * len(repeats[0]))
        spectra = fft.rfft(fft.dct(np.array(repeats), axis=0, norm="ortho"), size)
        spectra[0] /= np.sqrt(count)  # the mean, which is followed by the contrasts
        spectra[:, tone_bins(np.sum(np.abs(spectra[1:]) ** 2, axis=0))] = 0  # hum would widen its whole band
        thirds = ThirdOctaves(size, band)
        self._centres = thirds.centres
        steady = count * steady_noise(thirds.centres) * size / thirds.lengths
        share = len(repeats[0]) / size
        bands = [
            _split_scatter(each[0], each[1:], noise, share)
            for each, noise in zip(thirds.envelopes(spectra), steady, strict=True)
        ]
        level, common, paths, independent, noise = map(np.array, zip(*bands, strict=True))
        self._level = level
        bins = thirds.lengths * share
        self._noise = confidence_radius(noise / count, INDEPENDENT_SHARE * bins * (count - 1)) ** 2
        # A common change is one number at all frequencies, so smoothing gains it no degrees of freedom.
        of_walk = student_factor(count) ** 2 * walk_ratio(count, lead_in)
        of_drift = CIRCLE_RATIO * _drift_ratio(count, lead_in)
        variance = _variance_of_mean(paths.T, independent, lead_in)
        # As in `student_factor`, the degrees of freedom are those of two captures.
        of_paths = confidence_radius(variance, 2 * independent * (count - 1)) ** 2
        hidden = np.minimum(_from_above(variance, level * thirds.centres**2), _MAX_HIDDEN * noise / count)
        self._change = max(of_walk, of_drift) * common + np.maximum(of_paths, CIRCLE_RATIO * hidden)

    def noise_radii(self, frequencies: Real) -> Real:
        """Return the 95 % radii for the noise under the whole response, steady or not, but without hum."""
        return self._radii(frequencies, self._noise)

    def change_radii(self, frequencies: Real) -> Real:
        """Return the 95 % radii for the change of the device, during the capture and up to the next one."""
        return self._radii(frequencies, self._change)

    def relative_change_radii(self, frequencies: Real) -> Real:
        """Return the `change_radii` over the RMS gain nearby."""
        return self._radii(frequencies, self._change / self._level.clip(1e-300))

    def _radii(self, frequencies: Real, squares: Real) -> Real:
        return np.asarray(np.sqrt(np.interp(frequencies, self._centres, squares)))


def _split_scatter(mean: Complex, contrasts: Complex, noise: float, share: float) -> _BandScatter:
    """Split the contrasts of one band, of which the response fills a first `share`.

    `noise` is the power that steady noise gives each of their samples. It is raised if they show more by themselves.

    A change is sought where the mean stands above both the noise and the contrasts. A small change of the gain or the
    delay adds a multiple of the response h(t), and one of the speed of sound or the absorption a multiple of t h(t).
    These two are fitted, and count as common if they explain more than chance would.
    """
    level = float(np.sum(np.abs(mean) ** 2))
    total = np.abs(contrasts) ** 2
    scatter = smoothed(total.mean(axis=0))
    power = smoothed(np.abs(mean) ** 2)
    within = slice(math.ceil(share * len(mean)))
    if len(apart := scatter[within][power[within] < _AGREEMENT_RATIO * scatter[within]]):
        noise = max(noise, float(np.median(apart)))
    agree = power > _AGREEMENT_RATIO * np.maximum(scatter, noise)
    count = int(agree.sum())
    if count < 3:  # the two fits would explain anything
        return _BandScatter(level, 0.0, np.zeros(len(contrasts)), 1.0, float(total.sum(axis=-1).mean()))
    times = (np.arange(len(mean)) + len(mean) // 4) % len(mean)  # ringing before the start wraps to the end
    basis = np.linalg.qr(np.stack([mean, times * mean], axis=-1) * agree[:, None])[0]
    weights = contrasts @ basis.conj()
    residual = smoothed(np.mean(np.abs(contrasts - weights @ basis.T) ** 2, axis=0))
    chance = np.maximum(residual, noise) @ np.abs(basis) ** 2 / INDEPENDENT_SHARE
    fitted = np.abs(weights) ** 2
    common = fitted @ _beyond_chance(fitted.mean(axis=0), _CHANCE_RATIO * chance)
    independent = INDEPENDENT_SHARE * count * len(contrasts)
    paths = total[:, agree].sum(axis=-1) - common - count * noise
    paths *= _beyond_chance(paths.mean(), _CHANCE_SIGMAS * count * noise / np.sqrt(independent))
    spread = residual[agree].sum() ** 2 / max(residual[agree] @ residual[agree], 1e-300)  # the samples that it fills
    rest = total.sum(axis=-1).mean() - common.mean() - paths.mean()
    return _BandScatter(level, float(common.mean()), paths, max(INDEPENDENT_SHARE * spread, 1), max(float(rest), 0))


def _beyond_chance(power: Real | float, threshold: Real | float) -> Real:
    """Return the share of a power that counts: none up to the threshold, and soon all of it."""
    return np.asarray(1 - (threshold / np.maximum(power, threshold).clip(1e-300)) ** 2)


def _variance_of_mean(paths: Real, independent: Real, lead_in: float) -> Real:
    """Return the variance that a change of the paths gives the mean, from its power with the shape (contrasts, bands).

    How far a change goes on shows in the share of its power that the slowest of the contrasts has. Fresh draws spread
    it evenly, a random walk gives contrast k of K repeats a share in proportion to 1 / sin(pi k / 2K)^2, and a steady
    drift leaves it all in the slowest. The variance rises in a line from the first case to the second, and then late
    to the third. Two repeats have one contrast, and cannot tell. They get a geometric mean of a walk and a drift,
    nearer to the drift if they are periods, which follow each other sooner than sweeps do.
    """
    count = len(paths) + 1
    power = paths.mean(axis=0)
    walk = walk_ratio(count, lead_in)
    drift = _drift_ratio(count, lead_in)
    if count == 2:
        return np.asarray(walk * (drift / walk) ** (_PERIODS_DRIFT_WEIGHT if lead_in else 1 / 2) * power)
    of_walk = np.sin(np.pi * np.arange(1, count) / (2 * count)) ** -2.0
    weights = independent * (power > 0)
    slowest = (paths[0] / power.clip(1e-300)).clip(0, count - 1)  # over the mean of the contrasts
    excess = (_pooled(weights * (slowest - 1)) / _pooled(weights).clip(1e-300)).clip(0)
    line = 1 / count + (walk - 1 / count) * (excess / (of_walk[0] / of_walk.mean() - 1)).clip(max=1)
    return np.asarray(power * (line + (drift - line) * (excess / (count - 2)) ** _DRIFT_EXPONENT))


def _from_above(variance: Real, scale: Real) -> Real:
    """Return each band's variance as the bands just above it predict it, if it is proportional to `scale`.

    A change of delay grows with the frequency. Where it sinks into the noise it can no longer be seen, but it still
    counts, since it does not average out.
    """
    ratios = np.pad(variance / scale.clip(1e-100), (0, _BANDS_ABOVE))
    return np.asarray(scale * np.median(sliding_window_view(ratios[1:], _BANDS_ABOVE), axis=-1))


def _drift_ratio(repeats: int, lead_in: float) -> float:
    """Return what `walk_ratio` does, for a steady drift of d for each of K repeats.

    Their sample variance is d^2 K (K + 1) / 12, and the next capture's mean lies d K further on, and more by the
    `lead_in` and a pause.
    """
    return 6 * repeats * (1 + lead_in + _DRIFT_PAUSE) ** 2 / (repeats + 1)


def _pooled(values: Real) -> Real:
    return np.convolve(np.pad(values, _POOLED_BANDS // 2), np.ones(_POOLED_BANDS), "valid")
