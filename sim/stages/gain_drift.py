"""The stage `gain_drift`."""

from pydantic import Field

from ...core.arrays import Real
from ..context import Context
from ..stage import Stage
from ..wander import Bandwidth, Wander


class GainDrift(Stage):
    """A gain that creeps or wanders, on the rig's clock."""

    kind = "gain_drift"
    fault = "variance"

    db_per_s: float = Field(default=0.0, ge=-20, le=20, description="A steady change.")
    rms_db: float = Field(default=0.0, ge=0, le=20, description="The RMS of a random change.")
    bandwidth_hz: Bandwidth = 0.1

    def process(self, samples: Real, context: Context) -> Real:
        times_s = context.times_s(samples.shape[-1])
        wander = Wander(self.bandwidth_hz, context.lasting_random()).values(times_s)
        drifting: Real = samples * 10 ** ((self.db_per_s * times_s + self.rms_db * wander) / 20)
        return drifting
