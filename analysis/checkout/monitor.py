"""Direct monitoring. It sends the input back out, so a looped card echoes."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import amplitude, power_db
from .pulse import Pulse

FAINTEST_DB = -70.0


class Echo(NamedTuple):
    """The signed gain once round the loop, and its delay in samples."""

    gain: float
    delay: float

    @property
    def level_db(self) -> float:
        """The gain's level."""
        return power_db(self.gain**2)


def find_echo(pulse: Pulse) -> Echo | None:
    """The strongest copy after the pulse. A filter's ripple makes one as strong before it, and does not count."""
    envelope, top = pulse.envelope, pulse.index
    later = np.arange(top + round(pulse.width), len(envelope) - 1)
    mirrored = np.where(later <= 2 * top, envelope[(2 * top - later).clip(0)], 0)
    least = np.maximum(max(pulse.floor, pulse.height * amplitude(FAINTEST_DB)), 3 * mirrored)
    peaks = later[envelope[later] > np.maximum.reduce([envelope[later - 1], envelope[later + 1], least])]
    if not pulse.found or not len(peaks):
        return None
    time = pulse.time_near(int(peaks[envelope[peaks].argmax()]))
    ratio = pulse.value(time) / pulse.value(pulse.latency)
    return Echo(float(np.copysign(abs(ratio), ratio.real)), time - pulse.latency)
