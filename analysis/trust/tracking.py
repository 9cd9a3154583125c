"""Drift and slips under a broadband stimulus that does not repeat: every part of it shows the whole response."""

from itertools import pairwise

import numpy as np
from scipy import fft

from ...core.arrays import Real, excerpt
from ...core.fourier import convolve, fast_length
from ..division import excited_band, regularisation
from .clock import Drift
from .pair import Comparison, lag
from .scene import Scene

_PARTS = 16
_STEP = 0.7  # samples
_SOURCE = "the stimulus itself"


def track(scene: Scene) -> tuple[Drift | None, list[tuple[int, int]]]:
    """The drift, and the time and size of each slip."""
    once, samples, length = scene.once, scene.samples[scene.heard[0]], scene.layout.length // _PARTS
    if length < 4 * scene.frames.size:
        return None, []
    size, reach = fast_length(len(once) + length), min(length, scene.rate // 4)
    spectrum = fft.rfft(once, size)
    smooth, penalty = regularisation(np.abs(spectrum) ** 2, 1024, excited_band(once))
    white, taper = fft.irfft(spectrum / (smooth + penalty), size)[: len(once)], np.hanning(length)
    times, responses = [], []
    for at in range(0, _PARTS * length, length):
        if scene.start + at >= 0 and scene.start + at + length <= len(samples):
            heard = excerpt(samples, scene.start + at - reach, scene.start + at + length + reach)
            responses.append(convolve(heard, (white[at : at + length] * taper)[::-1])[length - 1 : len(heard)])
            times.append(scene.start + at + length)
    found = {n: step for n, pair in enumerate(pairwise(responses)) if (step := _shift(*pair)) is not None}
    if len(found) < _PARTS // 2:
        return None, []
    steps = np.array(list(found.values()))
    usual = float(np.median(steps))
    limit = max(_STEP, 10 * np.median(np.abs(steps - usual)))
    slipped = np.abs(steps - usual) > limit

    def lasts(n: int) -> bool:
        """A clap spoils one part, and a slip moves all that follow."""
        first, last = max(n - 1, 0), min(n + 2, len(responses) - 1)
        across = _shift(responses[first], responses[last])
        return across is not None and abs(across - usual * (last - first)) > limit

    slips = [(times[n], round(step - usual)) for n, step in found.items() if abs(step - usual) > limit and lasts(n)]
    path = np.cumsum(steps[~slipped])
    (slope, _), covariance = np.polyfit(np.arange(len(path)) * length, path, 1, cov=True)
    # Each step has an error of its own, too, which the sum hides.
    error = max(2 * np.sqrt(covariance[0, 0]), steps[~slipped].std() / length / np.sqrt(len(path)))
    return Drift(float(slope) * 1e6, float(error) * 1e6, _SOURCE), slips


def remaining(scene: Scene) -> Drift | None:
    """The small drift that is left between a recording and its own prediction."""
    if not scene.estimate or scene.estimate.referenced or scene.estimate.band_hz is None:
        return None
    channel = next(channel for channel in scene.heard if channel != scene.loopback)
    span = slice(max(scene.start, 0), scene.start + scene.layout.length)
    if len(heard := scene.samples[channel, span]) < 4 * _PARTS * scene.frames.hop:
        return None
    late, information = Comparison(scene.frames, scene.predicted(channel)[span], heard).lateness()
    cuts = np.unique(np.arange(_PARTS) * len(late) // _PARTS)
    times = np.arange(len(late)) * float(scene.frames.hop)
    late, weights, times = (np.add.reduceat(part, cuts) for part in (late, information, information * times))
    if (known := weights > 0).sum() < _PARTS // 2:
        return None
    late, weights, times = late[known] / weights[known], weights[known], times[known] / weights[known]
    (slope, _), covariance = np.polyfit(times, late, 1, w=np.sqrt(weights), cov=True)
    return Drift(float(slope) * 1e6, 1.5e6 * float(np.sqrt(covariance[0, 0])), _SOURCE)  # from few parts, so widened


def _shift(one: Real, other: Real) -> float | None:
    """Only what stands above the noise of the stimulus itself counts."""
    one, other = (
        part * (np.convolve(part**2, np.ones(65) / 65, "same") / np.max(part**2 + 1e-300)) ** 0.5
        for part in (one, other)
    )
    return lag(one, np.pad(other, len(one) // 2), limit=False)
