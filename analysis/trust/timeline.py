"""The time axis of a recording: what has bent or broken it, and how to straighten it."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...core import Capture
from ...core.arrays import Real, excerpt
from ..markers import Markers
from .clock import Drift, by_loopback, by_markers, stretched
from .holes import Span, filled, mutes
from .scene import Scene
from .timing import Slip, timing_of, undo
from .tracking import remaining, track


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
