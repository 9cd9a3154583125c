"""The base of every stage."""

from collections.abc import Sequence
from typing import ClassVar, Literal

from pydantic import Field, field_validator

from ..core.arrays import Real
from ..core.errors import InputError
from ..core.model import Channel, Model
from .context import Context
from .kernel import WIRE, Kernel
from .tones import Tones

Fault = Literal["noise", "distortion", "clock", "variance"]


class Stage(Model):
    """One link of a rig. Only the constructors of its subclasses are public.

    A linear stage defines `kernel` and nothing else. A stage with a `fault` also defines `process`, and its `kernel`
    is what remains without that fault. The truth is derived from `kernel`, `steady`, `fit` and `noise`.
    """

    kind: ClassVar[str]
    fault: ClassVar[Fault | None] = None
    biases: ClassVar[bool] = False  # whether it moves the operating point of later stages

    name: str | None = Field(None, min_length=1, description="Needed when a kind repeats.")
    channels: tuple[Channel, ...] | None = Field(None, min_length=1, description="The others pass unchanged.")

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
        """The response to a small signal, at rest and with no noise."""
        return WIRE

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

    def noise(self, context: Context) -> tuple[Real, Real] | None:
        """The steady noise that it adds to each channel, as frequencies in Hz and the power at each."""
        return None

    def require_one_of(self, *keys: str) -> str:
        """Which of the alternative `keys` is set. Anything but exactly one is refused."""
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise InputError(f"give exactly one of {', '.join(keys)} (received {', '.join(given) or 'none'})")
        return given[0]
