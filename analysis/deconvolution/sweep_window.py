"""The window that cuts the linear response out of a linearly deconvolved recording.

It opens a margin before the onset, which leaves out the harmonics of a rising sweep, or earlier where a linear-phase
filter rings. It closes once the decay has ended. An ideal loopback under the same window shows the valid band. Lengths
and positions are in samples.
"""

from collections.abc import Iterable

import numpy as np

from ...core import Finding
from ...core.arrays import Band, Real, ramp
from .decay import DECAY_BLOCK_S, Decay
from .findings import late_arrival
from .pre_ringing import RingingSearch
from .windowing import FADE_IN_SHARE, GAIN_TOLERANCE, RawResponse, Window, sweep_rise, valid_band

_RISE_MARGINS = 1.125  # the fade-in's length. Its first ninth is under 0.5 %, so it admits little before the margin.
_SHORT_RISE_MARGINS = 1.25  # a short one needs this length to keep the valid band as wide (empirical)
_SHORT_RISE_S = 0.25  # up to this long: 2.5 cycles of 10 Hz


def choose_window(
    raw: RawResponse, decays: Iterable[Decay], peak: int, complete: int, wanted: int, rate: int
) -> Window:
    """Return one window for all channels, with a tail if enough was recorded after the latest peak.

    The strongest channel peaks at the index `peak`, and `complete` samples after that were recorded at all frequencies.
    The window runs from just before the earliest onset's margin to `wanted` samples after the latest peak, as far as
    they are complete. It runs further if a channel still decays. The tail is the last quarter of what is complete and
    not faded after the latest peak.
    """
    latest = max((arrival.peak for arrival in raw.arrivals if arrival.present), default=peak)
    decay_ends = [decay.end() for decay in decays]
    end = max(min(latest + wanted, peak + complete), latest + raw.pre_onset // 4, *decay_ends)
    stop = min(end + raw.pre_onset, raw.length)
    fade_out = min(raw.pre_onset, max(stop - latest, 0) // 2)
    tail_stop = min(stop - fade_out, peak + complete)
    unfaded = tail_stop - latest
    tail = range(tail_stop - unfaded // 4, tail_stop) if unfaded > DECAY_BLOCK_S * rate else None
    fade_in = round(np.clip(_SHORT_RISE_S * rate, _RISE_MARGINS * raw.pre_onset, _SHORT_RISE_MARGINS * raw.pre_onset))
    return Window(raw.first_onset(peak) - fade_in, stop, fade_in, fade_out, tail, rise=sweep_rise)


def within_margin(window: Window, pre_onset: int) -> Window:
    """Return a window of `choose_window` that fades in by a raised cosine, and admits nothing before the margin.

    That suits an inverse filter that is a formula. It leaves the click of the sweep's start before the onset, the
    earlier the higher the frequency, so a window that opens any earlier narrows the valid band.
    """
    start = window.start + window.fade_in - pre_onset
    return window._replace(start=start, fade_in=int(FADE_IN_SHARE * pre_onset), rise=ramp)


def from_peak(window: Window, peak: int) -> Window:
    """Return a window whose indices count from a `peak`."""
    return window._replace(start=window.start - peak, stop=window.stop - peak, tail=None)


def band_under(
    ideal: Real, peak: int, window: Window, rate: int, within_hz: Band, tolerance: float = GAIN_TOLERANCE
) -> Band | None:
    """Return where the deconvolution of an `ideal` loopback reads 1, under a window that counts from its `peak`."""
    return valid_band(window.cut(ideal, peak), window.start, rate, within_hz, tolerance)


def open_for_ringing(
    raw: RawResponse, window: Window, ideal: Real, track: tuple[Real, Real] | None, band: Band
) -> Window | None:
    """Return the window opened early in the bands where any channel rings before its onset, or None if none does.

    `ideal`, `track` and `band` are as for `RingingSearch`.
    """
    search = RingingSearch(
        band, window._replace(fade_out=0).gains(max(window.fade_in, raw.pre_onset))[-raw.pre_onset :], ideal, track
    )
    starts = np.full(len(search.centres), np.inf)
    for row, arrival in zip(raw.samples, raw.arrivals, strict=True):
        if arrival.present and arrival.onset >= raw.pre_onset:
            reaches = search.reaches(row, arrival.onset)
            starts = np.minimum(starts, np.where(reaches > 0, arrival.onset - reaches, np.inf))
    return window.opened(search.centres, starts) if starts.min() < window.start + window.fade_in else None


def late_arrivals(raw: RawResponse, decays: dict[int, Decay], window: Window, rate: int) -> list[Finding]:
    """Return a finding for the first channel that has a second arrival within the window."""
    for channel, decay in decays.items():
        if (index := decay.second_arrival(window.stop)) is not None:
            arrival = raw.arrivals[channel]
            return [late_arrival(channel, (index - arrival.peak) / rate, raw.samples[channel, index] / arrival.height)]
    return []
