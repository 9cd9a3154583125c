"""Cutting a long recording down to the stretch that holds the stimulus and its decay.

An analysis takes time and memory for every sample, and a recorder that ran for an hour has heard a sweep for a few
seconds of it. The stretch keeps its place on the recording's time axis, so delays and the times in findings are those
of the whole recording. It is wide enough for the estimators to find the response, and near passes, as they always do.

A pass is one playing of the stimulus. Its lag is the sample of the recording at which the stimulus begins to arrive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import Capture, Finding, Signal
from ...core.arrays import Real
from .findings import list_times
from .inverse import excited_band
from .loops import is_broadband
from .repetition import active_interval
from .search import Pass, Recording, Search
from .selection import COMPARED_S, best_pass, recorded_share

_LONG_S = 60.0  # a shorter recording is analysed whole
_LONG_RATIO = 6  # and so is one of fewer lengths of the stimulus, whose stretch would be over half of it
_MARGIN_S = (
    4.0  # kept on each side, or the stimulus's length if that is more: room for noise, ringing and a wrong speed
)
_LONGEST_DECAY_S = 30.0  # in which the end of the decay is sought; a reverberation time of 15 s falls by 120 dB in it
_DECAY_BLOCK_S = 0.25  # in which its level is read
_NOISE_QUANTILE = 0.1  # of those levels is the noise, even if the decay or other sounds fill most of the time
_OVER_NOISE = 4.0  # a decay has met the noise once it is within 6 dB of it
_DECAY_RANGE = 1e-12  # or 120 dB below its peak, near the rounding errors of the search
_DECAY_RATIO = 1.5  # half as much again is kept, in which the estimator sees that the decay has ended
_CONTENDER_RATIO = 0.05  # of the highest peak: a lower one cannot have the energy, 10 dB down, that `best_pass` asks
_MAX_CONTENDERS = 8  # the first so many are compared, and the highest
_LOOP_RATIO = 1.01  # of the stimulus's length: passes that are no further apart follow each other with no gap
_LOOP_S = 1.5  # so do those of a brief stimulus within this time, since the search passes over the ones between


class Stretch(NamedTuple):
    """The samples of a recording that are analysed, with a finding for any passes outside them, and a note."""

    start: int
    stop: int
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()


def is_long(length: int, played: int, rate: int) -> bool:
    """Return whether a recording of `length` samples is searched for a stimulus of `played`, and not analysed whole."""
    return length > max(_LONG_S * rate, _LONG_RATIO * played)


def analysed_length(length: int, played: int, rate: int) -> int:
    """Return how many of a recording's samples are analysed at least: a stretch at its very start has one margin."""
    return played + _margin(played, rate) if is_long(length, played, rate) else length


def _margin(played: int, rate: int) -> int:
    return max(round(_MARGIN_S * rate), played)


def shorten(capture: Capture) -> tuple[Capture, tuple[str, ...]]:
    """Return a long capture cut to its stretch, with a note that says so. Any other is returned as it is."""
    recording = capture.recording
    if not is_long(recording.length, capture.played.length, recording.rate):
        return capture, ()
    reference = capture.reference
    signals = [recording, *([reference] if reference and reference.length == recording.length else [])]

    def read(start: int, stop: int) -> Real:
        return np.vstack([signal.samples[:, start:stop] for signal in signals])

    def cut(signal: Signal) -> Signal:
        return Signal(signal.samples[:, start:stop], signal.rate, signal.start_s + start / signal.rate)

    whole = Recording(read, recording.length, recording.rate, recording.start_s)
    start, stop, findings, notes = find_stretch(whole, capture.played)
    if stop - start == recording.length:
        return capture, ()
    reference = cut(reference) if reference and len(signals) > 1 else reference
    return replace(capture, recording=cut(recording), reference=reference, findings=capture.findings + findings), notes


def find_stretch(recording: Recording, played: Signal) -> Stretch:
    """Find the part of a long recording that is to be analysed.

    It holds the pass that the estimator would choose in the strongest channel, and the nearest pass of each other
    channel. If no pass shows, it lies around the highest peak, and the analysis of it says what is wrong. A broadband
    stimulus that was looped with no gap is one long periodic signal, so its stretch holds the whole loop.
    """
    loudest = np.abs(played.samples).argmax(axis=0)  # at each time: outputs may take turns, or play inverted copies
    samples = np.take_along_axis(played.samples, loudest[None], axis=0)[0]
    margin = _margin(played.length, recording.rate)
    if not samples.any():  # the estimator refuses that
        return Stretch(0, margin)
    first, stop = active_interval(samples)
    stimulus = samples[first:stop]
    search = Search(recording, stimulus)
    strongest = max(search.passes, default=search.highest)
    lags = [each.lag for each in search.passes if each.channel == strongest.channel]
    chosen = _choose(search, strongest, stimulus, recording) if len(lags) > 1 else strongest
    by_distance = sorted(search.passes, key=lambda each: -abs(each.lag - chosen.lag))
    nearest = {each.channel: each for each in by_distance}.values()
    reach = max(_LOOP_RATIO * played.length, _LOOP_S * recording.rate)
    loop = _loop(lags, chosen.lag, reach) if is_broadband(stimulus) else []
    held = [chosen.lag, *loop, *(each.lag for each in nearest)]
    decay_ends = [each.lag + _decay_length(search, each, recording.rate) for each in nearest]
    start = max(min(held) - margin - first, 0)
    stop = min(max([max(held) + margin, *decay_ends]) - first + played.length, recording.length)
    outside = [lag - first for lag in lags if not start <= lag + len(stimulus) // 2 < stop]
    return _described(recording, start, stop, outside, is_found=bool(lags))


def _choose(search: Search, strongest: Pass, stimulus: Real, recording: Recording) -> Pass:
    """Return the `best_pass` of the strongest channel, from a piece of the deconvolution around each contender."""
    rate = recording.rate
    own = [each for each in search.passes if each.channel == strongest.channel]
    early = [each for each in own if each.height > _CONTENDER_RATIO * strongest.height][:_MAX_CONTENDERS]
    contenders = early if strongest in early else [*early, strongest]
    half = round(COMPARED_S * rate)
    pieces = np.concatenate([search.deconvolved(each.channel, each.lag - half, each.lag + half) for each in contenders])
    peaks = list(range(half, len(pieces), 2 * half))
    shares = [recorded_share(range(len(stimulus)), recording.length, each.lag) for each in contenders]
    low, high = excited_band(stimulus)
    return contenders[peaks.index(best_pass(pieces, peaks, shares, (low * rate, high * rate), rate))]


def _loop(lags: list[int], lag: int, reach: float) -> list[int]:
    """Return the lags of the passes that join the one at `lag`, each within `reach` samples of the next."""
    loops = np.split(np.array(lags), np.flatnonzero(np.diff(lags) > reach) + 1)
    return next((loop.tolist() for loop in loops if lag in loop), [])


def _decay_length(search: Search, found: Pass, rate: int) -> int:
    """Return how many samples after its peak a pass needs, to meet the noise. A later pass ends the search for that."""
    later = [each.lag for each in search.passes if each.channel == found.channel and each.lag > found.lag]
    stop = min([found.lag + round(_LONGEST_DECAY_S * rate), *((found.lag + lag) // 2 for lag in later)])
    block = round(_DECAY_BLOCK_S * rate)
    response = search.deconvolved(found.channel, found.lag, stop)
    powers = np.add.reduceat(response**2, np.arange(0, len(response), block)) / block
    floor = max(_OVER_NOISE * np.quantile(powers, _NOISE_QUANTILE), _DECAY_RANGE * found.height**2)
    return round(_DECAY_RATIO * block * int(np.argmax(powers <= floor)))


def _described(recording: Recording, start: int, stop: int, outside: list[int], *, is_found: bool) -> Stretch:
    """Return a stretch with its note, and with a finding for the passes that start at the samples `outside`."""
    start_s, stop_s = (recording.start_s + at / recording.rate for at in (start, stop))
    part = f"the part from {start_s:.1f} to {stop_s:.1f} s"
    duration = f"{recording.length / recording.rate:.0f} s"
    note = f"Of the recording's {duration}, {part} holds the stimulus and was analysed."
    if not is_found:
        note = (
            f"The stimulus shows clearly nowhere in the recording's {duration}, so {part} was analysed, which is most "
            "like it. If it lies elsewhere, cut the recording."
        )
    if not outside:
        return Stretch(start, stop, notes=(note,))
    message = (
        f"the recording holds {len(outside)} more response(s) outside {part}, which was analysed: near "
        f"{list_times([recording.start_s + at / recording.rate for at in outside])}. They may come from a player that "
        "loops or from other sources, so they were not averaged. Cut the recording to analyse another"
    )
    return Stretch(start, stop, (Finding("multiple_responses", message),), (note,))
