"""An estimate with its diagnosis and repairs.

What is wrong with a recording whose time axis is straight, and what was done about it.
"""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ...core import Capture, Finding, InputError
from ...core.arrays import Band, Real
from ...core.errors import unknown
from ...core.interpolation import PASSBAND
from ..deconvolution.inverse import one_channel
from ..deconvolution.repetition import repetition_in
from ..estimate import Estimate
from ..methods.arbitrary import estimate_response
from ..methods.base import Method
from . import messages as wording
from .clicks import clicks_in, without_false_harmonics
from .clipping import clipping_in
from .dropouts import Span
from .faults import Event, band_hit, merged, swept_band
from .model import Scene, Stack, stack_of
from .time_variance import Variance, alignment, variance_along, variance_of
from .timebase import Timeline, remaining, timeline_of

_WORTH_DB = 0.5  # by which alignment must lower the variance


class Diagnosis:
    """`changes` are to be added to the scene's samples, for the repairs that are `wanted`. `holes` are unfilled."""

    def __init__(self, scene: Scene, timeline: Timeline, holes: list[Span], wanted: Collection[str]) -> None:
        self._scene, self._timeline, self._wanted = scene, timeline, wanted
        self.changes, self.repairs = np.zeros(scene.samples.shape), list[Finding]()
        self._findings, self._spoiled, self._left = list[Finding](), list[Band](), list[Event]()
        self._variance_db: float | None = None

        assert scene.estimate
        full = any(finding.code == "clipping" for finding in scene.estimate.findings)
        clipped = {} if full else {channel: limit for channel in scene.heard if (limit := clipping_in(scene, channel))}
        if clipped:
            self._findings.append(wording.clipping(scene, clipped))
        events, stacks = list[Event](), {}
        for channel in scene.heard:
            stack = stack_of(scene, channel, scene.samples[channel])
            found, change = clicks_in(scene, channel, stack, clipped=full or channel in clipped)
            events += found
            if found and "clicks" in wanted:  # untouched zeros take no memory
                self.changes[channel] += change
            if stack:
                stacks[channel] = replace(stack, samples=stack.samples + change) if found else stack
        self._clock()
        self._clicks(self._dropouts(events, holes))
        self._variance(stacks, events)

    @property
    def declicked(self) -> bool:
        """Whether a click was repaired."""
        return any(made.code == "impulsive_noise" for made in self.repairs)

    def told(self, estimate: Estimate, given: tuple[Finding, ...]) -> Estimate:
        """The estimate with all that. The findings that the capture was `given` stay as they are."""
        drift, timeline = self._timeline.drift, self._timeline
        # The estimator's own reading of the drift is rougher, and takes a slip or moving air for one.
        better = drift is not None or bool(timeline.faults)
        kept = [each for each in estimate.findings if each.code != "clock_drift" or not better or each in given]
        return replace(
            without_false_harmonics(estimate, self._scene, self._left),
            drift_ppm=(drift.ppm if drift and drift.known else None) if better else estimate.drift_ppm,
            variance_db=self._variance_db,
            spoiled_hz=merged([*estimate.spoiled_hz, *self._spoiled]),
            findings=(*kept, *self._findings),
            repairs=(*estimate.repairs, *self.repairs),
        )

    def _clock(self) -> None:
        if self._timeline.drifts and (drift := self._timeline.drift):
            repaired, wired = "drift" in self._wanted, self._scene.loopback is not None
            self._findings.append(wording.clock_drift(drift, len(self._scene.played), repaired=repaired, wired=wired))
            self.repairs += [wording.resampled(drift)] * repaired

    def _dropouts(self, events: list[Event], holes: list[Span]) -> list[Event]:
        """Returns the events that are not a dropout's."""
        scene, timeline = self._scene, self._timeline
        jumps = [event for event in events if event.jump]
        spans = [(timeline.moved(a), timeline.moved(b)) for own in timeline.holes.values() for a, b in own]
        jumps = [event for event in jumps if not any(a <= event.start <= b for a, b in spans)]
        faults = timeline.faults + [(event.channel, event.start, "the waveform jumps") for event in jumps]
        if not faults:
            return events
        repairing = "dropouts" in self._wanted and bool(timeline.holes) and scene.layout.count > 1
        left = (holes if repairing else spans) + [(event.start, event.stop) for event in jumps]
        self._findings.append(wording.dropout(scene, faults, repaired=repairing and not left))
        self.repairs += [wording.realigned(whole=not left)] * repairing
        # Unless the repeats were realigned, all that follows may be early or late.
        bands = (swept_band(scene, a, b if repairing else scene.samples.shape[-1]) for a, b in left)
        self._spoiled += [band for band in bands if band]
        self._left += [Event(n, a, b, np.zeros(0)) for a, b in left for n in {channel for channel, _, _ in faults}]
        return [event for event in events if not event.jump and not any(a <= event.start <= b for a, b in spans)]

    def _clicks(self, events: list[Event]) -> None:
        scene = self._scene
        if not events:
            return
        cured = [event for event in events if event.cure and "clicks" in self._wanted]
        left = [event for event in events if not (event.cure and "clicks" in self._wanted)]
        hit = merged([band for event in left or events if (band := band_hit(scene, event))])
        self._findings.append(wording.impulsive_noise(scene, events, hit, left))
        self.repairs += [wording.declicked(scene, cured)] if cured else []
        self._spoiled += hit if left else ()
        self._left += left

    def _variance(self, stacks: dict[int, Stack], events: list[Event]) -> None:
        scene = self._scene
        if alone := scene.layout.count < 2 and not scene.tonal and not self._timeline.faults:
            heard = (channel for channel in scene.heard if channel != scene.loopback)
            measured = {channel: variance_along(scene, channel, self.changes[channel], events) for channel in heard}
        else:
            measured = {channel: variance_of(scene, stack, events) for channel, stack in stacks.items()}
        found = {channel: own for channel, own in measured.items() if own}
        self._variance_db = max((own.level_db for own in found.values()), default=None)
        if not (found := {channel: own for channel, own in found.items() if own.matters}):
            return
        after: dict[int, Variance | None] = {}
        for channel, before in found.items():
            if "variance" in self._wanted and before.delay_s and not alone:
                stack = stacks[channel]
                change = alignment(scene, stack)
                rest = variance_of(scene, replace(stack, samples=stack.samples + change), events)
                if not rest or rest.level_db < before.level_db - _WORTH_DB:
                    self.changes[channel] += change
                    after[channel] = rest
        worst = max(after or found, key=lambda channel: found[channel].level_db)
        where = scene.name(set(found))
        self._findings.append(
            wording.time_variance(where, found[worst], after.get(worst), aligned=bool(after), alone=alone)
        )
        self.repairs += [wording.aligned(found[worst], after[worst])] if after else []


REPAIRS = ("drift", "clicks", "dropouts", "variance")

_REFINEMENTS = 3


def examine(capture: Capture, method: Method | None = None, *, repair: Collection[str] = REPAIRS) -> Estimate:
    """Estimate a capture, diagnose it, and make the repairs that are named.

    Without a `method`, the stimulus is taken as another program's. Every repair is made to a copy of the recording,
    which is then estimated like any other. With `repair=()` the response is that of the plain estimator.
    """
    return examined(capture, method, repair=repair)[0]


def examined(
    capture: Capture, method: Method | None = None, *, repair: Collection[str] = REPAIRS
) -> tuple[Estimate, Capture]:
    """That estimate, and the repaired capture that it was read from, without any markers."""
    names = {repair} if isinstance(repair, str) else set(repair)
    for name in sorted(names - set(REPAIRS), key=str):
        raise unknown("repair", str(name), REPAIRS)
    body = method._unmarked(capture) if method else capture
    estimator: Callable[[Capture], Estimate] = estimate_response
    if method:
        estimator = (method.model_copy(update={"markers": False}) if method.markers else method).estimate
    refusal, plain = None, None
    try:
        plain = estimator(body)
    except InputError as error:  # drift or a slip can hide the whole periods, and is then the better news
        if not names or not method or body.reference is not None:
            raise
        refusal = error
    played = one_channel(body.played)
    raw = Scene(body, plain, method._repetition(played) if method else repetition_in(played))
    if plain and plain.band_hz is None and raw.layout.count < 2 and raw.tonal:
        return plain, body

    def seen(samples: Real) -> Scene:
        changed = raw.holding(samples)
        return replace(raw, capture=changed, estimate=estimator(changed))

    # Faults hide each other, so the diagnosis always goes on from a straightened copy.
    timeline, scene = timeline_of(raw, capture, method._markers if method and method.markers else None), raw
    samples, holes = timeline.straight(raw, raw.samples, drift=True, dropouts=True)
    if timeline.drifts or (timeline.holes and raw.layout.count > 1):
        scene = seen(samples)
        if raw.layout.count < 2 and not raw.tonal and not timeline.faults:
            timeline, scene = _refined(timeline, raw, scene, seen)
    elif refusal:
        raise refusal
    assert scene.estimate
    if scene.estimate.band_hz is None:
        return (plain, body) if plain else (scene.estimate, scene.capture)
    diagnosis = Diagnosis(scene, timeline, holes, names)
    for _ in range(_REFINEMENTS if diagnosis.declicked and not scene.tonal else 0):
        # Beneath a broadband stimulus a click is told from the prediction, which holds less of it each time.
        better = seen(scene.samples + diagnosis.changes).estimate
        diagnosis = Diagnosis(replace(scene, estimate=better), timeline, holes, names)

    changes = diagnosis.changes
    skipped = (timeline.drifts and "drift" not in names) or (timeline.holes and "dropouts" not in names)
    if not diagnosis.repairs:
        if refusal:
            raise refusal
        final = raw
    elif skipped:
        samples = raw.samples + timeline.crooked(changes, raw.samples.shape[-1])
        final = seen(timeline.straight(raw, samples, drift="drift" in names, dropouts="dropouts" in names)[0])
    else:
        final = seen(scene.samples + changes) if changes.any() else scene
    assert final.estimate
    estimate = diagnosis.told(final.estimate, capture.findings)
    if estimate.band_hz and {"clock_drift", "time_variance"} & {made.code for made in estimate.repairs}:
        estimate = replace(estimate, band_hz=(estimate.band_hz[0], min(estimate.band_hz[1], PASSBAND * raw.rate)))
    return estimate, final.capture


def _refined(timeline: Timeline, raw: Scene, scene: Scene, seen: Callable[[Real], Scene]) -> tuple[Timeline, Scene]:
    """Noise that never repeats blurs its own timing. Once the response is nearly right, the residual does not."""
    for _ in range(_REFINEMENTS):
        assert timeline.drift
        if not (rest := remaining(scene)) or abs(rest.ppm) * 1e-6 * raw.layout.length < 1e-4:
            break
        timeline = replace(timeline, drift=replace(rest, ppm=timeline.drift.ppm + rest.ppm))
        scene = seen(timeline.straight(raw, raw.samples, drift=True, dropouts=False)[0])
    return timeline, scene
