"""The base of every stage.

What a stage knows about the capture that it is part of.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from ..core import InputError
from ..core.arrays import Complex, Real
from ..core.model import Channel, Model
from ..core.seeds import generator
from .dsp.kernel import WIRE, Kernel
from .dsp.tones import Tones

Sampler = Callable[[np.random.Generator, int], Real]


@dataclass(frozen=True)
class Event:
    """A click or dropout. `time_s` is where it begins in the recording, and `stage` is the name of its cause."""

    kind: Literal["click", "clap", "lost", "inserted", "muted"]
    stage: str
    time_s: float
    duration_s: float


@dataclass(frozen=True)
class Context:
    """The circumstances of one capture, as the stage `name` sees them.

    A stage receives the capture with `margin` samples of room on either side, so time zero is at index `margin`.
    """

    rate: int
    seed: int = 0
    name: str = ""
    owner: str = ""  # the stage of the rig that it is, or is a part of
    capture: int = 0  # how many came before it
    clock_s: float = 0.0  # the rig's time at its start
    played: int = 0  # the length of the stimulus
    recorded: int = 0  # that of the recording, once it is made
    margin: int = 0
    full_scale_spl_db: float | None = None
    stages: Mapping[str, "Stage"] = field(default_factory=dict)  # the whole rig, in order and by name
    memory: dict[str, Real] = field(default_factory=dict)  # by stage name; outlives the capture
    events: list[Event] = field(default_factory=list)

    def random(self, *names: str | int) -> np.random.Generator:
        """A generator that differs in every capture."""
        return generator(self.seed, self.name, self.capture, *names)

    def lasting_random(self, *names: str | int) -> np.random.Generator:
        """A generator that is the same in every capture, for processes that run on the rig's clock."""
        return generator(self.seed, self.name, "lasting", *names)

    def white(self, channel: int, start: int, stop: int, draw: Sampler = np.random.Generator.standard_normal) -> Real:
        """White noise, by default of unit power. Each sample is fixed by its time, so no other stage can shift it."""
        past = draw(self.random(channel, "past"), max(-start, 0))[::-1]
        return np.concatenate([past, draw(self.random(channel), stop)])[max(start, 0) :]

    def times_s(self, length: int) -> Real:
        """The rig's time at each sample that a stage receives."""
        return self.clock_s + (np.arange(length) - self.margin) / self.rate


Fault = Literal["noise", "distortion", "clock", "variance", "clicks", "dropouts"]


class NoisePart(NamedTuple):
    """RMS phasors as (channels, frequencies). Each stands for a bin of `width_hz`, or for a line if that is zero."""

    frequencies_hz: Real
    phasors: Complex
    width_hz: float = 0.0


class Stage(Model):
    """One link of a rig. Only `kind` and the keys of its subclasses are public.

    A linear stage defines `kernel` and nothing else. A stage with a `fault` also defines `process`, and its `kernel`
    is what remains without that fault. The truth is derived from `kernel`, `steady`, `fit` and `noise`.
    """

    kind: ClassVar[str]
    fault: ClassVar[Fault | None] = None
    biases: ClassVar[bool] = False  # whether it moves the operating point of later stages
    reaches_loopback: ClassVar[bool] = False  # whether it acts on the channels that bypass the device under test

    name: str | None = Field(default=None, min_length=1, description="Needed when a kind repeats.")
    channels: tuple[Channel, ...] | None = Field(default=None, min_length=1, description="The others pass unchanged.")

    @field_validator("channels")
    @classmethod
    def _distinct(cls, channels: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if channels and len(set(channels)) < len(channels):
            raise InputError(f"{list(channels)} names a channel twice")
        return channels

    def parts(self, context: Context) -> Sequence["Stage"]:
        """The simpler stages that this one consists of. It also refuses what the rate or the rig cannot support."""
        return (self,)

    def kernel(self, context: Context) -> Kernel:
        """The response without the stage's fault."""
        return WIRE

    def small_signal(self, context: Context) -> Kernel:
        """The response of a stage that distorts, to a vanishing signal."""
        return self.kernel(context)

    def span(self, context: Context) -> tuple[int, int]:
        """How many samples before and after an input its answer can lie."""
        kernel = self.kernel(context)
        return max(0, -kernel.start), max(0, kernel.stop - 1)

    def process(self, samples: Real, context: Context) -> Real:
        """The output for (channels, length) samples."""
        return self.kernel(context).apply(samples)

    def steady(self, tones: Tones, context: Context) -> Tones:
        """The steady answer to periodic signals, with no noise."""
        return tones.through(self.kernel(context))

    def linear_below(self, context: Context) -> float:
        """The input magnitude up to which a stage that distorts is exactly its kernel."""
        return 0.0

    def fit(self, samples: Real, linear: Real, context: Context) -> Kernel:
        """The filter of `linear`, the linear part of the input `samples`, that comes nearest to the output."""
        return self.kernel(context)

    def noise(self, channels: int, context: Context) -> Iterable[NoisePart]:
        """The independent parts of the steady noise that it adds."""
        return ()

    def carry(self, time_s: float, context: Context) -> float:
        """Where a fault of the clock, or a dropout, moves a moment of its input."""
        return time_s

    def bypassing(self, before: int) -> int:
        """How many of the last channels bypass the stages that follow."""
        return before

    def matched(self) -> "Stage":
        """The stage without the differences between a soundcard's channels, which a reference cannot cancel."""
        return self

    def require_one_of(self, *keys: str) -> str:
        """Which of the alternative `keys` is set. Anything but exactly one is refused."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise InputError(f"give exactly one of {', '.join(keys)} (received {', '.join(given) or 'none'})")
        return given[0]
