"""The base of the stages whose events come at given times or at random."""

from collections.abc import Iterator
from itertools import takewhile
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from .context import Context
from .stage import Stage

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
