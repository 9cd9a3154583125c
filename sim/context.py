"""What a stage knows about the capture that it is part of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..core.arrays import Real
from ..core.seeds import generator

if TYPE_CHECKING:
    from .stage import Stage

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
