"""The time axis of a recording: what has bent or broken it, and how to straighten it.

Drift and slips under a broadband stimulus that does not repeat: every part of it shows the whole response.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from ...core import Capture
from ...core.arrays import Real, excerpt
from ...core.fourier import convolve, fast_length
from ..deconvolution.inverse import excited_band, regularisation
from ..dsp.delay import Comparison, lag
from ..methods.base import Markers
from .drift import Drift, by_loopback, by_markers, stretched
from .dropouts import Span, filled, mutes
from .model import Scene
from .repeat_timing import Slip, timing_of, undo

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


@dataclass(frozen=True)
class Timeline:
    """`faults` lists the channel, the sample and the nature of each dropout, and `holes` what they have damaged."""

    drift: Drift | None
    drifts: bool
    anchor: float  # the sample at which the stimulus starts, and the clocks agree
    start: int  # where the first repeat is heard, once the slips are undone
    slips: dict[int, list[Slip]] = field(default_factory=dict)
    holes: dict[int, list[Span]] = field(default_factory=dict)
    faults: list[tuple[int, int, str]] = field(default_factory=list)

    def straight(self, scene: Scene, samples: Real, *, drift: bool, dropouts: bool) -> tuple[Real, list[Span]]:
        """The samples without those faults, and the holes that stay."""
        if dropouts and self.slips:
            rows = [undo(row, self.slips.get(channel, [])) for channel, row in enumerate(samples)]
            samples = np.array([row[: min(map(len, rows))] for row in rows])
        if self.drifts and (drift or (dropouts and self.holes)):
            samples = stretched(samples, self.ppm, self.anchor)
        left = []
        if dropouts and self.holes:
            samples = samples.copy()
            for channel, holes in self.holes.items():
                spans = [(self.moved(first), self.moved(stop)) for first, stop in holes]
                samples[channel], rest = filled(scene, samples[channel], spans, self.moved(self.start))
                left += rest
            if self.drifts and not drift:
                samples = self._bent(samples)
        return samples, left

    def crooked(self, changes: Real, length: int) -> Real:
        """Changes to the straight recording, on the axis of the raw one."""
        rows = list(self._bent(changes) if self.drifts else changes)
        for channel, slips in self.slips.items():
            rows[channel] = undo(rows[channel], [replace(slip, size=-slip.size) for slip in reversed(slips)])
        return np.array([excerpt(row, 0, length) for row in rows])

    @property
    def ppm(self) -> float:
        """The drift to undo."""
        return self.drift.ppm if self.drift and self.drifts else 0.0

    def moved(self, at: int) -> int:
        """Where resampling puts a sample."""
        return round(self.anchor + (at - self.anchor) / (1 + self.ppm * 1e-6))

    def _bent(self, samples: Real) -> Real:
        return stretched(samples, -self.ppm / (1 + self.ppm * 1e-6), self.anchor)


def timeline_of(scene: Scene, marked: Capture, markers: Markers | None) -> Timeline:
    """By the best means that the capture offers. `marked` is the capture with its markers, if it has any."""
    drift, slips, faults, start, jumps = None, dict[int, list[Slip]](), [], scene.start, list[tuple[int, int]]()
    if scene.layout.count > 1:
        timing = timing_of(scene)
        drift, slips, start = timing.drift, timing.slips, timing.start
    elif not scene.tonal:
        drift, jumps = track(scene)
        if not jumps and not (drift and drift.matters(scene.layout.length)):
            slight = remaining(scene)  # finer, but blind under a stimulus that `track` cannot follow
            drift = slight if slight and (drift or slight.matters(scene.layout.length)) else drift
    elif scene.loopback is not None:
        drift = by_loopback(scene)
    holes = {channel: [slip.hole for slip in own] for channel, own in slips.items()}
    faults = [(channel, slip.at, _slipped(slip.size)) for channel, own in slips.items() for slip in own]
    faults += [(scene.heard[0], at, _slipped(size)) for at, size in jumps]
    if jumps:
        holes[scene.heard[0]] = [(at, at + 1) for at, _ in jumps]
    spare = 4 * scene.frames.size
    for channel in scene.heard:
        for first, stop in mutes(scene, undo(scene.samples[channel], slips.get(channel, [])), start):
            if not any(first < slip.hole[1] and slip.hole[0] < stop for slip in slips.get(channel, [])):
                holes.setdefault(channel, []).append((first - spare, stop + spare))
                faults.append((channel, first, f"{stop - first} samples are silent"))
    # Markers cannot tell drift from a slip between them, so any other source that disagrees wins.
    other = by_markers(scene, marked, markers) if markers and not faults else None
    if drift and np.isinf(drift.error_ppm):  # moving air shifts the markers too
        other = None
    if other and (
        not drift or (other.error_ppm < drift.error_ppm and abs(other.ppm - drift.ppm) < 5 * drift.error_ppm)
    ):
        drift = other
    anchor = (marked.played.start_s - scene.capture.recording.start_s) * scene.rate
    return Timeline(drift, bool(drift and drift.matters(marked.played.length)), anchor, start, slips, holes, faults)


def _slipped(size: int) -> str:
    return f"{abs(size)} sample{'s were' if abs(size) > 1 else ' was'} {'inserted' if size > 0 else 'lost'}"
