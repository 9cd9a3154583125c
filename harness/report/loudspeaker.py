"""Plots of a loudspeaker: its gate, its calibrated level, and its response against time and frequency."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core import Curve, Signal
from ..results.schema import Gate
from ..results.tables import Table
from .canvas import COLOURS, TRUTH, embedded, frequency_axis, legend_above, shown_band, styled
from .plots import Pair

_TITLES = {
    "group-delay": "Group delay, 1/12 octave",
    "etc": "Energy-time curve",
    "csd": "Cumulative spectral decay",
    "spectrogram": "Spectrogram of the response",
    "recording": "Spectrogram of the recording",
}
_RANGES_DB = {"csd": 40, "spectrogram": 60, "recording": 100}


def gate_figure(pair: Pair, channel: int, gated: Signal, gate: Gate, curves: Mapping[str, Curve]) -> str:
    """The gate in time, and the responses with and without it. Where the gated one is not valid is shaded."""
    assert pair.band_hz is not None
    with styled():
        figure = Figure(figsize=(10.5, 3.5), layout="constrained")
        time, levels = figure.subplots(1, 2, width_ratios=(2, 3))
        kept = gated.samples[channel]
        peak_s = gated.times_s[np.abs(kept).argmax()]
        near = np.abs(pair.response.times_s - peak_s - 0.8 * gate.gate_s) < 1.2 * gate.gate_s
        time.plot(
            (pair.response.times_s[near] - peak_s) * 1e3,
            pair.response.samples[channel, near],
            color="#aaaaaa",
            lw=0.8,
            label="whole",
        )
        time.plot((gated.times_s - peak_s) * 1e3, kept, color=COLOURS[0], lw=0.9, label="gated")
        time.set(
            title="The gate",
            xlabel="Time after the peak (ms)",
            ylabel="Amplitude",
            xlim=(-400 * gate.gate_s, 2000 * gate.gate_s),
        )
        legend_above(time)
        styles = {
            "response": ("whole", "#bbbbbb", 0.5),
            "spliced": ("spliced", COLOURS[1], 2.4),
            "gated": ("gated", COLOURS[0], 1.3),
        }
        for name, (label, colour, width) in styles.items():
            if name in curves:
                own = curves[name].frequencies_hz < (
                    1.5 * gate.splice_hz if gate.splice_hz and name == "spliced" else np.inf
                )
                levels.plot(
                    curves[name].frequencies_hz[own], curves[name].levels_db[own], color=colour, lw=width, label=label
                )
        band_hz, top = shown_band(pair.band_hz), float(curves["gated"].levels_db.max())
        levels.axvspan(band_hz[0], max(gate.lowest_hz, band_hz[0]), color="#000000", alpha=0.06, lw=0)
        levels.axvline(gate.lowest_hz, color=TRUTH, ls="--", lw=0.8)
        limits = (top - 45, max(top + 12, *(curve.levels_db.max() + 2 for curve in curves.values())))
        levels.set(title=f"Gated, valid from {gate.lowest_hz:.0f} Hz", ylabel="Gain (dB)", ylim=limits)
        frequency_axis(levels, band_hz)
        legend_above(levels)
        return embedded(figure)


def levels_figure(title: str, unit: str, curves: Mapping[str, Curve]) -> str:
    """Stored curves over each other, by their labels."""
    with styled():
        figure = Figure(figsize=(10.5, 3.3), layout="constrained")
        axes = figure.subplots()
        for (label, curve), colour, width in zip(curves.items(), COLOURS, (1.4, 0.7), strict=False):
            axes.plot(curve.frequencies_hz, curve.levels_db, color=colour, lw=width, label=label)
        bottom, top = axes.get_ylim()
        axes.set(title=title, ylabel=unit, ylim=(min(max(bottom, top - 80), top - 2), top))
        frequency_axis(axes, shown_band((curve.frequencies_hz[0], curve.frequencies_hz[-1])))
        legend_above(axes)
        return embedded(figure)


def views_figure(tables: Mapping[str, Table]) -> str | None:
    """One channel's views, by their names."""
    if not (tables := {name: table for name, table in tables.items() if table and len(table["channel"]) > 1}):
        return None
    with styled():
        rows = -(-len(tables) // 2)
        figure = Figure(figsize=(10.5, 3 * rows), layout="constrained")
        for index, (name, table) in enumerate(tables.items()):
            alone = index == len(tables) - 1 and index % 2 == 0
            axes = figure.add_subplot(rows, 2, (index + 1, index + 1 + alone))
            axes.set_title(_TITLES[name])
            if name == "group-delay":
                axes.plot(table["frequency_hz"], table["group_delay_s"] * 1e3, color=COLOURS[0])
                axes.set_ylabel("After the first arrival (ms)")
                frequency_axis(axes, shown_band((table["frequency_hz"][0], table["frequency_hz"][-1])))
            elif name == "etc":
                axes.plot(table["time_s"] * 1e3, table["level_db"], color=COLOURS[0], lw=0.7)
                top = float(np.nanmax(table["level_db"]))
                axes.set(xlabel="Time after the first arrival (ms)", ylabel="Level (dB)", ylim=(top - 80, top + 4))
            else:
                _map(figure, axes, table, name)
        return embedded(figure)


def _map(figure: Figure, axes: Axes, table: Table, name: str) -> None:
    times_s, hz = np.unique(table["time_s"]), np.unique(table["frequency_hz"])
    levels = table["level_db"].reshape(len(times_s), len(hz))
    top, whole = float(np.max(np.nan_to_num(levels, nan=-400))), name == "recording"
    mesh = axes.pcolormesh(
        hz, times_s * (1 if whole else 1e3), levels, vmin=top - _RANGES_DB[name], vmax=top, cmap="magma_r"
    )
    axes.set_ylabel("Time (s)" if whole else "After the first arrival (ms)")
    axes.grid(visible=False)
    frequency_axis(axes, (hz[0], hz[-1]))
    figure.colorbar(mesh, label="dB", pad=0.01)
