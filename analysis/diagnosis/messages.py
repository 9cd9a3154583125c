"""The messages of findings and repairs."""

from collections.abc import Iterable, Sequence

from ...core import Finding
from ...core.arrays import Band, power_db
from .clipping import Clipping
from .drift import Drift
from .faults import Event
from .model import Scene
from .time_variance import Variance

_LISTED = 6
_AIR_PPM = 10.0  # as from air that changes by 0.1 K a second along 20 m
_SAME_S = 0.03  # events in several channels that lie nearer are one
_CURES = {
    "combined": "replaced by the clean parts of the other repeats",
    "interpolated": "interpolated over",
    "muffled": "turned down to the noise, outside the repeats",
    "predicted": "replaced by what the rest of the recording predicts",
}


def clock_drift(drift: Drift, length: int, *, repaired: bool, wired: bool) -> Finding:
    """`length` is that of the stimulus. `wired` says that it was read from a loopback, which no air can delay."""
    advice = "To avoid it, play and record on one clock"
    if not wired and abs(drift.ppm) < _AIR_PPM:
        advice = (
            "Warming or moving air delays the sound in the same way, and only a loopback tells them apart. If you play "
            "and record on one clock, let the air settle and turn the repair of drift off. If not, use one clock"
        )
    if drift.or_slip:
        advice = (
            f"The two repeats lie a whole {abs(drift.or_slip)} sample(s) off, as they would after a dropout between "
            f"them, and three repeats tell which it is. {advice}"
        )
    harm = "It was repaired" if repaired else "That spoils the phase, and averaging loses high frequencies"
    return Finding(
        "clock_drift",
        f"the recorder's clock is {abs(drift.ppm):.5g} ppm {'fast' if drift.ppm > 0 else 'slow'}, as read from "
        f"{drift.source} to {2 * drift.error_ppm:.1g} ppm. That is {abs(drift.ppm) * 1e-6 * length:.3g} samples over "
        f"the stimulus. {harm}. {advice}",
    )


def resampled(drift: Drift) -> Finding:
    """The repair of that."""
    return Finding("clock_drift", f"the recording was resampled to undo {drift.ppm:+.5g} ppm")


def dropout(scene: Scene, faults: Sequence[tuple[int, int, str]], *, repaired: bool) -> Finding:
    """Each fault is a channel, a sample, and what happened there."""
    places = {(round(at / scene.rate / _SAME_S), what): at for _, at, what in faults}
    listed = _listed(f"{what} near {at / scene.rate:.2f} s" for (_, what), at in sorted(places.items()))
    harm = "The other repeats made up for it" if repaired else "The response is wrong from there on"
    return Finding(
        "dropout",
        f"in {scene.name({channel for channel, _, _ in faults})}, {listed}. {harm}. "
        "Use a larger buffer, and close other programs",
    )


def realigned(*, whole: bool) -> Finding:
    """The repair of those."""
    rest = "" if whole else ", as far as they had it"
    return Finding("dropout", f"the repeats were realigned, and what was lost was taken from the others{rest}")


def impulsive_noise(scene: Scene, events: Sequence[Event], hit: Sequence[Band], left: Sequence[Event]) -> Finding:
    """`left` are the events that were not repaired, and `hit` the bands that they, or else all, fell in."""
    times = _times(scene, events)
    strongest = power_db(max(float(event.excess_s.max()) for event in events))
    bands = _listed(f"{low:.0f} to {high:.0f} Hz" for low, high in hit)
    if not left:
        harm = f"It fell in {bands}, and was repaired" if hit else "It was repaired"
    else:
        which = "It" if len(left) == len(events) else f"What came at {_times(scene, left)}"
        harm = f"{which} was not repaired, and {f'spoils {bands}' if hit else 'misses the linear response'}"
    advice = "Keep the room quiet" + (", or use three repeats" if scene.layout.count < 3 + scene.periodic else "")
    return Finding(
        "impulsive_noise",
        f"a click or other sudden noise is in {scene.name({event.channel for event in events})} at {times}. In its "
        f"strongest band it has {strongest:+.0f} dB re the energy of a second of noise. {harm}. {advice}",
    )


def declicked(scene: Scene, events: Sequence[Event]) -> Finding:
    """The repair of those that have a cure."""
    parts = [
        f"at {_times(scene, some)} was {text}"
        for cure, text in _CURES.items()
        if (some := [e for e in events if e.cure == cure])
    ]
    return Finding("impulsive_noise", "the noise " + ", and that ".join(parts))


def time_variance(where: str, before: Variance, after: Variance | None, *, aligned: bool, alone: bool) -> Finding:
    """`after` is what is left once the repeats are aligned. `alone` says that there are none."""
    loss_db = (after.loss_db if after else 0) if aligned else before.loss_db
    loss = f"Averaging {'still ' * aligned}loses {loss_db:.2g} dB in the highest octave. " if loss_db >= 0.01 else ""
    what = f"the answer in {where} changes along the stimulus" if alone else f"the repeats in {where} differ"
    return Finding(
        "time_variance",
        f"{what} by {before.level_db:.0f} dB re the mean, beyond noise: by "
        f"{before.gain_db:.2g} dB in gain and {before.delay_s * 1e6:.2g} µs in delay (RMS). "
        f"{'They were aligned in time. ' * aligned}{loss}"
        "Stop fans and draughts and let the device warm up, or use one longer sweep",
    )


def aligned(before: Variance, after: Variance | None) -> Finding:
    """The repair of that."""
    left = f"{after.level_db:.0f} dB" if after else "below the noise"
    message = f"the repeats were aligned in time, which took their difference from {before.level_db:.0f} dB to {left}"
    return Finding("time_variance", message)


def clipping(scene: Scene, found: dict[int, Clipping]) -> Finding:
    """By channel."""
    first = min(found.values(), key=lambda each: each.at)
    level_db, time_s = power_db(first.level**2), max(first.at, 0) / scene.rate
    evidence = (
        f"has flat tops at {level_db:.1f} dBFS, from {time_s:.2f} s"
        if first.flat
        else f"is distorted near {time_s:.2f} s as by a hard limit {-level_db:.1f} dB below the signal's peak"
    )
    message = (
        f"the sound in {scene.name(set(found))} {evidence}. Lower the level, or the gain before the stage that clips"
    )
    return Finding("clipping", message)


def _times(scene: Scene, events: Sequence[Event]) -> str:
    times_s = sorted(event.start / scene.rate for event in events)
    return _listed(f"{t:.3f} s" for t, before in zip(times_s, [-1.0, *times_s], strict=False) if t - before > _SAME_S)


def _listed(parts: Iterable[str]) -> str:
    names = list(parts)
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED} more" if len(names) > _LISTED else "")
