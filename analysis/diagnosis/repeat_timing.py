"""Clock drift and slips, from how far apart the repeats lie.

The stretches of two repeats between which samples were lost or inserted.
"""

from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt
from ...core.fourier import convolve, fast_length
from ..dsp.delay import TELLING, Shifts, lag, shifted, shifts_between
from ..dsp.stft import in_blocks, runs
from .drift import Drift, stretched
from .model import Scene

_SEARCHES = 12
_SWITCH = 8.0  # what a change of offset costs, in nepers of misfit summed over blocks
_BRIEF = 8  # blocks
_SMALL_STEP = 8  # samples: moving air can shift a repeat by less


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
        share = 0.02 if abs(offsets[one[2]] - offsets[other[2]]) <= _SMALL_STEP else 0.2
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


_LIKELY = 300e-6  # few clocks differ by more
_POSSIBLE = 6000e-6
_SMALL = 8  # samples
_AIR_S = 20e-6  # what 1 K does to a path of 4 m
_STEADY = 200  # times its wander. A sweep shows its delay only briefly, and so only a little of a slow change.


@dataclass(frozen=True)
class Slip:
    """`size` samples too many, or too few, at the sample `at`. Once that is undone, `hole` may still be wrong."""

    at: int
    size: int
    hole: tuple[int, int]


@dataclass(frozen=True)
class Timing:
    """The drift if it is known, and each channel's slips in the order in which to undo them."""

    start: int  # where the first repeat is heard
    drift: Drift | None = None
    slips: dict[int, list[Slip]] = field(default_factory=dict)


def undo(samples: Real, slips: list[Slip]) -> Real:
    """One channel with those samples taken out, or with room made for them."""
    for slip in slips:
        before, after = samples[: slip.at], samples[slip.at + max(slip.size, 0) :]
        samples = np.concatenate([before, np.zeros(max(-slip.size, 0)), after])
    return samples


def timing_of(scene: Scene) -> Timing:
    """Drift moves every repeat by the same amount, all along it. A slip moves what follows by whole samples."""
    guide, period = scene.heard[0], scene.layout.period
    start, pairs = _located(scene, scene.samples[guide])
    if not (matched := [pair for pair in pairs if pair]):
        return Timing(start)
    shifts = [pair.shifts.main + stretch.offset for pair in matched for stretch in pair.stretches]
    base, known = min(shifts, key=abs), True
    if _is_slip(scene, start, base, len(shifts)):
        known = abs(base - round(base)) < 0.02 + 5 * min(pair.shifts.error for pair in matched)
        base -= round(base)
    slips = {}
    for channel in scene.heard:
        own = pairs if channel == guide else _pairs(scene, scene.samples[channel], start)
        if any(pair and any(pair.steps(base)) for pair in own):
            slips[channel] = _slips(scene, scene.samples[channel], start, base)
    if slips.get(guide):
        matched = [pair for pair in _pairs(scene, undo(scene.samples[guide], slips[guide]), start) if pair]
    slips = {channel: own for channel, own in slips.items() if own}
    if not (known and matched):
        return Timing(start, None, slips)
    shared = reduce(add, (pair.shifts for pair in matched))
    error = np.inf if _is_air(scene, shared) else shared.error
    whole = len(matched) == 1 and abs(shared.mean - round(shared.mean)) < min(5 * error + 1e-3, 0.02)
    drift = Drift(shared.mean / period * 1e6, error / period * 1e6, "the repeats", round(shared.mean) * whole)
    return Timing(start, drift, slips)


def _is_air(scene: Scene, shifts: Shifts) -> bool:
    """Drift stretches every part of a repeat alike. A small shift that changes along it says nothing of the clock."""
    size = abs(shifts.mean)
    return scene.loopback is None and 3 * shifts.error < size < min(_STEADY * shifts.wander, _AIR_S * scene.rate)


@dataclass(frozen=True)
class _Pair:
    shifts: Shifts
    stretches: list[Stretch]

    def steps(self, base: float) -> list[int]:
        """By how many whole samples each stretch is off. What moving air can explain counts as none."""
        rest = self.shifts.main - base
        whole = abs(rest - round(rest)) < 0.03 and self.shifts.error < 0.03
        main = round(rest) if whole or abs(rest) > _SMALL or len(self.stretches) > 1 else 0
        return [main + stretch.offset for stretch in self.stretches]


def _pair(scene: Scene, samples: Real, at: int) -> _Pair | None:
    period, sign = scene.layout.period, scene.sign(1)
    span = range(max(at, 0), min(at + period, len(samples) - period))
    if len(span) < 4 * scene.frames.hop or not (shifts := shifts_between(scene.frames, samples, span, period, sign)):
        return None
    span = range(span.start, min(span.stop, len(samples) - period - max(round(shifts.main), 0)))
    block = min(2 * scene.frames.size, max(period // 64, 16))
    found = stretches(
        samples, span, period + shifts.main, sign, block, gaps=not scene.periodic, likely=-round(shifts.main)
    )
    return _Pair(shifts, (len(found) == 1 and slight_step(shifts)) or found)


def _pairs(scene: Scene, samples: Real, start: int) -> list[_Pair | None]:
    return [_pair(scene, samples, at) for at in scene.repeats(start, len(samples))[:-1]]


def _located(scene: Scene, samples: Real) -> tuple[int, list[_Pair | None]]:
    """A slip can make the estimator take a later repeat for the first."""
    start, period = scene.start, scene.layout.period
    pairs = _pairs(scene, samples, start)
    while start - period > -period // 2 and (before := _pair(scene, samples, start - period)):
        last = pairs[-1] if len(pairs) == scene.layout.count - 1 else None
        if last and last.shifts.information.sum() > 0.1 * before.shifts.information.sum():
            break
        start, pairs = start - period, [before, *pairs][: scene.layout.count - 1]
    return start, pairs


def _slips(scene: Scene, samples: Real, start: int, base: float) -> list[Slip]:
    """Each pair in turn, once those before it have been put right."""
    slips, period, spare = list[Slip](), scene.layout.period, 4 * scene.frames.size
    for index in range(scene.layout.count - 1):
        at = start + round(index * (period + base))
        if not (pair := _pair(scene, samples, at)) or not any(steps := pair.steps(base)):
            continue
        # The first offset is the sum of the earlier repeat's slips. Each of those takes its share back as it passes.
        pending, earlier, later = steps[0], [], []
        for (one, other), (before, after) in zip(pairwise(pair.stretches), pairwise(steps), strict=True):
            first, stop = (end - steps[0] + pending for end in (one.stop, other.start))
            if (after - before) * pending < 0 and abs(after - before) <= abs(pending):
                earlier.append((first, stop, before - after))
                pending += after - before
            else:
                later.append((first + round(period + base), stop + round(period + base), after - before))
        if pending:  # in the silence between the two
            earlier.append((pair.stretches[-1].stop - steps[0] + pending, pair.stretches[0].start + period, pending))
        for first, stop, size in earlier + later:
            hole = min(first, stop) - abs(size) - spare, max(first, stop) + abs(size) + spare
            slips.append(Slip(max((first + stop) // 2 - max(size, 0) // 2, 0), size, hole))
            samples = undo(samples, slips[-1:])
    return slips


def _is_slip(scene: Scene, start: int, shift: float, count: int) -> bool:
    """Whether the smallest shift comes from a slip in a gap. Unlike drift, that leaves each repeat sharp."""
    size, period, samples = abs(round(shift)), scene.layout.period, scene.samples[scene.heard[0]]
    whole = size > 0 and abs(abs(shift) - size) < 0.02
    if abs(shift) > _POSSIBLE * period:
        return True
    if not whole and (abs(shift) < _LIKELY * period or size < _SMALL):
        return False
    if whole and shift > 0 and size >= 4:
        # Inserted samples are zeros. A quiet recording in few bits has such runs too, but then also shorter ones.
        zeros = [stop - first for first, stop in runs(samples == 0)]
        if any(size <= each <= size + 1 for each in zeros) and not any(size - 2 <= each < size for each in zeros):
            return True
    if scene.periodic and count == scene.layout.count - 1:
        return False
    length = fast_length(period + scene.layout.length)
    weights = fft.rfft(scene.once, length).conj() * fft.rfftfreq(length)
    votes = []
    for at in scene.repeats(start, len(samples))[:3]:
        heard = excerpt(samples, at - period // 16, at + period * 15 // 16)
        both = (heard, stretched(heard[None], shift / period * 1e6, 0)[0])
        as_it_is, resampled = (np.abs(fft.ifft(fft.rfft(part, length) * weights, 2 * length)).max() for part in both)
        votes.append(as_it_is / resampled)
    # A buffer's length, or more than a clock is likely to make, gets the benefit of the doubt.
    suspect = whole and ((size >= 16 and size & (size - 1) == 0) or size > _LIKELY * period)
    return bool(np.prod(votes) ** (1 / len(votes)) > (1.0 if suspect else 1.25))
