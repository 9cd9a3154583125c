"""How much of a response's late part is noise, and how much is still its decay."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ...core.arrays import Real
from ...core.fourier import fast_length
from .margins import Margins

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
