"""What is left out where a fault was not repaired.

A click only adds to the noise, and may be faint. After a dropout the response has another delay, and is simply wrong.
"""

from dataclasses import replace

import numpy as np

from .bands import unspoiled, widest
from .estimate import Band, Estimate
from .tables import masked


def dropped_hz(estimate: Estimate) -> tuple[Band, ...]:
    """The spoiled bands, if there was a dropout."""
    return estimate.spoiled_hz if any(finding.code == "dropout" for finding in estimate.findings) else ()


def curve_band(estimate: Estimate, band_hz: Band) -> Band | None:
    """The widest stretch of a band with no dropout. A curve must have no gap, which its readers would bridge."""
    return widest(unspoiled(band_hz, dropped)) if (dropped := dropped_hz(estimate)) else band_hz


def without_dropped_harmonics(estimate: Estimate) -> Estimate:
    """A sweep's fundamental is the response, and every other order is stated relative to it."""
    table = estimate.harmonics
    if table is None or table.from_tones or not (dropped := dropped_hz(estimate)):
        return estimate
    hit = np.any([(table.frequencies_hz >= low) & (table.frequencies_hz <= high) for low, high in dropped], axis=0)
    values, floor = (masked(part.filled(0), np.ma.getmaskarray(part) | hit) for part in (table.values, table.floor))
    return replace(estimate, harmonics=replace(table, values=values, floor=floor))
