"""Clicks in one repeat that the others do not have, and the combination of the clean parts of each."""

import numpy as np

from ...core.arrays import Complex, Real
from .event import Event, harmful_s
from .frames import Frames, highest_near, in_blocks, runs, steady_level
from .scene import Scene
from .stack import BLOCK, Stack

_REACH = 8  # blocks on each side: noise that lasts longer than that is steady
_ROUNDING = 1e-9  # of the strongest band
_ALIASES = 1e-3  # the same, when the recording is clipped


def combine(scene: Scene, channel: int, stack: Stack, *, clipped: bool) -> tuple[list[Event], Real]:
    """The events, and what to add to the channel to be rid of them."""
    frames, spectra, count = scene.frames, stack.spectra, len(stack.starts)
    block = min(BLOCK, max(spectra.shape[1] // 12, 1))
    deviation = frames.power(spectra - spectra.mean(axis=0)) * count / (count - 1)
    power = frames.power(spectra).min(axis=0)
    level = in_blocks(deviation.max(axis=0), block).max(axis=1)
    signal = highest_near(in_blocks(power, block).max(axis=1), 1, 1)
    least = _ROUNDING * signal.max() + _ALIASES * clipped * signal.max(axis=-1, keepdims=True) + 1e-300
    floor, noise = _usual(level) + least, _usual(in_blocks(deviation.mean(axis=0), block).mean(axis=1)) + least.min()
    background, varying = steady_level(level, _REACH) + least, 0.0
    if scene.tonal:
        # A device that varies makes the repeats differ wherever the tone is. A click also comes at once.
        loud = signal > np.maximum(30 * floor, 1e-3 * signal.max(axis=0))
        varying = float(np.quantile((level - 2 * floor)[loud].clip(0) / signal[loud], 0.7)) if loud.any() else 0.0
        # A slight change shows only where each band is loudest.
        tops = signal.argmax(axis=0), np.arange(signal.shape[1])
        if loud[tops].any():
            varying = max(
                varying, float(np.quantile((highest_near(level, 2, 2) / (signal + 1e-300))[tops][loud[tops]], 0.7)) / 10
            )
        background = np.maximum(
            background + min(100 * varying + 1e-7, 0.5) * signal,
            np.roll(level, 2, axis=0) * (np.arange(len(level)) > 1)[:, None],
        )
    elif len(set(stack.signs)) < 2:  # a fan makes the difference of two broadband repeats swell and fade
        background = 2 * background
    own = None
    if len(set(stack.signs)) > 1:
        # Even orders of distortion do not turn with the polarity. Unlike a click, they are in every repeat's residual.
        own = frames.spectra(stack.cut(stack.samples - scene.predicted(channel)))
        background = background + in_blocks(frames.power(own).min(axis=0), block).max(axis=1)
    hits = (level > (3 + 36 / frames.widths**2 + 8 / frames.widths) * background).any(axis=-1)
    ringing = (level > (1.5 + 4 / frames.widths) * floor + min(10 * varying, 0.5) * signal).any(axis=-1)

    events, changes = [], np.zeros_like(spectra)
    for first, stop in runs(hits | ringing, 1):
        if not hits[first:stop].any():
            continue
        span = slice(max((first + int(hits[first:stop].argmax()) - 1) * block, 0), (stop + 1) * block)
        if own is None:  # beneath a broadband stimulus, only the residual shows which of two repeats is the noisy one
            own = spectra if scene.tonal else frames.spectra(stack.cut(stack.samples - scene.predicted(channel)))
        variances = _variances(frames, spectra[:, span], own[:, span], floor[first], noise)
        weights = frames.spread((variances.min(axis=0) / variances) ** 3)  # the bounds understate the contrast
        best = np.sum(weights * spectra[:, span], axis=0) / weights.sum(axis=0)
        change = (1 - weights) * (best - spectra[:, span])
        removed = (frames.power(change) - 3 * noise).clip(0) / noise
        for at, row in zip(stack.starts, removed, strict=True):
            strength = row.max(axis=-1)
            for begin, end in runs(strength > max(4, 1e-4 * strength.max()), 2 * block):
                excess_s = row[begin:end].sum(axis=0) * frames.hop / scene.rate
                begin += int(np.argmax(strength[begin:end] > 0.2 * strength[begin:end].max()))
                if excess_s.max() > harmful_s(scene) and strength[begin:end].max() > max(10, 1e-3 * removed.max()):
                    start, stop = (at + (span.start + frame) * frames.hop for frame in (begin, end))
                    events.append(Event(channel, start, stop, excess_s, "combined"))
                    changes[:, span] = change
    return events, stack.pasted(frames.samples(changes, stack.length)) if events else np.zeros(len(stack.samples))


def _usual(levels: Real) -> Real:
    """The median over blocks, unless sounds that ring fill half of them."""
    low, median = np.quantile(levels, [0.12, 0.5], axis=0)
    usual: Real = np.minimum(median, 2 * low)
    return usual


def _variances(frames: Frames, spectra: Complex, own: Complex, floor: Real, noise: Real) -> Real:
    """How noisy each repeat is in each cell. Its own power is a bound, and so is its distance from any other."""
    nearest = np.min(
        [frames.power(spectra - np.roll(spectra, n, axis=0)) for n in (-2, -1, 1, 2) if n % len(spectra)], axis=0
    )
    bound = np.minimum(frames.power(own), nearest)
    bound = highest_near(bound.swapaxes(0, 1), 1, 1).swapaxes(0, 1)
    variances: Real = (bound - 3 * floor).clip(0) + noise
    # Where a strong signal hides which it is, the other bands of that frame tell, or else the whole event.
    ratios = np.log(variances / variances.min(axis=0))
    blame = ratios.mean(axis=-1, keepdims=True) + 0.3 * ratios.mean(axis=(1, 2), keepdims=True)
    tied = ratios < 2
    blame = np.where(tied, blame - np.where(tied, blame, np.inf).min(axis=0), 0)
    penalty = np.where(tied, blame / (blame.max(axis=0) + 0.02), 1)
    return np.where(variances.min(axis=0) > 2 * noise, variances * np.exp(7 * penalty), variances)
