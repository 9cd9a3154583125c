"""The stage `dropouts`."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...core.arrays import Real
from ...core.errors import InputError
from ...core.limits import check_size
from ...core.model import AnyCase
from ..context import Context, Event
from ..sporadic import Sporadic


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
