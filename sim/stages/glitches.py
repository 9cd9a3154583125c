"""The stage `dropouts`.

The stage `clicks`.

The base of the stages whose events come at given times or at random.
"""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...core import InputError
from ...core.arrays import Real, amplitude, excerpt
from ...core.errors import blame, unknown
from ...core.limits import check_size
from ...core.model import AnyCase, Decibels
from ..dsp.filters import butterworth
from ..dsp.kernel import WIRE, Kernel
from ..rooms.plan import Point
from ..stage import Context, Event, Stage
from .linear import ImpulseResponse
from .noise import spl_to_db
from .room import Room

Times = Annotated[
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, int | float) else value),
]


class Sporadic(Stage):
    """Events in time."""

    times_s: Times | None = Field(
        default=None, description="The times on the rig's clock, which starts with the first capture."
    )
    per_second: float | None = Field(default=None, gt=0, le=100, description="Or the mean rate of random events.")

    @model_validator(mode="after")
    def _one_timing(self) -> Self:
        self.require_one_of("times_s", "per_second")
        return self

    def starts(self, length: int, context: Context) -> list[int]:
        """The samples at which events begin, counted from time zero, in the `length` that the stage receives."""
        samples = (round(time_s * context.rate) for time_s in self._times_s(context))
        return [at for at in takewhile(lambda at: at < length - 2 * context.margin, samples) if at >= 0]

    def _times_s(self, context: Context) -> Iterator[float]:
        if self.per_second is None:
            yield from (time_s - context.clock_s for time_s in sorted(self.times_s or ()))
            return
        random, time_s = context.random("times"), 0.0
        while True:
            time_s += random.exponential(1 / self.per_second)
            yield time_s


_DURATIONS_S = {"click": 0.001, "clap": 0.03}
_CLAP_BAND_HZ = (700.0, 3500.0)


class Clicks(Sporadic):
    """Impulsive noise: bursts that fall by 40 dB and end. Every channel hears them."""

    kind = "clicks"
    fault = "clicks"

    sound: Annotated[Literal["click", "clap"], AnyCase] = Field(
        default="click", description="A click is white, and a clap lies from 700 to 3,500 Hz."
    )
    peak_db: Decibels | None = Field(default=None, description="The peak re full scale; in a room, at 1 m.")
    peak_spl_db: Decibels | None = Field(default=None, description="Or the peak sound level.")
    duration_s: float | None = Field(
        default=None, gt=0, le=1, description="By default 1 ms for a click, and 30 ms for a clap."
    )
    room: str | None = Field(
        default=None, description="The name of the room or impulse_response stage that they ring in."
    )
    position_m: Point | None = Field(
        default=None, description="Where they are in that room; by default at its first source."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("peak_db", "peak_spl_db")
        if self.position_m and self.room is None:
            raise InputError("position_m needs the key 'room', with the name of a room stage")
        return self

    def parts(self, context: Context) -> Sequence[Stage]:
        self._peak(context)
        self._path(context)
        return (self,)

    def process(self, samples: Real, context: Context) -> Real:
        length, path, dry = samples.shape[-1], self._path(context), np.zeros(samples.shape[-1])
        arrival = min(Kernel(taps, path.start).arrival for taps in path.taps.reshape(-1, path.taps.shape[-1]))
        for index, start in enumerate(self.starts(length, context)):
            burst = self._burst(context.random("burst", index), context.rate) * self._peak(context)
            dry[context.margin + start :][: len(burst)] += burst[: length - context.margin - start]
            time_s = (start + arrival) / context.rate
            context.events.append(Event(self.sound, context.name, time_s, len(burst) / context.rate))
        heard = path.apply(dry[None])
        if len(heard) not in (1, len(samples)):
            raise InputError(f"room {self.room!r} has {len(heard)} microphones, and {len(samples)} channel(s) are here")
        return samples + heard

    def _peak(self, context: Context) -> float:
        if self.peak_spl_db is not None:
            return amplitude(spl_to_db("peak_spl_db", self.peak_spl_db, context))
        return amplitude(self.peak_db or 0)

    def _burst(self, random: np.random.Generator, rate: int) -> Real:
        length = max(1, round((self.duration_s or _DURATIONS_S[self.sound]) * rate))
        noise: Real = random.standard_normal(length)
        if self.sound == "clap":
            band_hz = tuple(edge * min(1, rate / 8000) for edge in _CLAP_BAND_HZ)
            noise = excerpt(butterworth("bandpass", 2, band_hz, rate, "sound").apply(noise), 0, length)
        burst = noise * 100.0 ** -(np.arange(length) / length)
        return burst / float(np.abs(burst).max())

    def _path(self, context: Context) -> Kernel:
        if self.room is None:
            return WIRE
        rooms = {name: stage for name, stage in context.stages.items() if isinstance(stage, Room | ImpulseResponse)}
        if (room := rooms.get(self.room)) is None:
            raise unknown("room", self.room, rooms)
        if self.position_m:
            if not isinstance(room, Room):
                raise InputError(f"position_m cannot apply to {self.room!r}, which is a measured response")
            with blame("position_m"):
                moved: dict[str, Any] = {**dict(room), "sources_m": [self.position_m]}
                room = Room(**moved)
        kernel = room.kernel(context)
        return Kernel(kernel.taps[:, :1], kernel.start) if kernel.taps.ndim == 3 else kernel


class Dropouts(Sporadic):
    """Buffers that are lost, inserted as silence, or muted in place."""

    kind = "dropouts"
    fault = "dropouts"
    reaches_loopback = True

    type: Annotated[Literal["lost", "inserted", "muted"], AnyCase] = Field(default="lost", description="What happens.")
    samples: int = Field(default=256, ge=1, le=2**20, description="The length of each.")

    def process(self, samples: Real, context: Context) -> Real:
        pieces, taken, made = [], 0, -context.margin
        starts = self.starts(samples.shape[-1], context)
        if self.type == "inserted":
            check_size("its output", samples.shape[-1] + len(starts) * self.samples, len(samples))
        for start in starts:
            if (at := context.margin + start) < taken:  # inside the one before
                continue
            pieces.append(samples[:, taken:at])
            made += at - taken
            # At the end of the capture there may be less left to lose.
            size = (
                self.samples if self.type == "inserted" else min(self.samples, samples.shape[-1] - context.margin - at)
            )
            context.events.append(Event(self.type, context.name, made / context.rate, size / context.rate))
            if self.type != "lost":
                pieces.append(np.zeros((len(samples), size)))
                made += size
            taken = at if self.type == "inserted" else at + size
        if made + samples.shape[-1] - context.margin - taken <= 0:
            raise InputError(f"samples is {self.samples}, and the whole capture is lost. Lower it, or play for longer")
        return np.concatenate([*pieces, samples[:, taken:]], axis=-1)

    def carry(self, time_s: float, context: Context) -> float:
        for event in context.events:
            if event.stage == context.name and event.time_s <= time_s and self.type != "muted":
                lost_s = min(event.duration_s, time_s - event.time_s)
                time_s += event.duration_s if self.type == "inserted" else -lost_s
        return time_s
