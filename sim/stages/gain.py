"""The stage `gain`."""

from pydantic import Field

from ...core.arrays import amplitude
from ...core.model import Decibels
from ..context import Context
from ..kernel import Kernel, gain
from ..stage import Stage


class Gain(Stage):
    """A change of level or polarity."""

    kind = "gain"

    gain_db: Decibels = Field(default=0.0, description="The change of level.")
    invert: bool = Field(default=False, description="Whether the polarity is inverted.")

    def kernel(self, context: Context) -> Kernel:
        return gain(amplitude(self.gain_db) * (-1 if self.invert else 1))
