"""Stretches of a recording that went silent, and filling them from the other repeats."""

import numpy as np

from ...core.arrays import Real, excerpt, fades
from ..dsp.stft import in_blocks, runs
from .model import Scene

Span = tuple[int, int]

_SHORTEST = 4  # samples of digital silence, unless the sound is loud. Silence under noise needs four times as many.
_BY_CHANCE = 0.005  # shorter runs of zeros that a clean recording may be expected to hold
_SIDE_S = 0.005
_MOST_PER_S = 20  # more are the dead zone of an amplifier
_ECHO_S = 1.0


def mutes(scene: Scene, samples: Real, start: int) -> list[Span]:
    """Where the sound stops at once, and comes back at once. `start` is where the first repeat begins."""
    layout, side = scene.layout, max(round(_SIDE_S * scene.rate), 16)
    blocks = in_blocks(samples, 4 * side)
    spread = blocks.std(axis=-1)
    offset, noise = float(blocks[spread.argmin()].mean()), float(np.quantile(spread, 0.05))
    size = np.abs(samples - offset)
    limit = min(5 * noise, 0.01 * float(spread.max()))
    found = []
    for first, stop in _long_runs(samples == 0, 2):
        if first < side or stop > len(samples) - side:
            continue
        before, after = np.abs(samples[first - side : first]), np.abs(samples[stop : stop + side])
        # Coarse steps round a faint sound to zero, but then they do so nearby too.
        chance = np.count_nonzero(before == 0) + np.count_nonzero(after == 0)
        step = np.diff(np.unique(np.r_[0, before, after])).min(initial=np.inf)
        abrupt = min(before[-4:].max(), after[:4].max()) > 4 * step
        if abrupt and stop - first < _SHORTEST:
            # Gaussian noise of this mean size rounds to zero once in pi times as many samples as it has steps.
            odds = step / (np.pi * min(before.mean(), after.mean()))
            # A smooth waveform never leaps there.
            leap = min(before[-1], after[0]) > 2 * max(np.abs(np.diff(part)).max() for part in (before, after))
            abrupt = leap or odds ** (stop - first) * len(samples) < _BY_CHANCE
        if (
            abrupt
            and chance <= min((stop - first) // 32, side // 8)
            and (stop - first >= 16 or min(before[-1], after[0]) > limit)
        ):
            found.append((first, stop))
    steps = np.abs(np.diff(samples))
    least = max(
        limit, float(steps.min(where=steps > 0, initial=np.inf))
    )  # in few bits, a faint sound rests on each step
    for first, stop in _long_runs(size <= limit, 4 * _SHORTEST):
        if (
            first < side
            or stop > len(samples) - side
            or min(size[first - 3 : first].max(), size[stop : stop + 3].max()) < 4 * limit
        ):
            continue
        loud = min(np.median(size[first - side : first]), np.median(size[stop : stop + side])) > 3 * least
        # Rumble may creep through zero, but then in steps like those around.
        around = min(steps[first - side : first - 1].mean(), steps[stop : stop + side - 1].mean())
        sudden = steps[first : stop - 1].mean() < around / 4 or min(steps[first - 1], steps[stop - 1]) > 4 * around
        if loud and sudden and not any(first < b and a < stop for a, b in found):
            found.append((first, stop))
    if len(found) > _MOST_PER_S * len(samples) / scene.rate:
        return []

    def expected(first: int, stop: int) -> bool:
        """The stimulus pauses there, or the same happens a repeat or a cycle away."""
        own = excerpt(scene.played, first - start + layout.start, stop - start + layout.start)
        if np.median(np.abs(own)) < 1e-3 * np.abs(scene.once).max() and stop - first > scene.rate // 20:
            return True
        twins = [
            at for at in (first - layout.period, first + layout.period) if 0 <= at <= len(samples) - (stop - first)
        ]
        for at in twins if layout.count > 1 else ():
            twin = samples[at:][: stop - first]
            if np.mean(twin == 0) > 0.9 or (samples[first:stop].any() and np.median(np.abs(twin - offset)) <= limit):
                return True
        cycle = scene.rate / scene.pitch_hz(np.array((first - start) % layout.period)) if scene.tonal else 0
        return any(0 < abs(other - first) < 1.2 * cycle for other, _ in found)

    return sorted(span for span in found if not expected(*span))


def filled(scene: Scene, samples: Real, holes: list[Span], start: int) -> tuple[Real, list[Span]]:
    """One channel with its holes filled by the mean of the other repeats, and the parts that no repeat could give."""
    layout, fade = scene.layout, scene.frames.size
    # A periodic stimulus is steady only once its lead-in has been sounding for a while.
    first = start + layout.period // 2 if scene.periodic else start - (layout.period - layout.length) // 2
    stop = start + layout.count * layout.period
    sound = np.zeros(len(samples))
    sound[max(first, 0) : stop] = 1
    for a, b in holes:
        sound[max(a, 0) : max(b, 0)] = 0
    out, left = samples.copy(), []
    for a, b in holes:
        a, b = max(a - fade, 0), min(b + fade, len(samples))
        end = min(b + round(_ECHO_S * scene.rate), len(samples))
        if b <= a or layout.count < 2:
            left.append((a, b))
            continue
        others = [n for n in range(1 - layout.count, layout.count) if n]
        weights = np.array([excerpt(sound, a + n * layout.period, end + n * layout.period) for n in others])
        donors = np.array(
            [scene.sign(n) * excerpt(samples, a + n * layout.period, end + n * layout.period) for n in others]
        )
        odd = np.array([n % 2 for n in others])[:, None]
        if layout.alternating:  # even orders of distortion do not turn with the polarity
            weights *= 1 - odd * np.any(weights * (1 - odd), axis=0)
        count = weights.sum(axis=0)
        offset = (1 - scene.sign(1)) * float(np.median(samples))  # an inverted donor brings its offset inverted
        change = (np.sum(weights * (donors + offset * odd), axis=0) / count.clip(1) - samples[a:end]) * (count > 0)
        # A dropout on the way to the loudspeaker rings on in the room.
        power = np.mean(in_blocks(change[b - a :], 2 * fade) ** 2, axis=-1) if end > b else np.zeros(1)
        length = min(b - a + 2 * fade * int(np.argmax(power <= 3 * np.quantile(power, 0.25))), end - a)
        out[a : a + length] = samples[a : a + length] + change[:length] * fades(length, *[min(fade, length // 2)] * 2)
        used = start + layout.period * 7 // 8 if scene.periodic else start
        left += [
            (a + p, a + q) for p, q in runs(count[: b - a] == 0) if a + q > used and a + p < stop - layout.period // 8
        ]
    return out, left


def _long_runs(mask: np.ndarray, least: int) -> list[Span]:
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return [(int(first), int(stop)) for first, stop in edges[edges[:, 1] - edges[:, 0] >= least]]
