"""How much of a response's late part is noise, and how much is still its decay.

What lies before a response's onset and after its tail, where the window that cut it may fade.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real, fades, ramp
from ...core.fourier import fast_length
from ..estimate import Estimate

_FADE_IN = 7 / 8  # of the lead, in every estimator that fades
_CLEAR = 0.85  # of the lead, which the onset's own rise does not reach


@dataclass(frozen=True)
class Margins:
    """The first `lead` samples hold no answer, and the last `fade_out` are faded. The tail ends at `stop`."""

    lead: int
    stop: int
    fade_in: int
    fade_out: int
    overhang: int  # between the tail and the fade, where a sweep's later frequencies were no longer recorded
    noisy: float  # the summed squares of the window, without that
    begin: int = 0  # a channel that answers late has zeros before its lead

    @classmethod
    def of(cls, estimate: Estimate, samples: Real) -> "Margins":
        """For one channel of an estimate that has a tail. Whether it was faded is read from its ends."""
        assert estimate.tail_s is not None
        response = estimate.response
        peaks = np.abs(response.samples).argmax(axis=-1)
        lead = min(int(at) for number, at in enumerate(peaks, 1) if number not in estimate.silent_channels)
        if estimate.onset_s is not None:
            lead = max(min(lead, round((estimate.onset_s - response.start_s) * response.rate)), 0)
        stop = max(min(round((estimate.tail_s[1] - response.start_s) * response.rate), len(samples)), 0)
        few, steps = max(min(lead, len(samples) - stop) // 16, 2), np.diff(samples) ** 2
        tail = steps[stop - (stop - lead) // 8 : stop]
        begin = min(int(np.argmax(samples != 0)), max(int(np.abs(samples).argmax()) - lead, 0))
        faded = len(tail) > 0 and min(steps[:few].mean(), steps[-few:].mean()) < 0.05 * tail.mean()
        if not faded:
            return cls(lead, stop, 0, 0, 0, len(samples))
        fade_in, fade_out = round(_FADE_IN * lead), min(len(samples) - stop, lead)
        overhang = len(samples) - stop - fade_out
        return cls(lead, stop, fade_in, fade_out, overhang, stop - begin - 5 / 8 * fade_in + 3 / 8 * fade_out, begin)

    def early(self, samples: Real, share: float = _CLEAR) -> tuple[Real, Real]:
        """A first share of the lead under a taper, and the weights that it now bears in all."""
        count = round(share * self.lead)
        taper = fades(count, count // 4, count // 3)
        return samples[self.begin :][:count] * taper, taper * ramp((np.arange(count) + 0.5) / max(self.fade_in, 0.5))


_HOPS = 32  # of half a frame
_PER_OCTAVE, _FEWEST_BINS = 3, 2
_SPAN = 10**2.5  # over the level at the end. What is louder need not decay at the late rate
_FALLS_DB = np.geomspace(12, 800, 20)  # over the whole response
_ENDS_DB = np.r_[np.arange(-700, -100, 12.0), np.arange(-100, -20, 4.0), np.arange(-20, 31, 2.0)]  # re the noise
_FADED_DB, _HIDES_DB = -8.0, 6.0  # of the decay at the end, re the noise
_QUIETEST = 0.01  # re the end. A lead below that came before the recording began


class Reverberation:
    """In each band, the power of the frames is noise plus an exponential decay.

    Every pair of a rate of decay and a final level is weighted by its likelihood, so a narrow band that cannot tell
    them apart says so through its scatter. The frames run from the peak to the end of the tail. The lead counts as one
    more that holds noise alone, where they still decay, unless a harmonic's own decay makes it the louder.
    """

    def __init__(self, samples: Real, peak: int, margins: Margins, band: tuple[float, float]) -> None:
        hop = (margins.stop - peak) // _HOPS
        frames = sliding_window_view(samples[margins.stop - _HOPS * hop : margins.stop], 2 * hop)[hop::hop]
        power = np.abs(fft.rfft(frames * np.hanning(2 * hop))) ** 2 / (0.75 * hop)
        edges, stop = [min(max(round(band[0] * 2 * hop), 1), hop - 1)], min(round(band[1] * 2 * hop), hop)
        while edges[-1] < stop or len(edges) < 2:
            edges.append(max(edges[-1] + _FEWEST_BINS, round(edges[-1] * 2 ** (1 / _PER_OCTAVE))))
        edges[-1] = max(stop, edges[-2] + 1)
        levels = np.add.reduceat(power[:, : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)
        levels = levels.T.clip(1e-300)
        self.centres = (np.array(edges[:-1]) + edges[1:] - 1) / (4 * hop)
        # No decay is so exactly exponential that more independent values than this would help.
        independent = np.minimum(0.5 * np.diff(edges) + 0.35, 100)[:, None]

        falls, ends = (grid.ravel() for grid in np.meshgrid(_FALLS_DB, _ENDS_DB))
        seen = falls + ends > -6
        self._rates, self._ends = falls[seen] * np.log(10) / 10, 10 ** (ends[seen] / 10)
        # What was still to come at the end has been cut off, about from the middle of the fade. It is an error too.
        span = margins.stop - peak
        self._lost = (
            self._ends * np.exp(-self._rates * (margins.overhang + 0.55 * margins.fade_out) / span) * span / self._rates
        )
        self._lost /= margins.noisy
        shapes = self._shapes(1 - np.arange(2, _HOPS) / _HOPS)
        last = levels[:, -4:].mean(axis=-1, keepdims=True)
        used = np.cumsum((levels > _SPAN * last)[:, ::-1], axis=-1)[:, ::-1] == 0
        powers, logarithms = (independent * levels * used) @ (1 / shapes).T, (independent * used) @ np.log(shapes).T
        count = independent * used.sum(axis=-1, keepdims=True)
        self._weights = _likelihoods(powers, logarithms, count)

        before, worth = _lead(samples, margins, (np.array(edges) - 0.5) / (2 * hop))
        final_db = self._weights @ (10 * np.log10(self._ends.clip(0.01)))
        helps = (final_db[:, None] > _FADED_DB) & (before < last) & (before > last * _QUIETEST) & (worth > 0)
        worth = np.minimum(worth, 300) * helps
        self._weights = _likelihoods(powers + worth * before, logarithms, count + worth)
        self.hidden = (final_db > _HIDES_DB) & ~helps[:, 0]  # by band, whether the noise cannot be read

    def correction(self, window: Real, length: float) -> tuple[Real, Real]:
        """By band, the logarithm of the error's power over that of a last stretch, and that logarithm's variance.

        `window` weights the stretch at times before the end, which is the share `length` of the samples.
        """
        mean = self._shapes(np.linspace(length, 0, len(window))) @ window**2 / (window @ window)
        logarithms = np.log((1 + self._lost) / mean)
        expected = self._weights @ logarithms
        return expected, (self._weights @ logarithms**2 - expected**2).clip(0)

    def _shapes(self, before_end: Real) -> Real:
        shapes: Real = 1 + self._ends[:, None] * np.exp(np.outer(self._rates, before_end))
        return shapes


def _likelihoods(powers: Real, logarithms: Real, count: Real) -> Real:
    """Of gamma-distributed powers, whose best scale is their mean over the shape. Each row sums to 1."""
    fit = -count * np.log(powers / count) - logarithms
    weights: Real = np.exp(fit - fit.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights


def _lead(samples: Real, margins: Margins, edges: Real) -> tuple[Real, Real]:
    """A column of the bands' power in the lead, and of its independent values."""
    early, weights = margins.early(samples)
    if len(early) < 16 or not margins.fade_in:  # in a whole period the decay runs on into the lead
        return np.zeros((len(edges) - 1, 1)), np.zeros((len(edges) - 1, 1))
    size = fast_length(max(2 * len(early), round(2 / np.diff(edges).min())))
    power, bins = np.abs(fft.rfft(early, size)) ** 2 / (weights @ weights), np.rint(edges * size).astype(int)
    means = np.add.reduceat(power[: bins[-1]], bins[:-1]) / np.diff(bins)
    return means[:, None], np.diff(edges)[:, None] * (weights @ weights) ** 2 / np.sum(weights**4) + 0.4
