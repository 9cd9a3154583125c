"""The stage `resampler`."""

from pydantic import Field

from ...core.model import Rate
from ..context import Context
from ..fir import lowpass
from ..kernel import WIRE, Kernel
from ..stage import Stage


class Resampler(Stage):
    """An operating system's hidden resampling, as its slack filter: 6 dB down at 0.45 of the lower rate."""

    kind = "resampler"
    reaches_loopback = True

    rate: Rate = Field(description="The rate at which the card really runs. At the device's own, nothing happens.")

    def kernel(self, context: Context) -> Kernel:
        lower = min(self.rate / context.rate, 1)
        return WIRE if self.rate == context.rate else lowpass(0.4 * lower, 0.5 * lower)
