"""The 95 % intervals as tables. Each has rows of the file whose values it bounds."""

import re
from pathlib import Path

import numpy as np

from ..analysis import Estimate, RoomParameters, harmonics_interval
from ..analysis.intervals.disc import bounds
from ..analysis.intervals.response import explained_interval
from ..analysis.tables import level_db, masked
from ..core.arrays import Real
from ..core.fourier import frequency_response
from .table import TEXT_COLUMN, Table, tabulate, write_csv

_PER_OCTAVE = 48


def write_response_intervals(path: Path, estimate: Estimate, frequencies_hz: Real) -> None:
    """The radius as a gain, the levels between which the gain lies, and the phase's reach to either side.

    A radius changes slowly, so of the response's own `frequencies_hz` only those of a logarithmic grid get a row.
    """
    steps = np.floor(_PER_OCTAVE * np.log2(frequencies_hz / frequencies_hz[0]) + 1e-6)
    steps[-1] = np.inf
    hz = frequencies_hz[np.diff(steps, prepend=-1) > 0]
    radii, reasons = explained_interval(estimate, hz)
    low, high, degrees = bounds(np.abs(frequency_response(estimate.response, hz)), radii)
    columns = {"radius_db": level_db(radii.filled(0) ** 2), "low_db": low, "high_db": high, "reach_deg": degrees}
    write_csv(path, tabulate({"frequency_hz": hz}, columns) | {TEXT_COLUMN: reasons.ravel()})


def harmonics_intervals(estimate: Estimate) -> Table:
    """As in harmonics.csv, a harmonic's level is relative to the fundamental, and so uncertain by both."""
    assert estimate.harmonics is not None
    sizes, radii = np.abs(estimate.harmonics.values.filled(1)), harmonics_interval(estimate)
    shares, absent = radii.filled(0) / sizes, np.ma.getmaskarray(radii)
    degrees = bounds(sizes, radii)[2]
    sizes[:, 1:] /= sizes[:, :1]
    shares[:, 1:] = np.hypot(shares[:, 1:], shares[:, :1])
    low, high, _ = bounds(sizes, masked(sizes * shares, absent))
    columns = {
        f"h{n + 1}_{name}": values[:, n]
        for n in range(sizes.shape[1])
        for name, values in (("low_db", low), ("high_db", high), ("reach_deg", degrees))
    }
    return tabulate({"frequency_hz": estimate.harmonics.frequencies_hz}, columns)


def end_name(name: str, side: str) -> str:
    """The column for one end of a parameter's interval. The unit stays last: edt_low_s, but d50_low."""
    return re.sub(r"(_s|_db)?$", rf"_{side}\1", name, count=1)


def room_intervals(room: RoomParameters) -> Table:
    """edt_low_s, edt_high_s and so on."""
    columns = {
        end_name(name, side): end
        for name, ends in room.intervals.items()
        for side, end in zip(("low", "high"), ends, strict=True)
    }
    return tabulate({"band_hz": room.bands_hz}, columns)
