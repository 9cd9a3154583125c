"""Clock drift and slips, from how far apart the repeats lie."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt
from ...core.fourier import fast_length
from .clock import Drift, stretched
from .frames import runs
from .pair import Shifts, shifts_between
from .scene import Scene
from .stretches import Stretch, slight_step, stretches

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
