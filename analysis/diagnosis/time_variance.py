"""How the device changes along a broadband stimulus that does not repeat.

How the device changes between repeats, and their alignment in time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from ...core.arrays import Real, power_db
from ...core.interpolation import REACH, sample_at
from ..dsp.delay import Comparison, derivative, shifts_between
from ..dsp.stft import in_blocks
from .faults import Event
from .model import BLOCK, Scene, Stack

_HARMFUL = 0.004  # of the noise's energy: the error that a change makes is many times the difference that it shows
SMALLEST = 1e-7  # of the signal's energy
_HUMMING = 3  # the lowest bands, where a sweep that passes a steady line seems to change
_SMOOTHING = 9  # frames
_LIKELY = 0.3  # samples of delay, which holds a track still where no sound shows it


@dataclass(frozen=True)
class Variance:
    """The energy of the change re the signal, and what averaging loses in the highest octave."""

    level_db: float
    loss_db: float
    gain_db: float  # the RMS change of gain
    delay_s: float  # and of delay
    matters: bool


def variance_of(scene: Scene, stack: Stack, events: Sequence[Event]) -> Variance | None:
    """Noise is spread evenly, and a change looks like the signal or like its slope. None if no change shows."""
    frames, spectra, count = scene.frames, stack.spectra, len(stack.starts)
    mean, slope = spectra.mean(axis=0), frames.spectra(derivative(stack.rows.mean(axis=0)))
    # Each is compared with its own polarity, since even orders of distortion do not turn with it.
    signs, apart, signal = np.array(stack.signs), spectra.copy(), frames.power(mean)
    for sign in set(stack.signs):
        apart[signs == sign] -= spectra[signs == sign].mean(axis=0)
    if not (free := count - len(set(stack.signs))):
        return None
    scatter = frames.power(apart).sum(axis=0) / free
    steady = np.median(scatter, axis=0) + 1e-12 * signal.max() + 1e-300
    # The first repeat follows silence, and the others the decay of the one before.
    decay = np.minimum.accumulate(in_blocks(scatter, BLOCK).mean(axis=1)).repeat(BLOCK, axis=0)[: len(scatter)]
    noise = np.maximum(steady, decay)
    noise *= np.median(scatter / noise, axis=-1, keepdims=True).clip(1)
    loud = (signal + scatter > 4 * noise) & (signal > 10 * np.quantile(signal, 0.1, axis=0) * scene.tonal)
    for event, at in product(events, stack.starts):  # what a click leaves behind is no change
        first, stop = (
            max((end - at) // frames.hop, 0) for end in (event.start - frames.size, event.stop + frames.size)
        )
        loud[first:stop] = False
    weights = loud * frames.widths / noise / np.where(np.arange(len(frames.widths)) < _HUMMING, 8, 1)
    energy = float(np.sum(loud * signal * frames.widths))
    if not energy:
        return None

    share, evidence, sizes = 0.0, 0.0, []
    for shape in (mean, slope):
        own = frames.power(shape)
        seen, information = np.sum(weights * frames.product(shape, apart), axis=-1), np.sum(weights * own, axis=-1)
        size, excess = _change(seen, information, free)
        share, evidence = share + size * float(np.sum(loud * own * frames.widths)) / energy, evidence + excess
        sizes.append(math.sqrt(size))
    if not evidence:
        return None
    # Each path through a room changes in its own way. Beside a tone the noise is known, so all the rest counts.
    extra = loud * (scatter - noise) * frames.widths
    if scene.tonal and extra.sum() > np.sum(loud * noise * frames.widths):
        share = max(share, float(extra.sum()) / energy)
    top = loud * (frames.edges_hz[1:] > scene.band_hz[1] / 2) * (frames.edges_hz[:-1] < scene.band_hz[1])
    lost = np.sum(top * (scatter - noise)) if scene.tonal else sizes[1] ** 2 * np.sum(top * frames.power(slope))
    loss_db = power_db(1 + max(float(lost), 0) * (count - 1) / count / (float(np.sum(top * signal)) + 1e-300))
    matters = share > max(SMALLEST, _carried_over(scene)) and evidence > _HARMFUL * len(signal) * frames.top
    return Variance(power_db(share), loss_db, 20 * math.log10(1 + sizes[0]), sizes[1] / scene.rate, matters)


def _carried_over(scene: Scene) -> float:
    """The share of the response that still decays at its end. That reaches into every repeat but the first."""
    if not scene.estimate or not scene.estimate.tail_s or scene.periodic:
        return 0.0
    response = scene.estimate.response
    first, stop = (round((time_s - response.start_s) * scene.rate) for time_s in scene.estimate.tail_s)
    early, late = (float(np.sum(half**2)) for half in np.array_split(response.samples[:, first:stop], 2, axis=-1))
    return late / float(np.sum(response.samples**2)) if early > 1.5 * late else 0.0


def _change(seen: Real, information: Real, free: int) -> tuple[float, float]:
    """The mean square of a change, and its chi-square beyond chance, at the time scale that shows it best."""
    best = 0.0, 0.0
    for size in (1, 8, 64, len(information)):
        cuts = np.arange(0, len(information), size)
        sums, weights = np.add.reduceat(seen, cuts, axis=-1), np.add.reduceat(information, cuts)
        known = weights > 1
        chi, chance = float(np.sum(sums[:, known] ** 2 / weights[known])) / free, int(known.sum())
        if chi > 1.6 * chance + 10 * math.sqrt(chance) + 50 and chi - 1.1 * chance > best[1]:
            best = (chi - 1.1 * chance) / float(weights.sum()), chi - 1.1 * chance
    return best


def alignment(scene: Scene, stack: Stack) -> Real:
    """What to add to the channel, so that every repeat has their mean delay at every moment."""
    frames, times, first = scene.frames, np.arange(stack.length), stack.starts[0]
    span, delays = range(first, first + stack.length), np.zeros((len(stack.starts), stack.length))
    for delay, at, sign in zip(delays[1:], stack.starts[1:], stack.signs[1:], strict=True):
        if shifts := shifts_between(frames, stack.samples, span, at - first, sign * stack.signs[0]):
            delay += shifts.mean if abs(shifts.mean) < frames.hop else 0
    padded, offset = (
        np.pad(stack.samples, 2 * REACH, "edge")[None],
        stack.signs[0] * stack.samples[first] - stack.rows[0, 0],
    )
    window = np.hanning(_SMOOTHING + 2)

    def moved() -> Real:
        starts = np.array(stack.starts)[:, None] + 2 * REACH
        rows = np.array(
            [sample_at(padded, positions)[0] for positions in starts + times + delays - delays.mean(axis=0)]
        )
        upright: Real = (rows - offset * stack.signs[0]) * np.array(stack.signs)[:, None]
        return upright

    for _ in range(3):
        rows = moved()
        for delay, row in zip(delays, rows, strict=True):
            late, information = (
                np.convolve(part, window)[len(window) // 2 :][: len(part)]
                for part in Comparison(frames, rows.mean(axis=0), row).lateness()
            )
            delay += np.interp(
                times, (1 + np.arange(len(late))) * frames.hop, (late / (information + _LIKELY**-2)).clip(-0.5, 0.5)
            )
    return stack.pasted(moved() - stack.rows)


_FASTEST_HZ = 40.0
_CLEAR = 30.0  # times the median of a periodogram, which chance exceeds once in a thousand million bins
_HARMFUL_ALONG = 0.03  # of what the prediction misses in a usual band
_FEWEST = 32  # bins


def variance_along(scene: Scene, channel: int, changes: Real, events: Sequence[Event]) -> Variance | None:
    """The gain and delay of each frame against the prediction. None if no change shows.

    Distortion alters the gain too, but with the stimulus's own level and at random. A change is slow, or periodic.
    """
    frames, span = scene.frames, slice(max(scene.start, 0), scene.start + scene.layout.length)
    predicted, heard = scene.predicted(channel)[span], scene.samples[channel, span] + changes[span]
    if (bins := int(_FASTEST_HZ * len(heard) / scene.rate)) < _FEWEST or not predicted.any():
        return None
    both = Comparison(frames, predicted, heard)
    weights = both.widths / np.median(both.difference, axis=0) * np.ones((len(both.signal), 1))
    for event in events:
        weights[
            max((event.start - span.start) // frames.hop - 3, 0) : max((event.stop - span.start) // frames.hop, 0)
        ] = 0
    level = both.signal @ both.widths
    gain, delay = (
        _change_along(np.sum(weights * seen, axis=-1), np.sum(weights * own, axis=-1), level, bins)
        for seen, own in ((both.louder, both.signal), (both.earlier, both.slope))
    )
    if not (share := gain + delay * float(np.sum(both.slope @ both.widths) / level.sum())):
        return None
    loss_db = power_db(1 + delay * (1.5 * np.pi * scene.band_hz[1] / scene.rate) ** 2)
    gain_db, delay_s = 20 * math.log10(1 + math.sqrt(gain)), math.sqrt(delay) / scene.rate
    rest = float(np.median(both.difference.sum(axis=0) / (both.signal.sum(axis=0) + 1e-300)))
    return Variance(power_db(share), loss_db, gain_db, delay_s, share > max(SMALLEST, _HARMFUL_ALONG * rest))


def _change_along(seen: Real, information: Real, level: Real, bins: int) -> float:
    """The mean square of what stands out in the lowest `bins` of a series' spectrum, and does not follow `level`."""
    roots = np.sqrt(information) + 1e-300
    series, basis = seen / roots, np.stack([roots, roots * level / level.mean()], axis=-1)
    series -= basis @ np.linalg.lstsq(basis, series)[0]
    power = np.abs(fft.rfft(series)[1:bins]) ** 2
    clear = power > _CLEAR * np.median(power)
    return 2 * float(power[clear].sum()) / len(series) / (float(information.sum()) + 1e-300)
