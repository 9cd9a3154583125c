"""What a stage knows about the capture that it is part of."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..core.arrays import Real
from ..core.seeds import generator


@dataclass(frozen=True)
class Event:
    """A click or dropout. `time_s` counts from the start of the capture, and `stage` is the name of its cause."""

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
    capture: int = 0  # how many came before it
    clock_s: float = 0.0  # the rig's time at its start
    played: int = 0  # the length of the stimulus
    margin: int = 0
    full_scale_spl_db: float | None = None
    memory: dict[str, Real] = field(default_factory=dict)  # by stage name; outlives the capture
    events: list[Event] = field(default_factory=list)

    def random(self, *names: str | int) -> np.random.Generator:
        """A generator that differs in every capture."""
        return generator(self.seed, self.name, self.capture, *names)

    def lasting_random(self, *names: str | int) -> np.random.Generator:
        """A generator that is the same in every capture, for processes that run on the rig's clock."""
        return generator(self.seed, self.name, "lasting", *names)

    def gaussian(self, channel: int, start: int, stop: int) -> Real:
        """White noise of unit power, whose every sample is fixed by its time. So no other stage can shift it."""
        past = self.random(channel, "past").standard_normal(max(-start, 0))[::-1]
        return np.concatenate([past, self.random(channel).standard_normal(stop)])[max(start, 0) :]

    def times_s(self, length: int) -> Real:
        """The rig's time at each sample that a stage receives."""
        return self.clock_s + (np.arange(length) - self.margin) / self.rate
