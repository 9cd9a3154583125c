"""Plots of a loudspeaker: its gated (quasi-anechoic) response, and its time-frequency views.

The gate is a time window on the impulse response that cuts off the room's reflections. Figure heights are in inches.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis import Estimate
from ...core import Curve, Signal
from ..results.schema import Gate
from ..results.tables import Table
from . import canvas
from .canvas import COLOURS, TRUTH_COLOUR

_VIEW_TITLES = {
    "group-delay": "Group delay, 1/12 octave",
    "etc": "Energy-time curve",
    "csd": "Cumulative spectral decay",
    "spectrogram": "Spectrogram of the response",
    "recording": "Spectrogram of the recording",
}
_COLOUR_RANGES_DB = {"csd": 40, "spectrogram": 60, "recording": 100}  # below the highest level


@canvas.embedded
def gate_figure(estimate: Estimate, channel: int, gated: Signal, gate: Gate, curves: dict[str, Curve]) -> Figure:
    """Plot the gate on the impulse response, and the magnitude with and without it.

    `channel` counts from 0. `curves` holds that channel's "response" and "gated" curves, and "spliced" if a near-field
    response was spliced in. A short gate cannot resolve low frequencies, so those below its limit are shaded.
    """
    assert estimate.band_hz is not None
    figure, (waveform, levels) = canvas.subplots(3.5, 1, 2, width_ratios=(2, 3))
    _plot_gated_waveform(waveform, estimate.response, gated, channel, gate.gate_s)

    if ungated := curves.get("response"):
        levels.plot(ungated.frequencies_hz, ungated.levels_db, color="#bbbbbb", lw=0.5, label="ungated")
    if spliced := curves.get("spliced"):  # well above the splice it is the gated curve, which it would hide
        below = spliced.frequencies_hz < 1.5 * (gate.splice_hz or np.inf)
        levels.plot(spliced.frequencies_hz[below], spliced.levels_db[below], color=COLOURS[1], lw=2.4, label="spliced")
    levels.plot(curves["gated"].frequencies_hz, curves["gated"].levels_db, color=COLOURS[0], lw=1.3, label="gated")
    band_hz = canvas.plotted_band(estimate.band_hz)
    levels.axvspan(band_hz[0], max(gate.lowest_hz, band_hz[0]), color="#000000", alpha=0.06, lw=0)
    levels.axvline(gate.lowest_hz, color=TRUTH_COLOUR, ls="--", lw=0.8)
    top_db = float(curves["gated"].levels_db.max())
    limits_db = (top_db - 45, max(top_db + 12, *(curve.levels_db.max() + 2 for curve in curves.values())))
    levels.set(title=f"Gated magnitude, valid from {gate.lowest_hz:.0f} Hz", ylabel="Gain (dB)", ylim=limits_db)
    canvas.set_frequency_axis(levels, band_hz)
    canvas.legend_above(levels)
    return figure


def _plot_gated_waveform(axes: Axes, ungated: Signal, gated: Signal, channel: int, gate_s: float) -> None:
    """Plot both impulse responses for twice the gate's length after the peak, to show the reflections that it cuts."""
    peak_s = gated.times_s[np.abs(gated.samples[channel]).argmax()]
    times_s = ungated.times_s - peak_s
    visible = np.abs(times_s - 0.8 * gate_s) < 1.2 * gate_s  # from -0.4 to 2 gate lengths, as the axis
    axes.plot(times_s[visible] * 1e3, ungated.samples[channel, visible], color="#aaaaaa", lw=0.8, label="ungated")
    axes.plot((gated.times_s - peak_s) * 1e3, gated.samples[channel], color=COLOURS[0], lw=0.9, label="gated")
    axes.set(title="Time window", xlabel="Time after the peak (ms)", ylabel="Amplitude")
    axes.set_xlim(-400 * gate_s, 2000 * gate_s)  # in ms
    canvas.legend_above(axes)


@canvas.embedded
def views_figure(tables: dict[str, Table]) -> Figure | None:
    """Plot one channel's group delay, energy-time curve, spectral decay and spectrograms, two to a row.

    `tables` holds them by the names of `--export`, and the recording's spectrogram as "recording". A table with fewer
    than two rows is left out.
    """
    tables = {name: table for name, table in tables.items() if table and len(table["channel"]) > 1}
    if not tables:
        return None
    rows = math.ceil(len(tables) / 2)
    figure = canvas.new_figure(3 * rows)
    for cell, (name, table) in enumerate(tables.items(), 1):
        last_cell = 2 * rows if cell == len(tables) else cell  # the last plot fills its row
        axes = figure.add_subplot(rows, 2, (cell, last_cell), title=_VIEW_TITLES[name])
        if name == "group-delay":
            axes.plot(table["frequency_hz"], table["group_delay_s"] * 1e3, color=COLOURS[0])
            axes.set_ylabel("Delay re the first arrival (ms)")
            canvas.set_frequency_axis(axes, canvas.plotted_band((table["frequency_hz"][0], table["frequency_hz"][-1])))
        elif name == "etc":
            axes.plot(table["time_s"] * 1e3, table["level_db"], color=COLOURS[0], lw=0.7)
            top_db = float(np.nanmax(table["level_db"]))
            axes.set(xlabel="Time after the first arrival (ms)", ylabel="Level (dB)", ylim=(top_db - 80, top_db + 4))
        else:
            _plot_time_frequency(axes, table, _COLOUR_RANGES_DB[name], is_recording=name == "recording")
    return figure


def _plot_time_frequency(axes: Axes, table: Table, range_db: float, *, is_recording: bool) -> None:
    """Plot levels as colours over frequency and time: in seconds for a recording, and in ms for a response."""
    times_s = np.unique(table["time_s"])
    hz = np.unique(table["frequency_hz"])
    levels_db = table["level_db"].reshape(len(times_s), len(hz))
    top_db = float(np.max(np.nan_to_num(levels_db, nan=canvas.BELOW_AXIS_DB)))
    times = times_s if is_recording else times_s * 1e3
    mesh = axes.pcolormesh(hz, times, levels_db, vmin=top_db - range_db, vmax=top_db, cmap="magma_r")
    axes.set_ylabel("Time (s)" if is_recording else "Time after the first arrival (ms)")
    axes.grid(visible=False)
    canvas.set_frequency_axis(axes, (hz[0], hz[-1]))
    axes.figure.colorbar(mesh, label="Level (dB)", pad=0.01)
