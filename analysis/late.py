"""Channels that answer later than the first to do so."""

from dataclasses import replace

import numpy as np

from ..core import Signal
from ..core.arrays import excerpt, fades
from .assemble import arrival_in
from .estimate import Estimate

_HARMLESS = 1 / 16  # of the lead


def with_own_leads(estimate: Estimate) -> Estimate:
    """A burst's response, in which each channel fades in only as long before its onset as the earliest does.

    All were cut by one window. Further ahead in a late channel lie its harmonics, which would ripple its response.
    """
    response = estimate.response
    heard = [n for n in range(response.channels) if n + 1 not in estimate.silent_channels]
    if len(heard) < 2 or estimate.band_hz is None:
        return estimate
    onsets = {n: arrival_in(response, n, estimate.band_hz).onset for n in heard}
    lead = min(onsets.values())
    if not (late := {n: onset - lead for n, onset in onsets.items() if onset - lead > _HARMLESS * lead}):
        return estimate
    samples, shared = response.samples.copy(), fades(response.length, lead * 7 // 8, 0)
    for n, by in late.items():
        samples[n] *= excerpt(shared, -by, response.length - by) / np.maximum(shared, 1e-300)
    return replace(estimate, response=Signal(samples, response.rate, response.start_s))
