"""The quasi-anechoic response: the direct sound, up to the first reflection."""

import math
from dataclasses import dataclass

import numpy as np

from ...core import InputError, Signal
from ...core.arrays import Real, excerpt, ramp
from ..arrivals import background
from ..assemble import arrival_in
from ..estimate import Band
from .envelope import envelope

_FADE_OUT = 0.2  # of the gate
_SEARCH_S = 0.2
_TREBLE_HZ = 1000.0  # above it the direct sound is short, and a reflection stands apart
_MEMORY_S = 0.00025
_RISE = 2.0  # over the lowest that the envelope has fallen to
_WEAKEST = 10 ** (-30 / 20)  # of the direct sound. A weaker reflection ripples the response by under 0.3 dB.


@dataclass(frozen=True)
class Gated:
    """A response that ends `gate_s` after each channel's first arrival, which is at `onsets_s`."""

    response: Signal
    gate_s: float
    onsets_s: tuple[float | None, ...]

    @property
    def lowest_hz(self) -> float:
        """The lowest valid frequency, 1 / gate. The resolution is no finer than that anywhere."""
        return 1 / self.gate_s


def reflection_free_s(height_m: float, distance_m: float, *, speed_m_per_s: float = 343.0) -> float:
    """The time from the direct sound to the reflections, half way up a room: (sqrt(h^2 + d^2) - d) / c."""
    if not (height_m > 0 and distance_m >= 0 and speed_m_per_s > 0):
        raise InputError("the height and the speed must be above 0, and the distance cannot be below it")
    return (math.hypot(height_m, distance_m) - distance_m) / speed_m_per_s


def gate(
    response: Signal, gate_s: float | None = None, *, before_s: float | None = None, band_hz: Band | None = None
) -> Gated:
    """Keep from `before_s` ahead of each channel's first arrival to `gate_s` after it.

    By default the gate ends at the earliest reflection in any channel, and opens as long ahead. The first half of the
    part ahead and the last fifth of the gate are raised cosines. `band_hz` is where the response is valid.
    """
    rate, band_hz = response.rate, band_hz or (0.0, response.rate / 2)
    arrivals = [arrival_in(response, channel, band_hz) for channel in range(response.channels)]
    onsets = {channel: arrival.onset for channel, arrival in enumerate(arrivals) if arrival.present}
    if not onsets:
        raise InputError("the response has no arrival to gate")
    if gate_s is None:
        found = (_first_reflection(response.samples[channel], at, rate, band_hz) for channel, at in onsets.items())
        if not (gate_s := min(filter(None, found), default=0) / rate):
            raise InputError(
                f"no reflection stands out within {_SEARCH_S:g} s of the direct sound. Give the gate's length"
            )
    before_s = gate_s if before_s is None else before_s
    if not (gate_s * rate >= 4 and before_s >= 0 and math.isfinite(gate_s + before_s)):
        raise InputError(f"the gate is {gate_s:g} s. It needs 4 samples or more, and cannot open after the arrival")
    if (left_s := (response.length - max(onsets.values())) / rate) < gate_s:
        raise InputError(
            f"the gate is {gate_s:g} s, and the response ends {left_s:.3g} s after its arrival. Gates are in seconds"
        )
    first = max(min(onsets.values()) - math.ceil(before_s * rate), 0)
    samples = excerpt(response.samples, first, max(onsets.values()) + math.ceil(gate_s * rate))
    for channel, row in enumerate(samples):
        times_s = (first + np.arange(len(row)) - onsets.get(channel, math.inf)) / rate
        opening = ramp(2 + 2 * times_s / before_s) if before_s else times_s >= 0
        row *= opening * ramp((1 - times_s / gate_s) / _FADE_OUT)
    onsets_s = (response.start_s + onsets[n] / rate if n in onsets else None for n in range(response.channels))
    return Gated(Signal(samples, rate, response.start_s + first / rate), gate_s, tuple(onsets_s))


def _first_reflection(samples: Real, onset: int, rate: int, band_hz: Band) -> int | None:
    """How long after the onset the treble's envelope begins its first clear rise."""
    low_hz = max(min(_TREBLE_HZ, band_hz[1] / 8), band_hz[0])
    memory, lead = math.ceil(rate * _MEMORY_S * _TREBLE_HZ / low_hz), round(_SEARCH_S * rate)
    level = envelope(excerpt(samples, onset - lead, onset + 2 * lead), (low_hz / rate, band_hz[1] / rate))
    noise, level = background(level[max(lead - onset, 0) : lead * 3 // 4]), level[lead : 2 * lead]
    if len(level) <= 4 * memory:
        return None
    # A driver's resonances beat, so the envelope counts as low only where it stays low for a while.
    direct = int(level[: 2 * memory].argmax())
    held = np.lib.stride_tricks.sliding_window_view(level[direct:], memory).max(axis=-1)
    lowest, now = np.minimum.accumulate(held)[:-1], level[direct + memory :]
    rises = np.flatnonzero((now > _RISE * lowest) & (now > max(_WEAKEST * level[direct], 3 * noise)))
    if not len(rises):
        return None
    at = int(rises[0]) + direct + memory
    top = at + int(level[at : at + memory].argmax())
    # It begins where it is 20 dB below its own top, as the direct sound does, or where the envelope turns.
    while at > memory and 0.1 * level[top] < level[at - 1] < level[at]:
        at -= 1
    return at
