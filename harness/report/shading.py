"""Intervals, and what is not valid, on a frequency axis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ...core.arrays import Band, Real
from ..results.tables import TEXT_COLUMN, Table

INTERVAL = "95 % interval of the noise"
_GREY = "#8c8c8c"


def shade(axes: Axes, hz: Real, low: Real, high: Real, colour: str, label: str | None = None) -> None:
    """An interval. One that has no lower end in dB reaches the bottom."""
    low = np.where(np.isnan(low) & ~np.isnan(high), -400, low)
    axes.fill_between(hz, low, high, color=colour, alpha=0.28, lw=0, label=label)


def grey_out(axes: Axes, valid_hz: Band, spoiled_hz: Sequence[Band]) -> None:
    """Veil all that lies outside the valid band, or was spoiled. The axis must have its limits already."""
    left, right = axes.get_xlim()
    for low, high in ((left, valid_hz[0]), (valid_hz[1], right), *spoiled_hz):
        if low < high:
            axes.axvspan(low, high, color=_GREY, alpha=0.4, lw=0, zorder=3)
    axes.set_xlim(left, right)


def explain_gaps(axes: Axes, intervals: Table) -> None:
    """Mark where there is no interval. The reasons are long, and go below the figure."""
    hz, reasons, marks = intervals["frequency_hz"], intervals[TEXT_COLUMN], {}
    for reason, hatch in zip(sorted(set(reasons) - {""}), ("////", "\\\\\\\\", "xx", ".."), strict=False):
        for first, stop in np.flatnonzero(np.diff(reasons == reason, prepend=False, append=False)).reshape(-1, 2):
            span = axes.axvspan(hz[first], hz[stop - 1], fill=False, hatch=hatch, color="#bbbbbb", lw=0)
            marks[f"No interval: {reason}"] = span
    if marks:
        axes.figure.legend(list(marks.values()), list(marks), loc="outside lower left", frameon=False)


def radii_at(intervals: Table, hz: Real) -> Real:
    """The response's radius at other frequencies, and NaN where it has none."""
    radii: Real = 10 ** (np.interp(hz, intervals["frequency_hz"], intervals["radius_db"]) / 20)
    return radii
