"""Finding where, within a pair of repeats, samples were lost or inserted.

A slip changes the distance between two repeats by whole samples, so it cuts the pair into segments, each with its own
offset. `OffsetSearch` finds them in the waveforms: it collects candidate offsets from the places where the repeats
disagree, gives each block the offset that fits it best by Viterbi's algorithm, and keeps the result only if every
segment is convincing. `segment_by_shift` finds a slip too small for that. `repeat_timing` turns segments into slips.

A pair's main shift is by how many samples its repeats lie more than a period apart, where that is read most precisely.
Offsets count from it. The misfit of an offset is the power of the difference between the repeats, block by block, and
the misfit floor is as much of that as noise explains. "Empirical" marks a threshold that was set by experiment on
simulated rigs.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.arrays import Real, excerpt
from ...core.fourier import convolve
from ..dsp.delay import USEFUL_INFORMATION, Delays, correlation_lag, fractional_excerpt
from ..dsp.stft import Mask, in_blocks, true_runs
from .model import NEGLIGIBLE_CHANGE, TINY

AIR_SHIFT_SAMPLES = 8  # moving air can shift a repeat by up to this much
SHIFT_TOLERANCE = 0.02  # samples; shifts that are closer count as equal (empirical)
AGREEMENT_SIGMAS = 5  # two readings agree within this many standard errors

_NOISE_MARGIN = 3  # the misfit floor is this many times the lower quartile of the misfit (empirical)
_HUM_MARGIN = 6  # times the power in the gaps: added to the floor, or hum would fit an offset of its own (empirical)
_MAX_ZERO_FRACTION = 0.25  # a block with more zeros than this was muted
_ABOVE_FLOOR = 8  # a power counts when it lies 9 dB above the misfit floor (empirical)
_MIN_SLIP_MISFIT = 1e-3  # of a block's power; a misfit below -30 dB is not searched for a slip
_GOOD_FIT = 0.1  # an offset fits a block if it lowers the power, or the misfit, by 10 dB
_MAX_SEARCHES = 12  # bounds the time that is spent on repeats that never agree
_MIN_SEARCH_BLOCKS = 3  # a shorter disagreement is left to the click detector
_SWITCH_COST = 8.0  # the cost of changing the offset, in ln(misfit) summed over blocks (empirical)
_MIN_EXCURSION_BLOCKS = 8  # a briefer change of offset and back is ignored: a clap can make bass fit a cycle away
_SMALL_STEP_GAIN = 0.02  # a step that moving air could make must lower the misfit by 17 dB (empirical)
_LARGE_STEP_GAIN = 0.2  # a larger step must lower it by 7 dB (empirical)
_MAX_UNEXPLAINED = 0.3  # of a block's power, for the block to support its offset (empirical)
_MIN_SUPPORT = 0.6  # the fraction of a segment's decisive blocks that must support it (empirical)
_MIN_EVIDENCE = 50  # the misfit that a segment's offset must remove, over the noise in one block (empirical)
_OFFSET_TOLERANCE = 0.35  # samples from a whole offset; wide, since noise makes the bass's shift read low (empirical)


class Segment(NamedTuple):
    """The samples of a repeat over which the next one comes `offset` samples later than the pair's main shift."""

    start: int
    stop: int
    offset: int


def segment_by_shift(shifts: Delays) -> list[Segment] | None:
    """Find a slip of a sample or two in the bass of a sweep, from the fractional shift of each part of the repeats.

    Such a slip hides in the waveform's noise. The parts after it hold more treble and agree exactly with the main
    shift, and the parts before it agree roughly with one whole offset. One part between them, which holds the slip,
    may fit neither. The result is the two segments, or None if the shifts show no such pattern.
    """
    known = np.flatnonzero(shifts.information > USEFUL_INFORMATION)
    offsets = shifts.values[known] - shifts.most_precise
    deviates = np.abs(offsets) > SHIFT_TOLERANCE + AGREEMENT_SIGMAS / np.sqrt(shifts.information[known])
    first_exact = 1 + max(np.flatnonzero(deviates), default=-1)
    if not 0 < first_exact < len(known) - 1:
        return None
    offset = round(offsets[0])
    count_before = int(np.argmin([*(np.abs(offsets[:first_exact] - offset) < _OFFSET_TOLERANCE), False]))
    if not offset or count_before < max(first_exact - 1, 1):
        return None
    first, before, after, last = (shifts.parts[known[n]] for n in (0, count_before - 1, first_exact, -1))
    return [Segment(first.start, before.start + len(before) // 2, offset), Segment(after.stop, last.stop, 0)]


class OffsetSearch:
    """Two repeats, their misfit at any whole offset, and the `segments` over which that offset is constant.

    Powers, misfits and the `floor` of misfit that noise explains all have the two columns of `_block_power`.

    Parameters
    ----------
    samples : ndarray
        One channel.
    span : range
        The samples of the earlier repeat.
    distance : float
        How many samples later the next repeat comes where the offset is 0.
    sign : int
        -1 if the next repeat is inverted, and otherwise 1.
    block : int
        The samples in a block.
    has_gaps : bool
        Whether a part of the span holds only noise.
    """

    def __init__(self, samples: Real, span: range, distance: float, sign: int, block: int, has_gaps: bool) -> None:
        self.start = span.start
        self.block = block
        self.max_offset = min(int(distance) // 3, len(span))
        self.earlier = samples[span.start : span.stop]
        later_start = span.start + distance - self.max_offset
        self.later = sign * fractional_excerpt(samples, later_start, len(span) + 2 * self.max_offset)
        self.power = _block_power(self.earlier - self.earlier.mean(), block)
        difference = _block_power(self.later[self.max_offset :][: len(span)] - self.earlier, block)
        noise = np.quantile(difference, 0.25, axis=0)
        self.floor = _NOISE_MARGIN * noise + NEGLIGIBLE_CHANGE * self.power.mean(axis=0) + TINY
        if has_gaps:
            self.floor += _HUM_MARGIN * np.quantile(self.power, 0.1, axis=0)
        self.loud = self.power > _ABOVE_FLOOR * self.floor
        # Where the later repeat was muted, the bass of the earlier one would fit any other cycle better.
        as_recorded = excerpt(samples, span.start + round(distance), span.stop + round(distance))
        self.unmuted = np.mean(in_blocks(as_recorded, block) == 0, axis=-1, keepdims=True) < _MAX_ZERO_FRACTION
        self.misfits = {0: difference * self.unmuted}  # of each candidate offset

    def segments(self, likely: int) -> list[Segment]:
        """Return the segments in order, each trimmed to the blocks that show its offset.

        With no slip there is one, whose offset is 0. The offset `likely` is tried in any case, since a few cycles of
        bass show their offset only roughly.
        """
        self._add_candidates(likely)
        segments = []
        for start, stop, offset in self._best_segments():
            fits = self.loud & (self.misfits[offset] < _GOOD_FIT * self.power)
            if len(showing := np.flatnonzero(fits[start:stop].any(axis=-1))):
                stop = start + int(showing[-1]) + 1
                start += int(showing[0])
            segments.append(Segment(self.start + start * self.block, self.start + stop * self.block, offset))
        return segments

    def _misfit(self, offset: int) -> Real:
        difference = self.later[self.max_offset + offset :][: len(self.earlier)] - self.earlier
        return np.where(self.unmuted, _block_power(difference, self.block), 0)

    def _add_candidates(self, likely: int) -> None:
        """Add to `misfits` each offset worth trying: `likely`, and the best for each run that none explains yet."""
        unshifted = self.misfits[0]
        threshold = _ABOVE_FLOOR * self.floor
        if 0 < abs(likely) <= self.max_offset:
            self.misfits[likely] = self._misfit(likely)
        unexplained = np.any((unshifted > threshold) & (unshifted > _MIN_SLIP_MISFIT * self.power) & self.loud, axis=-1)
        for _ in range(_MAX_SEARCHES):
            start, stop = _longest_run(unexplained, 2)
            if stop - start < _MIN_SEARCH_BLOCKS:
                break
            unexplained[start:stop] = False
            offset = self._best_offset(start, stop)
            fits = np.all(self._misfit(offset) < np.maximum(threshold, _GOOD_FIT * unshifted), axis=-1)
            fit_start, fit_stop = _longest_run(fits[start:stop], 0)
            if fit_stop - fit_start >= 4:  # search again, without the outer blocks, which hold the slip itself
                offset = self._best_offset(start + fit_start + 1, start + fit_stop - 1)
            self.misfits[offset] = self._misfit(offset)
            if fit_stop - fit_start >= 2:  # the offset is real, and the remainder of the run may have another
                unexplained[start:stop] = True
                unexplained &= ~fits

    def _best_offset(self, start: int, stop: int) -> int:
        """Return the offset that best aligns the blocks from `start` to `stop`.

        Rumble misleads least squares, and a few cycles of bass have no clear peak of whitened correlation. So the
        correlation's offset is used if it has one, unless least squares leaves under half of the squared error.
        """
        part = self.earlier[start * self.block : stop * self.block]
        around = self.later[start * self.block :][: len(part) + 2 * self.max_offset]
        energy = np.cumsum(np.pad(around**2, (1, 0)))
        correlation = convolve(around, part[::-1])[len(part) - 1 : len(around)]
        errors = energy[len(part) :] - energy[: -len(part)] - 2 * correlation + part @ part
        peak = correlation_lag(part, around)
        if peak is None or abs(peak) > self.max_offset or errors.min() < errors[round(peak) + self.max_offset] / 2:
            return int(errors.argmin()) - self.max_offset
        return round(peak)

    def _best_segments(self) -> list[Segment]:
        """Give each block a candidate offset. Unless every segment is convincing, return one segment with offset 0.

        The segments that this returns count blocks, not samples.
        """
        unbroken = [Segment(0, len(self.power), 0)]
        if len(self.misfits) == 1:
            return unbroken
        table = np.array(list(self.misfits.values()))
        labels = _viterbi_path(np.log(table + self.floor).sum(axis=-1))
        for start, stop in pairwise(np.flatnonzero(np.diff(labels)) + 1):
            if stop - start < _MIN_EXCURSION_BLOCKS and labels[start - 1] == labels[stop]:
                labels[start:stop] = labels[stop]
        bounds = [0, *(np.flatnonzero(np.diff(labels)) + 1).tolist(), len(labels)]
        segments = [Segment(start, stop, list(self.misfits)[labels[start]]) for start, stop in pairwise(bounds)]
        noise = np.quantile(table[labels, np.arange(len(labels))], 0.75, axis=0) + self.floor
        neighbours = [*pairwise(segments), *pairwise(reversed(segments))]
        convincing = all(self._fits_better(segment, other.offset, noise) for segment, other in neighbours)
        return segments if convincing else unbroken

    def _fits_better(self, segment: Segment, rival: int, noise: Real) -> bool:
        """Return whether a segment's offset fits it far better than the offset `rival` would.

        The blocks that decide are those that are loud and that the rival does not fit. Not all need to agree, since the
        blocks at the slip itself fit neither offset.
        """
        blocks = slice(segment.start, segment.stop)
        misfit = self.misfits[segment.offset][blocks]
        rival_misfit = self.misfits[rival][blocks]
        gain = _SMALL_STEP_GAIN if abs(segment.offset - rival) <= AIR_SHIFT_SAMPLES else _LARGE_STEP_GAIN
        decisive = (rival_misfit > _ABOVE_FLOOR * self.floor) & self.loud[blocks]
        better = decisive & (misfit < _MAX_UNEXPLAINED * self.power[blocks])
        better &= misfit < np.maximum(gain * rival_misfit, 2 * self.floor)
        supported = better.sum(axis=0) > _MIN_SUPPORT * decisive.sum(axis=0)
        return bool(np.any(supported & (np.sum(rival_misfit * better, axis=0) > _MIN_EVIDENCE * noise)))


def _block_power(samples: Real, block: int) -> Real:
    """Return (blocks, 2): the power of the samples, for the bass, and of their differences, which omit rumble."""
    differences = np.diff(samples, prepend=samples[0])
    return np.stack([np.mean(in_blocks(part, block) ** 2, axis=-1) for part in (samples, differences)], -1)


def _longest_run(mask: Mask, max_gap: int) -> tuple[int, int]:
    return max(true_runs(mask, max_gap), key=lambda run: run[1] - run[0], default=(0, 0))


def _viterbi_path(costs: Real) -> np.ndarray:
    """Return the label of each block on the cheapest path through (labels, blocks), where a change costs extra."""
    totals = np.zeros(len(costs))
    origins = np.zeros(costs.shape[::-1], dtype=int)
    for block, cost in enumerate(costs.T):
        switched = totals.min() + _SWITCH_COST
        origins[block] = np.where(totals <= switched, np.arange(len(costs)), totals.argmin())
        totals = np.minimum(totals, switched) + cost
    labels = [int(totals.argmin())]
    for origin in origins[:0:-1]:
        labels.append(int(origin[labels[-1]]))
    return np.array(labels[::-1])
