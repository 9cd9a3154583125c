"""The stretches of two repeats between which samples were lost or inserted."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.arrays import Real, excerpt
from ...core.fourier import convolve
from .frames import in_blocks, runs
from .pair import TELLING, Shifts, lag, shifted

_SEARCHES = 12
_SWITCH = 8.0  # what a change of offset costs, in nepers of misfit summed over blocks
_BRIEF = 8  # blocks
_SMALL = 8  # samples: moving air can shift a repeat by less


@dataclass(frozen=True)
class Stretch:
    """From the first to the last sample that shows it, the next repeat comes `offset` samples later than elsewhere."""

    start: int
    stop: int
    offset: int


def stretches(
    samples: Real, span: range, distance: float, sign: int, block: int, *, gaps: bool, likely: int
) -> list[Stretch]:
    """Compare `span` with what comes `distance` later. `gaps` says that a part of it holds only noise.

    The `likely` offset is tried in any case, since a few cycles of bass show theirs only roughly.
    """
    reach = min(int(distance) // 3, len(span))
    first, second = (
        samples[span.start : span.stop],
        sign * shifted(samples, span.start + distance - reach, len(span) + 2 * reach),
    )

    power, apart = _power(first - first.mean(), block), _power(second[reach:][: len(first)] - first, block)
    floor = 3 * np.quantile(apart, 0.25, axis=0) + 1e-7 * power.mean(axis=0) + 1e-300
    # Where the later repeat was muted, the bass of the earlier one would fit any other cycle better.
    later = excerpt(samples, span.start + round(distance), span.stop + round(distance))
    live = np.mean(in_blocks(later, block) == 0, axis=-1, keepdims=True) < 0.25

    def misfit(offset: int) -> Real:
        return np.where(live, _power(second[reach + offset :][: len(first)] - first, block), 0)

    misfits = {0: apart * live}
    if gaps:  # hum there would fit an offset of its own
        floor += 6 * np.quantile(power, 0.1, axis=0)
    left = np.any((misfits[0] > 8 * floor) & (misfits[0] > 1e-3 * power) & (power > 8 * floor), axis=-1)
    if abs(likely) <= reach and likely:
        misfits[likely] = misfit(likely)
    for _ in range(_SEARCHES):
        start, stop = max(runs(left, 2), key=lambda run: run[1] - run[0], default=(0, 0))
        if stop - start < 3:
            break
        left[start:stop] = False
        offset = _offset(first, second, start * block, stop * block)
        fits = np.all(misfit(offset) < np.maximum(8 * floor, 0.1 * misfits[0]), axis=-1)
        begin, end = max(runs(fits[start:stop]), key=lambda run: run[1] - run[0], default=(0, 0))
        if end - begin >= 4:  # again, without the break itself
            offset = _offset(first, second, (start + begin + 1) * block, (start + end - 1) * block)
        misfits[offset] = misfit(offset)
        if end - begin >= 2:
            left[start:stop] = True
            left &= ~fits

    table, offsets = np.array(list(misfits.values())), list(misfits)
    costs = np.log(table + floor).sum(axis=-1)
    labels = _cheapest_path(costs) if len(offsets) > 1 else np.zeros(len(power), dtype=int)
    for start, stop in pairwise((np.flatnonzero(np.diff(labels)) + 1).tolist()):
        if stop - start < _BRIEF and labels[start - 1] == labels[stop]:  # bass fits a cycle away, and evades a clap
            labels[start:stop] = labels[stop]
    bounds = [0, *(np.flatnonzero(np.diff(labels)) + 1), len(labels)]
    parts = [(int(start), int(stop), int(labels[start])) for start, stop in pairwise(bounds)]
    noise = np.quantile(table[labels, np.arange(len(labels))], 0.75, axis=0) + floor
    for one, other in (pair for both in pairwise(parts) for pair in (both, both[::-1])):
        # Each must fit far better than its neighbour's offset would. The blocks at the break fit neither.
        own, wrong = table[one[2], one[0] : one[1]], table[other[2], one[0] : one[1]]
        share = 0.02 if abs(offsets[one[2]] - offsets[other[2]]) <= _SMALL else 0.2
        heard = power[one[0] : one[1]]
        telling = (wrong > 8 * floor) & (heard > 8 * floor)
        better = telling & (own < 0.3 * heard) & (own < np.maximum(share * wrong, 2 * floor))
        if not np.any((better.sum(axis=0) > 0.6 * telling.sum(axis=0)) & (np.sum(wrong * better, axis=0) > 50 * noise)):
            parts = [(0, len(labels), 0)]
            break
    found = []
    for start, stop, label in parts:
        own = table[label, start:stop]
        shows = np.flatnonzero(np.any((power[start:stop] > 8 * floor) & (own < 0.1 * power[start:stop]), axis=-1))
        ends = (start + shows[0], start + shows[-1] + 1) if len(shows) else (start, stop)
        found.append(Stretch(span.start + int(ends[0]) * block, span.start + int(ends[1]) * block, offsets[label]))
    return found


def slight_step(shifts: Shifts) -> list[Stretch] | None:
    """A slip of a sample or two in the bass hides in a waveform's noise, and still shows in the shift of each part."""
    known = np.flatnonzero(shifts.information > TELLING)
    values, weights = shifts.values[known] - shifts.main, shifts.information[known]
    # The parts that follow it hold more treble, and are exact. A part that holds the slip itself fits neither side.
    later = 1 + max(np.flatnonzero(np.abs(values) > 0.02 + 5 / np.sqrt(weights)), default=-1)
    if not 0 < later < len(known) - 1:
        return None
    offset = round(values[0])  # noise makes it read low
    earlier = int(np.argmin([*(np.abs(values[:later] - offset) < 0.35), False]))
    if not offset or earlier < max(later - 1, 1):
        return None
    first, before, after, last = (shifts.parts[known[n]] for n in (0, earlier - 1, later, -1))
    return [Stretch(first.start, before.start + len(before) // 2, offset), Stretch(after.stop, last.stop, 0)]


def _power(samples: Real, block: int) -> Real:
    """(blocks, 2): of the samples, which shows the bass, and of their steps, which resists rumble."""
    return np.stack(
        [np.mean(in_blocks(part, block) ** 2, axis=-1) for part in (samples, np.diff(samples, prepend=samples[0]))], -1
    )


def _offset(first: Real, second: Real, start: int, stop: int) -> int:
    """The offset that leaves the least misfit in a part."""
    part, reach = first[start:stop], (len(second) - len(first)) // 2
    around = second[start : start + len(part) + 2 * reach]
    energy = np.cumsum(np.pad(around**2, (1, 0)))
    misfit = energy[len(part) :] - energy[: -len(part)] - 2 * convolve(around, part[::-1])[len(part) - 1 : len(around)]
    # A few cycles of bass have no clear correlation, and rumble misleads the plain misfit.
    plain, clear = int(misfit.argmin()) - reach, lag(part, around)
    if (
        clear is None
        or abs(clear) > reach
        or misfit.min() + part @ part < 0.5 * (misfit[round(clear) + reach] + part @ part)
    ):
        return plain
    return round(clear)


def _cheapest_path(costs: Real) -> np.ndarray:
    """Viterbi's algorithm over (labels, blocks)."""
    total, own = np.zeros(len(costs)), np.arange(len(costs))
    origins = np.zeros(costs.shape[::-1], dtype=int)
    for index, cost in enumerate(costs.T):
        origins[index] = np.where(total <= total.min() + _SWITCH, own, total.argmin())
        total = np.minimum(total, total.min() + _SWITCH) + cost
    labels = [int(total.argmin())]
    for origin in origins[:0:-1]:
        labels.append(int(origin[labels[-1]]))
    return np.array(labels[::-1])
