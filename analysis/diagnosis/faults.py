"""What is left out where a fault was not repaired.

A click only adds to the noise, and may be faint. After a dropout the response has another delay, and is simply wrong.

A click or another short disturbance, and the frequencies that it hits.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ...core.arrays import Band, Real
from ..dsp.bands import unspoiled, widest
from ..estimate import Estimate, masked
from .model import Scene

_HARMFUL_S = 0.1


@dataclass(frozen=True)
class Event:
    """From the sample `start` to `stop`. `excess_s` gives its energy in each band, in seconds of the steady noise."""

    channel: int
    start: int
    stop: int
    excess_s: Real
    cure: Literal["combined", "interpolated", "muffled", "predicted"] | None = None
    jump: bool = False  # whether the waveform jumps there, as it does where samples are lost


def harmful_s(scene: Scene) -> float:
    """The energy from which an event shows in the response or in a harmonic, in the same unit."""
    return min(_HARMFUL_S, (scene.estimate.response.duration_s if scene.estimate else np.inf) / 4)


def swept_band(scene: Scene, start: float, stop: float) -> Band | None:
    """The frequencies whose part of the response was recorded in that time. Under a broadband stimulus that is all."""
    low, high = scene.band_hz
    if not scene.tonal or not scene.estimate:
        return low, high
    layout, response = scene.layout, scene.estimate.response
    onset_s = scene.estimate.onset_s if scene.estimate.onset_s is not None else response.start_s
    before = (onset_s - response.start_s) * scene.rate
    bands = []
    for index in range(layout.count):
        zero = scene.start + index * layout.period
        first, last = start - zero - (response.length - before), stop - zero + before
        if last > 0 and first < layout.length:
            bands.append(scene.pitch_hz(np.linspace(max(first, 0), min(last, layout.length), 32)))
    if not bands:
        return None
    low, high = max(low, float(np.min(bands))), min(high, float(np.max(bands)))
    return (low, high) if low < high else None


def band_hit(scene: Scene, event: Event) -> Band | None:
    """The part of that band in which the event outweighs the noise."""
    edges_hz, strong = scene.frames.edges_hz, np.flatnonzero(event.excess_s > harmful_s(scene) / 2)
    if not len(strong) or not (band := swept_band(scene, event.start, event.stop)):
        return None
    # The lowest bands are hard to see beneath a sweep.
    low = max(band[0], edges_hz[strong[0]] if strong[0] > 3 and not scene.tonal else 0)
    high = min(band[1], edges_hz[strong[-1] + 1] if strong[-1] + 2 < len(edges_hz) and not scene.tonal else np.inf)
    return (float(low), float(high)) if low < high else None


def merged(bands: list[Band]) -> tuple[Band, ...]:
    """In order, with those that overlap joined."""
    out: list[Band] = []
    for low, high in sorted(bands):
        if out and low <= out[-1][1]:
            low, high = out[-1][0], max(high, out.pop()[1])
        out.append((low, high))
    return tuple(out)


def dropped_hz(estimate: Estimate) -> tuple[Band, ...]:
    """The spoiled bands, if there was a dropout."""
    return estimate.spoiled_hz if any(finding.code == "dropout" for finding in estimate.findings) else ()


def curve_band(estimate: Estimate, band_hz: Band) -> Band | None:
    """The widest stretch of a band with no dropout. A curve must have no gap, which its readers would bridge."""
    return widest(unspoiled(band_hz, dropped)) if (dropped := dropped_hz(estimate)) else band_hz


def without_dropped_harmonics(estimate: Estimate) -> Estimate:
    """A sweep's fundamental is the response, and every other order is stated relative to it."""
    table = estimate.harmonics
    if table is None or table.from_tones or not (dropped := dropped_hz(estimate)):
        return estimate
    hit = np.any([(table.frequencies_hz >= low) & (table.frequencies_hz <= high) for low, high in dropped], axis=0)
    values, floor = (masked(part.filled(0), np.ma.getmaskarray(part) | hit) for part in (table.values, table.floor))
    return replace(estimate, harmonics=replace(table, values=values, floor=floor))
