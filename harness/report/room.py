"""Plots of a room's parameters."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..results.tables import Table, end_name
from .canvas import COLOURS, TRUTH, embedded, frequency_axis, legend_above, legend_beside, styled
from .shading import grey_out, shade
from .summary import ROOM_COLUMNS

_PANELS = {
    ("Decay times", "Seconds"): ("edt_s", "t20_s", "t30_s"),
    ("Clarity", "dB"): ("c50_db", "c80_db"),
    ("Ratios", "From 0 to 1"): ("d50", "iacc_early", "iacc_late"),
}


def room_figure(room: Table, decays: Table, truth: Table, intervals: Table) -> str | None:
    """One channel's decay curves, and its parameters against frequency in their intervals. Crosses mark the truth."""
    if not decays or not len(decays["channel"]):
        return None
    with styled():
        figure = Figure(figsize=(10.5, 6), layout="constrained")
        curves, *panels = figure.subplots(2, 2).ravel()
        bands_hz = np.unique(decays["band_hz"])
        for hz, colour in zip(bands_hz, colormaps["turbo"](np.linspace(0.05, 0.95, len(bands_hz))), strict=True):
            rows = decays["band_hz"] == hz
            curves.plot(decays["time_s"][rows], decays["level_db"][rows], color=colour, lw=0.9, label=f"{hz:g} Hz")
        curves.set(title="Decay curves, less the noise", xlabel="Time after the onset (s)", ylabel="Level (dB)")
        curves.set(xlim=(0, 1.1 * decays["time_s"][decays["level_db"] > -70].max() + 1e-3), ylim=(-70, 2))
        legend_beside(curves)
        for axes, ((title, unit), names) in zip(panels, _PANELS.items(), strict=True):
            for name, colour in zip((name for name in names if name in room), COLOURS, strict=False):
                axes.plot(
                    room["band_hz"], room[name], "o-", color=colour, ms=4, label=ROOM_COLUMNS[name][0].split(" (")[0]
                )
                if intervals:
                    low, high = intervals[end_name(name, "low")], intervals[end_name(name, "high")]
                    shade(axes, room["band_hz"], low, high, colour)
                    axes.vlines(room["band_hz"], low, high, color=colour, lw=0.8)
                if truth:
                    axes.plot(truth["band_hz"], truth[name], "x", color=TRUTH, ms=4, mew=0.7)
            axes.set(title=title + " (x: truth)" * bool(truth), ylabel=unit)
            frequency_axis(axes, (room["band_hz"][0] / 1.3, room["band_hz"][-1] * 1.3))
            absent = np.all([np.isnan(room[name]) for name in names if name in room], axis=0)
            half = np.sqrt(room["band_hz"][1] / room["band_hz"][0])
            grey_out(axes, (0, np.inf), [(hz / half, hz * half) for hz in room["band_hz"][absent]])
            legend_above(axes)
        panels[0].set_ylim(0, panels[0].get_ylim()[1] * 1.05)
        panels[2].set_ylim(0, 1.03)
        return embedded(figure)
