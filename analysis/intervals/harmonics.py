"""The interval of each harmonic."""

import numpy as np

from ...core import InputError
from ..estimate import Estimate
from ..tables import Masked, masked
from .disc import radius
from .response import response_interval

# A floor is the larger of two estimates, so it lies this much high in power, and scatters little.
_HIGH, _INDEPENDENT = 1.1, 100.0


def harmonics_interval(estimate: Estimate) -> Masked:
    """The radius round each of `estimate.harmonics.values` that holds the noiseless value in 95 % of cases.

    It has their shape, and is masked where they are, and where a click hit the frequency that was playing.
    """
    if (table := estimate.harmonics) is None:
        raise InputError("the estimate has no harmonics. They come from rising exponential sweeps and stepped sines")
    hz, absent = table.frequencies_hz, np.ma.getmaskarray(table.values).copy()
    radii = radius(table.floor.filled(0) ** 2 / _HIGH, _INDEPENDENT)
    # A sweep's fundamental is the response. Tones are divided by a reference's sweep, whose noise lies within that.
    if not table.from_tones or estimate.referenced:
        linear = response_interval(estimate, hz)
        radii[:, 0] = np.hypot(linear.filled(0), radii[:, 0] * table.from_tones)
        absent[:, 0] |= np.ma.getmaskarray(linear)
    for first, last in () if table.from_tones else estimate.spoiled_hz:
        absent |= (hz >= first) & (hz <= last)
    return masked(radii, absent)
