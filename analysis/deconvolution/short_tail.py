"""The error of a response whose tail is too short or still decays, read from the deconvolution around the response.

A recording that ends soon after a sweep leaves little tail that holds every frequency. But a frequency that was played
early was recorded for long afterwards, and one that was played late for long before. So each third octave is read at
the lags that were recorded for it: those nearest to the response, since they hold the noise of the moments at which the
band was playing. What a band's decay loses to the end of the recording, or to the window, is extrapolated and added.

A lag is a position in the recording less the position in the stimulus. A band's recorded share, at one lag, is the part
of its energy in the stimulus that falls within the recording there. Lengths and positions are in samples.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Band, Real, excerpt, fades
from ...core.fourier import fast_length
from ...core.memo import remembered
from ..dsp.bands import band_means, log_band_edges
from ..dsp.constant_q import INDEPENDENT_SHARE, SMOOTHING, ThirdOctaves, smoothed
from ..dsp.noise import tail_window
from ..dsp.stft import Mask
from ..estimate import BandErrors, Estimate
from .windowing import Window

SHORT_TAIL_S = 0.5  # after the peak; less gives a third octave at 50 Hz under five independent values
_DECAYING_RATIO = 8.0  # a tail 9 dB below the stretch before it may still decay, as one of up to 1.7 s does in a second
_MIN_OCTAVE_BINS = 8  # in each band of that comparison, so that noise alone seldom gives such a ratio
_LOWEST_HZ = 40.0  # of that comparison; lower down, the edge of the stimulus's band rings
_REACH_S = 2.0  # the noise is sought this far to each side of the window
_NOISE_S = 1.0  # of the nearest noise is read
_MIN_NOISE_SAMPLES = 40  # of a band's envelope are read if there are so many, which are 20 independent values
_MIN_RECORDED = 0.7  # of a band's largest recorded share; less lies where the recording's ends cut the band
_QUARTILE_RATIO = 0.65  # of its mean: the lower quartile of noise that is smoothed over four independent values
_LOUD_RATIO = 5.0  # smoothed noise exceeds its mean so far in one of 10^5 values, so such a stretch holds a response
_SKIRT_RATIO = 1.5  # and that stretch goes on for as long as it stays this far above the noise
_WHOLE_SHARE = 0.99  # where less of a band was recorded, the step at the recording's end may show in it
_FIT_RANGE = 10**3.0  # a decay is extrapolated from its last 30 dB
_MIN_FALL = 10**0.6  # a decay that is seen to fall by less than 6 dB cannot be extrapolated
_CUT_OFF_INDEPENDENT = 3.0  # an extrapolated decay is as uncertain as a mean of so many powers (empirical)


class RecordedPass(NamedTuple):
    """The last of the `repeats` of a stimulus that were averaged, which the end of the recording cuts most.

    Attributes
    ----------
    stimulus : ndarray
        One repeat, as it was played.
    recording : Signal
        The whole recording.
    channels : iterable of ndarray
        The linear deconvolution of each channel, in which the lag 0 has the index `len(stimulus)`.
    repeats : int
        The number of repeats in the average.
    """

    stimulus: Real
    recording: Signal
    channels: Iterable[Real]
    repeats: int


def with_band_errors(estimate: Estimate, recorded: RecordedPass, window: Window, lag: int) -> Estimate:
    """Add the errors of each band to an estimate whose tail cannot show them. The `window` counts from this `lag`.

    They are worked out only when an error bar is asked for, since most estimates serve the diagnosis or a score.
    """
    if estimate.band_hz is None or _shows_noise(estimate.response, window):
        return estimate
    rate = estimate.response.rate
    reader = _Reader(recorded.stimulus, recorded.repeats, window, rate, estimate.band_hz)
    first = lag + window.start - reader.reach  # the lag at which each channel's part begins
    start = len(recorded.stimulus) + first
    channels = []
    for samples, deconvolved in zip(recorded.recording.samples, recorded.channels, strict=True):
        part = excerpt(deconvolved, start, start + reader.size).astype(np.float32)
        is_sound = samples != 0  # digital silence at either end holds no noise
        ends = np.array([is_sound.argmax(), len(samples) - is_sound[::-1].argmax(), len(samples)])
        channels.append(partial(reader.read, part, ends - first))
    return replace(estimate, _band_errors=tuple(channels))


def _shows_noise(response: Signal, window: Window) -> bool:
    """Return whether a tail is long, reaches the window's fade-out, and has ceased to decay in every octave.

    The tail is the last quarter of what follows the peak, and is compared with the quarter before it.
    """
    tail = window.tail
    if not tail or 4 * len(tail) < SHORT_TAIL_S * response.rate or tail.stop < window.stop - window.fade_out:
        return False
    quarters = response.samples[:, : tail.stop - window.start][:, -2 * len(tail) :].reshape(-1, 2, len(tail))
    power = np.abs(fft.rfft(quarters * tail_window(len(tail)), fast_length(len(tail)))) ** 2
    first = round(_LOWEST_HZ * len(tail) / response.rate)
    octaves = band_means(power, log_band_edges(first, power.shape[-1] - _MIN_OCTAVE_BINS, 1, _MIN_OCTAVE_BINS))
    return bool(np.all(octaves[:, 0] <= _DECAYING_RATIO * octaves[:, 1]))


class _Reader:
    """Reads the errors within `band_hz` of the mean of so many `repeats` of a `stimulus`, which a `window` has cut.

    Attributes
    ----------
    reach, size : int
        A channel's part of the deconvolution begins `reach` samples before the window, and has `size` samples.
    """

    def __init__(self, stimulus: Real, repeats: int, window: Window, rate: int, band_hz: Band) -> None:
        self._stimulus = stimulus
        self._repeats = repeats
        self._window = window
        self._rate = rate
        self._band = (band_hz[0] / rate, band_hz[1] / rate)
        self.reach = round(_REACH_S * rate)
        self.size = fast_length(window.stop - window.start + 2 * self.reach)

    @remembered  # the notes, the tables and the scores each ask for it
    def read(self, part: Real, ends: Real) -> BandErrors:
        """Return the errors of one channel.

        `ends` are the samples of the stimulus at which the recording's sound begins and ends, and at which the
        recording itself ends, if the stimulus arrives with the lag of the first sample of `part`.
        """
        window = self._window
        size = self.size
        bands = ThirdOctaves(size, self._band)
        weights = excerpt(
            window.cut(np.ones(window.stop - window.start), -window.start), -self.reach, size - self.reach
        )
        cut = (1 - weights) * (np.arange(size) > weights.argmax())
        taper = fades(size, self._rate // 10, self._rate // 10)
        envelopes = bands.envelopes(fft.rfft([part * taper, part * taper * cut]))
        rows = []
        for (whole, cut_away), (times, played) in zip(envelopes, self._played_shares(bands), strict=True):
            at = np.arange(len(whole)) * size // len(whole)
            before_sound, before_silence, before_end = np.interp(ends[:, None] - at, times, played)
            share = (before_silence - before_sound) * taper[at] ** 2
            band = _RecordedBand(np.abs(whole) ** 2, np.abs(cut_away) ** 2, share, before_end, weights[at])
            rows.append(_band_error(band, round(_NOISE_S * self._rate * len(whole) / size), self._repeats))
        variance, independent = np.transpose(rows)
        level = bands.mean_power(fft.rfft(part * weights))
        return BandErrors(bands.centres * self._rate, variance / level.clip(1e-300), independent)

    def _played_shares(self, bands: ThirdOctaves) -> Iterator[tuple[Real, Real]]:
        """Yield, for each band, some times and the share of the stimulus's energy that has been played by each."""
        factor = math.ceil(1.1 * len(self._stimulus) / self.size)  # a whole multiple of the size keeps the bands
        size = factor * self.size
        margin = (size - len(self._stimulus)) // 2  # for the spread of each band in time
        for envelope in bands.envelopes(fft.rfft(np.pad(self._stimulus, (margin, 0)), size), factor):
            energy = np.cumsum(np.abs(envelope) ** 2)
            yield (np.arange(len(energy)) + 0.5) * size / len(energy) - margin, energy / energy[-1]


class _RecordedBand(NamedTuple):
    """One band of a deconvolved channel against the lag.

    Attributes
    ----------
    power : ndarray
        The power, whose sum over some lags is what they add to the power of the frequency response.
    cut_power : ndarray
        That of what the window's end takes away. It is cut before the band's filter spreads it in time.
    share : ndarray
        The recorded share, to which the noise is proportional.
    before_end : ndarray
        The share that precedes the end of the recording, to which the decay is proportional.
    window : ndarray
        The window by which the response is cut.
    """

    power: Real
    cut_power: Real
    share: Real
    before_end: Real
    window: Real


def _band_error(band: _RecordedBand, wanted: int, repeats: int) -> tuple[float, float]:
    """Return the variance of the frequency response in a band, and its independent values. With none it is unknown.

    The noise is read from the `wanted` samples nearest to the peak that hold nothing else.
    """
    peak = int(np.argmax(band.power * band.window))
    usable = band.share > _MIN_RECORDED * band.share.max()
    if not usable.any():
        return 0.0, 0.0
    density = band.power / band.share.clip(_MIN_RECORDED * band.share.max())
    envelope = smoothed(density)
    noise = float(np.quantile(envelope[usable], 0.25)) / _QUARTILE_RATIO
    for _ in range(2):
        quiet = np.flatnonzero(usable & ~_loud(envelope, noise))
        nearest = quiet[np.argsort(np.abs(quiet - peak), kind="stable")[: max(wanted, _MIN_NOISE_SAMPLES)]]
        if len(nearest) < SMOOTHING:
            return 0.0, 0.0
        noise = float(density[nearest].mean())
    cut_off = _cut_off_energy(band, peak, noise, repeats)
    variance = noise * float(band.share @ band.window**2) / repeats
    total = variance + cut_off
    if not 0 < total < np.inf:
        return 0.0, 0.0
    return total, total**2 / (variance**2 / (INDEPENDENT_SHARE * len(nearest)) + cut_off**2 / _CUT_OFF_INDEPENDENT)


def _loud(envelope: Real, noise: float) -> Mask:
    """Mark the stretches that hold a response, a harmonic or a click, with their skirts."""
    is_above = envelope > _SKIRT_RATIO * noise
    stretches = np.cumsum(~is_above)  # the samples of one stretch share a number
    return np.asarray(is_above & np.isin(stretches, stretches[envelope > _LOUD_RATIO * noise], kind="table"))


def _cut_off_energy(band: _RecordedBand, peak: int, noise: float, repeats: int) -> float:
    """Return the energy that the window and the recording's end cut from the decay. It is infinite if that is unknown.

    What the window cuts was recorded, and is read. For what was not, a line is fitted to the level of the decay's last
    part, and is continued. The step at which the recording ends is a click, which is an error within the window.
    """
    power, cut_power, share, before_end, window = (values[peak:] for values in band)
    envelope = smoothed(band.power)[peak:]
    is_above = np.append(envelope > _SKIRT_RATIO * noise, False)
    loud = int(np.argmin(is_above))
    by_window = max(float(np.sum((cut_power - noise * share * (1 - window) ** 2)[:loud])), 0)
    seen = min(loud, int(np.sum(before_end > _MIN_RECORDED * before_end[0])))
    decay = np.where(np.arange(len(power)) < seen, power, 0)
    if (line := _decay_line(envelope[:seen])) is not None:
        decay[seen:] = np.exp(np.polyval(line, np.arange(seen, len(power))))
    elif is_above[seen]:
        return np.inf
    at_end = (before_end < _WHOLE_SHARE * before_end[0]) & (np.arange(len(power)) >= seen)
    click = np.sum(((power - decay * before_end - _LOUD_RATIO * noise) * window**2)[at_end].clip(0))
    return by_window + float(decay @ (1 - before_end) ** 2 + click) / repeats**2


def _decay_line(envelope: Real) -> Real | None:
    """Return the slope and the intercept of ln(power) in the last part of a decay, or None if it hardly falls."""
    if len(envelope) < 2:
        return None
    first = min(int(np.argmax(envelope < _FIT_RANGE * envelope.min())), len(envelope) - 2)
    line = np.polyfit(np.arange(first, len(envelope)), np.log(envelope[first:]), 1)
    return line if line[0] * (len(envelope) - first) < -np.log(_MIN_FALL) else None
