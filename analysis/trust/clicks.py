"""All clicks in one channel: by the repeats where there are some, and alone elsewhere."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Real
from ..estimate import Estimate
from ..tables import masked
from .combine import combine
from .event import Event
from .lone import lone_clicks
from .scene import Scene
from .stack import Stack

_NEAR_S = 0.01
_BEFORE_S = 0.4  # the most that a response keeps before its onset


def clicks_in(scene: Scene, channel: int, stack: Stack | None, *, clipped: bool) -> tuple[list[Event], Real]:
    """The events, and what to add to the channel. Where it is `clipped`, only repeats can tell a click from that."""
    samples, layout, onset = scene.samples[channel], scene.layout, scene.onset(channel)
    events, changes = combine(scene, channel, stack, clipped=clipped) if stack else ([], np.zeros(len(samples)))
    if clipped or not scene.estimate or (channel == scene.loopback and not scene.tonal):
        return events, changes
    if stack and events:
        events, changes = _in_every_repeat(scene, channel, stack, events, changes)
    if scene.periodic:
        first, stop = onset + layout.period * 7 // 8, onset + layout.count * layout.period - layout.period // 8
    else:
        first = onset - round(_BEFORE_S * scene.rate) * (not layout.start or not scene.repetition)
        stop = onset + (layout.count - 1) * layout.period + layout.length + scene.estimate.response.length
    covered = (
        [(at + 2 * scene.frames.hop, at + stack.length - 2 * scene.frames.hop) for at in stack.starts] if stack else []
    )
    muffle = bool(stack) or not (scene.tonal or scene.periodic)
    for begin, end in zip([first, *(b for _, b in covered)], [*(a for a, _ in covered), stop], strict=True):
        if min(end, len(samples)) - max(begin, 0) > scene.frames.size:
            found, change = lone_clicks(scene, channel, samples + changes, range(begin, end), muffle=muffle)
            events, changes = events + found, changes + change
    return events, changes


def _in_every_repeat(
    scene: Scene, channel: int, stack: Stack, events: list[Event], changes: Real
) -> tuple[list[Event], Real]:
    """Clicks at the same place in every repeat leave nothing clean to combine, so each is taken alone first."""
    near, period, own, first = round(_NEAR_S * scene.rate), scene.layout.period, list[Event](), np.zeros(len(changes))
    for place in sorted({(event.start - stack.starts[0]) % period for event in events}):
        spans = [range(at + place - near, at + place + near) for at in stack.starts]
        found = []
        for span in spans:
            found.append(lone_clicks(scene, channel, stack.samples + first, span, muffle=False))
            if not found[-1][0] or any(event.start in span for event in own):
                break
        else:
            # Beneath a broadband stimulus a click leaves a faint ghost in every repeat, through the prediction.
            sizes = [float(some[0].excess_s.sum()) for some, _ in found]
            if not scene.tonal and min(sizes) < 0.2 * max(sizes):
                continue
            own, first = (
                own + [event for some, _ in found for event in some],
                first + sum(change for _, change in found),
            )
    if not own:
        return events, changes
    rest, changes = combine(scene, channel, replace(stack, samples=stack.samples + first), clipped=False)
    return own + [
        event for event in rest if all(abs(event.start - other.start) > near for other in own)
    ], first + changes


def without_false_harmonics(estimate: Estimate, scene: Scene, events: list[Event]) -> Estimate:
    """An event that stays in the recording falls into each order's window at the frequency that was playing."""
    table, layout = estimate.harmonics, scene.layout
    if table is None or table.from_tones or not events or not scene.tonal:
        return estimate
    low, high = scene.pitch_hz(np.array([0.3, 0.7]) * layout.length)
    constant = 0.4 * layout.length / np.log(high / low)
    played = 0.3 * layout.length + constant * np.log(table.frequencies_hz / low)
    orders = np.arange(2, table.values.shape[1] + 1)[:, None]
    # An order's window reaches most of the way to the next lower order, and a third of the way to the next higher.
    early, late = played - 0.4 * constant * np.log(1 + 1 / orders), played - 0.85 * constant * np.log(1 - 1 / orders)
    hit = np.zeros(table.values.shape, dtype=bool)
    for event in (event for event in events if event.channel < len(hit)):
        for zero in scene.onset(event.channel) + layout.period * np.arange(layout.count):
            hit[event.channel, 1:] |= (event.stop + scene.frames.size > zero + early) & (
                event.start - scene.frames.size < zero + late
            )
    hit[:, 1:] |= hit[:, 1:2]  # a THD without the strongest orders would mislead
    values, floor = (masked(part.filled(0), np.ma.getmaskarray(part) | hit) for part in (table.values, table.floor))
    return replace(estimate, harmonics=replace(table, values=values, floor=floor))
