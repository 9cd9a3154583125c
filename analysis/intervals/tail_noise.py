"""How much of an impulse response's tail is noise, and how much is still its decay.

A confidence interval needs the noise density, and the energy of the window through which that noise was seen.
`WindowShape` infers the window from a finished estimate. `DecayFit` models the tail as noise plus an exponential decay,
so that a reading of the noise can be corrected for the reverberation in it.

The tail is a late stretch of the response that no fade touches, and the pre-onset margin is the part before the first
arrival. A mean power of K independent values has the relative variance 1 / K. Lengths are in samples, and frequencies
in cycles per sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from ...core.arrays import Band, Real, fades, ramp
from ...core.fourier import fast_length
from ..deconvolution.windowing import FADE_IN_SHARE
from ..dsp.bands import band_means, log_band_edges
from ..dsp.constant_q import ThirdOctaves
from ..dsp.noise import tail_density, tail_window
from ..dsp.stft import Mask
from ..estimate import BandErrors, Estimate

MIN_TAIL_SAMPLES = 256  # the shortest tail that is used, which gives `DecayFit` frames of 16 samples
_TAIL_SHARES = (0.85, 0.5, 0.25, 0.125)  # of what follows the peak: the last stretches in which the noise may be read
# A stretch whose noise needs a larger correction for the decay in it gives way to a shorter one.
_MAX_DECAY_CORRECTION = 0.2  # in ln(power), divided by the stretch's share
_SURE_INDEPENDENT = 4.0  # a reading from fewer values widens a radius by over a fifth
_FADED_RATIO = 0.05  # an end that is 13 dB quieter than the tail has been faded
_QUIET_SHARE = 0.85  # of the pre-onset margin, which the onset's own rise does not reach
_HOPS = 32  # the time from the peak to the end of the tail is cut into so many steps, each half a frame
_MAX_INDEPENDENT = 100  # values counted in a band of one frame; no decay is so exactly exponential that more help
_MAX_INDEPENDENT_EARLY = 300  # values counted in a band of the pre-onset margin: as many as in three frames
_FIT_RANGE = 10**2.5  # frames over 25 dB above the end of the tail are not fitted: they may decay at another rate
_FALLS_DB = np.geomspace(12, 800, 20)  # the decays that are tried, as falls from the peak to the end of the tail
_ENDS_DB = np.r_[-700:-100:12.0, -100:-20:4.0, -20:31:2.0]  # the levels at which they end, re the noise
_MIN_START_DB = -6.0  # re the noise; a decay that starts lower could not be seen
_FINISHED_DB = -8.0  # a decay that ends below this, re the noise, adds under 0.7 dB to it
_HIDING_DB = 6.0  # a decay that ends above this, re the noise, leaves the noise a fifth of the power or less
_UNRECORDED_RATIO = 0.01  # a pre-onset margin 20 dB below the end of the tail came before the recording began


@dataclass(frozen=True)
class WindowShape:
    """The window by which one channel of an impulse response was cut, in samples from the response's start.

    Attributes
    ----------
    pre_onset : int
        The length of the margin before the earliest onset.
    stop : int
        Where the tail ends.
    energy : float
        The sum of the squared window, without the overhang. A fade counts as 3/8 of its length.
    fade_in, fade_out : int
        The lengths of the fades. They are 0 for a whole period, which is not faded.
    overhang : int
        The length between the tail and the fade-out, where a sweep's later frequencies were no longer recorded.
    begin : int
        The number of zeros before the margin, in a channel that arrives later than the others.
    rise : callable
        The shape of the fade-in, against a position from 0 to 1.
    """

    pre_onset: int
    stop: int
    energy: float
    fade_in: int = 0
    fade_out: int = 0
    overhang: int = 0
    begin: int = 0
    rise: Callable[[Real], Real] = ramp

    @classmethod
    def infer(cls, estimate: Estimate, samples: Real) -> Self:
        """Infer the window of one channel, `samples`, of an estimate. Without a tail, `stop` is 0.

        Whether it was faded is read from the power at its two ends, in the first difference, which ignores an offset.
        """
        response = estimate.response
        peaks = np.abs(response.samples).argmax(axis=-1)
        pre_onset = min(int(peak) for number, peak in enumerate(peaks, 1) if number not in estimate.silent_channels)
        if estimate.onset_s is not None:
            pre_onset = max(min(pre_onset, round((estimate.onset_s - response.start_s) * response.rate)), 0)
        stop_s = estimate.tail_s[1] - response.start_s if estimate.tail_s else 0
        stop = max(min(round(stop_s * response.rate), len(samples)), 0)
        fade_out = min(len(samples) - stop, pre_onset)
        power = np.diff(samples) ** 2
        tail = power[stop - (stop - pre_onset) // 8 : stop]
        end = max(fade_out // 16, 2)
        if not (len(tail) and min(power[:end].mean(), power[-end:].mean()) < _FADED_RATIO * tail.mean()):
            return cls(pre_onset, stop, len(samples))
        rise = estimate._rise
        fade_in = round(FADE_IN_SHARE * pre_onset) if rise is ramp else pre_onset
        begin = min(int(np.argmax(samples != 0)), max(int(np.abs(samples).argmax()) - pre_onset, 0))
        energy = stop - begin - 5 / 8 * fade_in + 3 / 8 * fade_out
        return cls(pre_onset, stop, energy, fade_in, fade_out, len(samples) - stop - fade_out, begin, rise)

    def pre_onset_part(self, samples: Real, share: float) -> tuple[Real, Real] | None:
        """Return a first `share` of the pre-onset margin under a taper, and its weights: the taper times the fade-in.

        Return None if that is too short for a spectrum, or if the response is a whole period, whose decay wraps round
        into the margin.
        """
        count = round(share * self.pre_onset)
        if count < 16 or not self.fade_in:
            return None
        taper = fades(count, count // 4, count // 3)
        return samples[self.begin :][:count] * taper, taper * self.rise((np.arange(count) + 0.5) / self.fade_in)


class NoiseReading(NamedTuple):
    """The noise in a frequency response, at some frequencies.

    Attributes
    ----------
    variance : ndarray
        That of the broadband noise, with the decay that was cut off.
    independent : ndarray
        The number of independent values from which it was estimated.
    tones : ndarray
        The squared error from hum and other steady tones.
    is_hidden : ndarray of bool
        Where the decay hides the noise, so that the reading means nothing.
    """

    variance: Real
    independent: Real
    tones: Real
    is_hidden: Mask


class TailNoise:
    """The noise in the tail of one channel, `samples`, cut by a window of this `shape` and valid in `band`."""

    def __init__(self, samples: Real, shape: WindowShape, band: Band) -> None:
        self._samples = samples
        self._shape = shape
        self._band = band
        self._peak = int(np.abs(samples).argmax())
        self._decay = DecayFit(samples, self._peak, shape, band)

    def read(self, frequencies: Real) -> NoiseReading:
        """Return the noise that the tail shows at these frequencies.

        At each the density is read in the longest final stretch that the decay hardly reaches, and is corrected for
        what decay is left. Times the window's energy, that is the variance of the frequency response. The overhang,
        between the tail and the fade-out, adds only as much as it holds: the frequencies that were no longer recorded
        have no noise there. A steady tone of the complex amplitude a reads 0.8 |a|^2 times the stretch's length in the
        periodogram, where 0.8 is the reciprocal of the noise bandwidth of `tail_window` in bins. It is scaled from
        there to the whole window.
        """
        shape = self._shape
        decay = self._decay
        overhang_energy: Real = np.zeros(len(frequencies))
        if shape.overhang > MIN_TAIL_SAMPLES:
            overhang = self._samples[shape.stop :]
            overhang_energy = tail_density(overhang, self._band, frequencies).broadband * len(overhang)
        variance, independent, tones = np.zeros((3, len(frequencies)))
        pending = np.ones(len(frequencies), dtype=bool)
        for share in _TAIL_SHARES:
            correction, correction_variance = (
                np.interp(frequencies, decay.centres, x) for x in decay.correction(share)
            )
            chosen = pending & ((correction > -_MAX_DECAY_CORRECTION / share) | (share == _TAIL_SHARES[-1]))
            pending &= ~chosen
            if not chosen.any():
                continue
            count = round(share * (shape.stop - self._peak))
            noise = tail_density(self._samples[shape.stop - count : shape.stop], self._band, frequencies[chosen])
            density = noise.broadband * np.exp(correction[chosen])
            lengths = shape.energy + np.minimum(overhang_energy[chosen] / density.clip(1e-300), shape.overhang)
            variance[chosen] = density * lengths
            independent[chosen] = 1 / (1 / noise.independent + correction_variance[chosen])
            tones[chosen] = noise.tones * lengths**2 / (0.8 * count)
        is_hidden = np.interp(frequencies, decay.centres, decay.hides_noise.astype(float)) >= 0.5
        return NoiseReading(variance, independent, tones, is_hidden)


class ShortTailNoise:
    """The noise in one channel, `samples`, as the estimator has read it around a response with a short tail.

    `parts` are the errors of the channel and of any reference by which it was divided, whose relative variances add.
    A `tail` adds its tones. If it `is_whole`, with every frequency up to the fade-out, it is used wherever it is sure.
    """

    def __init__(
        self, samples: Real, rate: int, parts: Sequence[BandErrors], tail: TailNoise | None, *, is_whole: bool
    ) -> None:
        self._tail = tail
        self._is_whole = is_whole
        self._centres = parts[0].centres_hz / rate
        size = fast_length(max(len(samples), 6 * rate))
        bands = ThirdOctaves(size, (self._centres[0] / 2 ** (1 / 3), self._centres[-1] * 2 ** (1 / 3)))
        level = _log_interp(self._centres, bands.centres, bands.mean_power(fft.rfft(samples, size)))
        variances = np.array([part.relative_variance * level for part in parts]).clip(1e-100)
        independent = np.array([part.independent for part in parts])
        self._is_known = independent.all(axis=0)
        self._variance = variances.sum(axis=0)
        self._independent = self._variance**2 / np.sum(variances**2 / independent.clip(1), axis=0)

    def read(self, frequencies: Real) -> NoiseReading:
        """Return the noise at these frequencies. It is hidden wherever a band on either side is unknown."""
        around = NoiseReading(
            _log_interp(frequencies, self._centres, self._variance),
            np.interp(frequencies, self._centres, self._independent),
            np.zeros(len(frequencies)),
            np.interp(frequencies, self._centres, ~self._is_known) > 0,
        )
        if not self._tail:
            return around
        within = self._tail.read(frequencies)
        around = around._replace(tones=within.tones * ~within.is_hidden)
        is_better = ~within.is_hidden & ((within.independent >= _SURE_INDEPENDENT) | around.is_hidden) & self._is_whole
        return NoiseReading(*(np.where(is_better, one, other) for one, other in zip(within, around, strict=True)))


def _log_interp(frequencies: Real, centres: Real, powers: Real) -> Real:
    return np.asarray(np.exp(np.interp(frequencies, centres, np.log(powers.clip(1e-300)))))


class DecayFit:
    """A fit of noise plus an exponential decay to the power of an impulse response, in each third octave.

    The model of the power is N (1 + E exp(r t)), where t runs back from 0 at the end of the tail to 1 at the peak. N is
    the noise, E the decay's final power re the noise, and r its rate. Each pair (r, E) on a grid is weighted by its
    likelihood. So a narrow band, which cannot tell the pairs apart, says so through the variance of its result.

    Where the decay has not ended, the pre-onset margin counts as one more frame that holds noise alone, unless the
    decay of a harmonic makes it the louder.

    Parameters
    ----------
    samples : ndarray
        One channel of the response.
    peak : int
        The index of its peak.
    shape : WindowShape
        The window by which it was cut.
    band : tuple of float
        Where it is valid.

    Attributes
    ----------
    centres : ndarray
        The centre frequency of each band.
    hides_noise : ndarray of bool
        Whether, in each band, the decay ends too far above the noise for the noise to be read.
    """

    def __init__(self, samples: Real, peak: int, shape: WindowShape, band: Band) -> None:
        span = shape.stop - peak
        levels, independent, edges = _frame_powers(samples[: shape.stop], span // _HOPS, band)
        self.centres = (edges[:-1] + edges[1:]) / 2
        falls_db, ends_db = (grid.ravel() for grid in np.meshgrid(_FALLS_DB, _ENDS_DB))
        visible = falls_db + ends_db > _MIN_START_DB
        self._rates = falls_db[visible] * np.log(10) / 10
        self._ends = 10 ** (ends_db[visible] / 10)
        # What was still to come at the end has been cut off, about from the middle of the fade. It is an error too.
        at_cut = self._ends * np.exp(-self._rates * (shape.overhang + 0.55 * shape.fade_out) / span)
        self._cut_off = at_cut * span / self._rates / shape.energy

        models = self._models(1 - np.arange(2, _HOPS) / _HOPS)
        end_level = levels[:, -4:].mean(axis=-1, keepdims=True)
        fitted = np.cumsum((levels > _FIT_RANGE * end_level)[:, ::-1], axis=-1)[:, ::-1] == 0
        ratios = (independent * levels * fitted) @ (1 / models).T
        logarithms = (independent * fitted) @ np.log(models).T
        count = independent * fitted.sum(axis=-1, keepdims=True)
        end_db = _likelihoods(ratios, logarithms, count) @ (10 * np.log10(self._ends.clip(0.01)))

        early_level, early_count = _pre_onset_powers(samples, shape, edges)
        is_noise = (early_level < end_level) & (early_level > end_level * _UNRECORDED_RATIO)
        early_count = np.where(is_noise & (end_db[:, None] > _FINISHED_DB), early_count, 0)
        self._weights = _likelihoods(ratios + early_count * early_level, logarithms, count + early_count)
        self.hides_noise = (end_db > _HIDING_DB) & (early_count[:, 0] == 0)

    def correction(self, share: float) -> tuple[Real, Real]:
        """Return, for each band, how to correct a noise density that was read in the last `share` of the decay.

        The first array is the expected natural logarithm of the error's power over that reading. The error is the noise
        and the decay that was cut off. The second array is the variance of that logarithm.
        """
        window = tail_window(24)
        reading = self._models(np.linspace(share, 0, len(window))) @ window**2 / (window @ window)
        logarithms = np.log((1 + self._cut_off) / reading)
        expected = self._weights @ logarithms
        return expected, (self._weights @ logarithms**2 - expected**2).clip(0)

    def _models(self, before_end: Real) -> Real:
        """Return 1 + E exp(r t) at the times t `before_end`, with a row for each pair of the grid."""
        return np.asarray(1 + self._ends[:, None] * np.exp(np.outer(self._rates, before_end)))


def _frame_powers(samples: Real, hop: int, band: Band) -> tuple[Real, Real, Real]:
    """Return the power density of the last frames of `samples`, in third octaves of two bins or more.

    The Hann frames overlap by half, and the first, which holds the peak, is left out. The results are the densities
    with the shape (bands, frames), a column of the independent values in each, and the frequencies of the bands' edges.
    """
    frames = sliding_window_view(samples[-_HOPS * hop :], 2 * hop)[hop::hop]
    power = np.abs(fft.rfft(frames * np.hanning(2 * hop))) ** 2 / (0.75 * hop)
    first = min(max(round(band[0] * 2 * hop), 1), hop - 1)
    edges = log_band_edges(first, min(round(band[1] * 2 * hop), hop), per_octave=3, min_bins=2)
    independent = np.minimum(0.5 * np.diff(edges) + 0.35, _MAX_INDEPENDENT)  # a Hann window correlates its neighbours
    return band_means(power, edges).T.clip(1e-300), independent[:, None], (edges - 0.5) / (2 * hop)


def _pre_onset_powers(samples: Real, shape: WindowShape, edges: Real) -> tuple[Real, Real]:
    """Return columns of the power density in the pre-onset margin between `edges`, and of its independent values."""
    margin = shape.pre_onset_part(samples, _QUIET_SHARE)
    if margin is None:
        return np.zeros((len(edges) - 1, 1)), np.zeros((len(edges) - 1, 1))
    early, weights = margin
    size = fast_length(max(2 * len(early), round(2 / np.diff(edges).min())))
    levels = band_means(np.abs(fft.rfft(early, size)) ** 2 / (weights @ weights), np.rint(edges * size).astype(int))
    independent = np.diff(edges) * (weights @ weights) ** 2 / np.sum(weights**4) + 0.4  # about bandwidth times duration
    return levels[:, None], np.minimum(independent, _MAX_INDEPENDENT_EARLY)[:, None]


def _likelihoods(ratios: Real, logarithms: Real, count: Real) -> Real:
    """Return the likelihood of each model, with the shape (bands, models), scaled so that each row sums to 1.

    Powers p with k independent values each are gamma distributed around N m, for a model m. The arguments are the sums
    of k p / m, of k ln(m), and of k. The most likely noise is N = ratios / count, which leaves the log-likelihood
    -count ln(N) - logarithms.
    """
    return np.asarray(special.softmax(-count * np.log(ratios / count) - logarithms, axis=-1))
