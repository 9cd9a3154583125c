"""An estimate with its diagnosis and repairs."""

from collections.abc import Callable, Collection
from dataclasses import replace

from ...core import Capture, InputError
from ...core.arrays import Real
from ...core.errors import unknown
from ...core.interpolation import PASSBAND
from ..division import one_channel
from ..estimate import Estimate
from ..foreign import estimate_response
from ..method import Method
from ..repetition import repetition_in
from .diagnosis import Diagnosis
from .scene import Scene
from .timeline import Timeline, timeline_of
from .tracking import remaining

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
