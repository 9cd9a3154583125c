"""The stage `delay`."""

from typing import Self

from pydantic import Field, model_validator

from ..air import SoundPath
from ..context import Context
from ..kernel import Kernel, delay


class Delay(SoundPath):
    """A delay, to any fraction of a sample."""

    kind = "delay"

    delay_s: float | None = Field(default=None, ge=0, le=600, description="The delay in seconds.")
    delay_samples: float | None = Field(default=None, ge=0, le=2**26, description="Or in samples.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.require_one_of("delay_s", "delay_samples")
        return self

    def kernel(self, context: Context) -> Kernel:
        return delay(self.delay_samples or (self.delay_s or 0) * context.rate)
