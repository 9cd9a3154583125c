"""Plots of nonlinearity: harmonic distortion, a method's other curves (such as coherence and THD+N), and kernels.

Harmonics are drawn against the frequency of the excitation, and not against their own frequency. Where one is
lost in the noise its table has NaN, so its curve has a gap.

The truth is the exact response of a virtual rig, which is a simulated device.

H2 has two meanings here, both customary: the second harmonic and, beside H1 in `_CURVE_PANELS`, an estimator of the
frequency response. Figure heights are in inches.
"""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core import Curve, Signal
from ...core.arrays import Band, Real, magnitude_db
from ...core.fourier import frequency_response, log_frequencies
from ..results.tables import Table
from . import canvas
from .canvas import COLOURS, TRUTH_COLOUR
from .linear_response import levels_figure

_MAX_ORDER = 9  # the highest that is plotted: there are nine colours
_MAX_PHASE_ORDERS = 4  # more wrapped phases in one panel cannot be told apart

# For the title and y label of each panel: the columns of curves.csv that it shows, with their labels.
_CURVE_PANELS = {
    ("Recorded third-octave levels", "Level (dBFS)"): {
        "signal_db": "signal",
        "distortion_noise_db": "distortion and noise",
        "distortion_db": "distortion",
        "noise_db": "noise",
    },
    ("H1 and H2 estimators", "Gain (dB)"): {"h1_gain_db": "H1", "h2_gain_db": "H2"},
    ("Coherence", "Magnitude-squared coherence"): {"coherence": "coherence"},
    ("Stepped-sine distortion", "dB re the tone"): {"thd_n_db": "THD+N", "imd2_db": "IMD2", "imd3_db": "IMD3"},
}


@canvas.embedded
def harmonics_figure(
    harmonics: Table, floor: Table, truth: Table, intervals: Table, *, corrupted_hz: Sequence[Band]
) -> Figure | None:
    """Plot the level of each harmonic that rises above its noise floor, and the phases of the first few.

    The tables are one channel's rows of harmonics.csv and of the three files beside it. `truth` and `intervals` may be
    empty. `corrupted_hz` are the bands that a fault corrupted, which are greyed out.

    The level axis spans 40 to 110 dB: from a little above the highest curve to, if that fits, just below the noise
    floor.
    """
    hz = harmonics["frequency_hz"]
    orders = [int(match[1]) for name in harmonics if (match := re.fullmatch(r"h(\d+)_db", name))][1:_MAX_ORDER]
    if not orders or not np.isfinite(floor["h2_db"]).any():
        return None
    detected = [order for order in orders if np.isfinite(harmonics[f"h{order}_db"]).any()]
    figure, panels = canvas.subplots(3.7, 1, 2, width_ratios=(3, 2)) if detected else canvas.subplots(3.7)
    levels = panels[0]
    levels.fill_between(hz, canvas.BELOW_AXIS_DB, floor["h2_db"], color="0.85", lw=0, label="H2 noise floor", zorder=0)
    if detected:
        _plot_harmonic_levels(levels, detected, harmonics, truth, intervals)
        _plot_harmonic_phases(panels[1], detected[:_MAX_PHASE_ORDERS], harmonics, intervals)
    top_db = max(float(np.nanmax(harmonics["thd_db"] if detected else floor["h2_db"])), -200) + 8
    bottom_db = np.clip(np.nanmin(floor["h2_db"]) - 5, top_db - 110, top_db - 40)
    title = "Harmonic distortion" if detected else "Harmonic distortion: none above the noise floor"
    levels.set(title=title, ylabel="dB re the fundamental", ylim=(bottom_db, top_db))
    for axes in panels:
        canvas.set_frequency_axis(axes, _padded_band(hz))
        axes.set_xlabel("Excitation frequency (Hz)")
        canvas.grey_out(axes, corrupted_hz)
    canvas.legend_beside(levels)
    return figure


def _plot_harmonic_levels(axes: Axes, orders: list[int], harmonics: Table, truth: Table, intervals: Table) -> None:
    hz = harmonics["frequency_hz"]
    for order in orders:
        colour = COLOURS[order - 2]
        _plot_curve(axes, hz, harmonics[f"h{order}_db"], colour, f"H{order}", 2.2 if truth else 1.2)
        if intervals:
            canvas.shade_interval(axes, hz, intervals[f"h{order}_low_db"], intervals[f"h{order}_high_db"], colour)
        if truth:
            label = "truth" if order == orders[-1] else None
            axes.plot(hz, truth[f"h{order}_db"], color=TRUTH_COLOUR, lw=0.5, label=label)
    axes.plot(hz, harmonics["thd_db"], color=TRUTH_COLOUR, ls=":", label="THD")


def _plot_harmonic_phases(axes: Axes, orders: list[int], harmonics: Table, intervals: Table) -> None:
    hz = harmonics["frequency_hz"]
    for order in orders:
        margins_deg = intervals.get(f"h{order}_reach_deg", np.nan)
        canvas.plot_phases(axes, hz, harmonics[f"h{order}_deg"], margins_deg, COLOURS[order - 2], 3)
    canvas.set_phase_axis(axes, "Harmonic phase, with the delay removed")


def aliasing_figure(table: Table) -> Figure | None:
    """Plot one channel's rows of aliasing.csv over their floor, if any aliasing shows."""
    hz = table["frequency_hz"]
    if not np.isfinite(table["aliasing_db"]).any():
        return None
    figure, (axes,) = canvas.subplots(3.3)
    axes.fill_between(hz, canvas.BELOW_AXIS_DB, table["floor_db"], color="0.85", lw=0, label="floor")
    _plot_curve(axes, hz, table["aliasing_db"], COLOURS[1], "aliases", 1.5)
    limits_db = (np.nanmin(table["floor_db"]) - 5, np.nanmax(table["aliasing_db"]) + 8)
    axes.set(title="Aliasing", ylabel="dB re the fundamental", ylim=limits_db)
    canvas.set_frequency_axis(axes, _padded_band(hz))
    axes.set_xlabel("Excitation frequency (Hz)")
    canvas.legend_beside(axes)
    return figure


def curves_figure(curves: Table) -> Figure | None:
    """Plot one channel's rows of curves.csv: what its method measured beside the response and the harmonics."""
    present = {name for name, values in curves.items() if np.isfinite(values).any()}
    panels = {titles: labels for titles, labels in _CURVE_PANELS.items() if present & labels.keys()}
    if not panels:
        return None
    figure, grid = canvas.subplots(3.3, 1, len(panels))
    for axes, ((title, y_label), labels) in zip(grid, panels.items(), strict=True):
        axes.set(title=title, ylabel=y_label)
        for (name, label), colour in zip(labels.items(), COLOURS, strict=False):
            if name in present:
                _plot_curve(axes, curves["frequency_hz"], curves[name], colour, label, 1.2)
        canvas.set_frequency_axis(axes, _padded_band(curves["frequency_hz"]))
        if "coherence" in labels:
            axes.set_ylim(0, 1.02)
        else:
            canvas.legend_beside(axes)
    return figure


def kernels_figure(kernels: Sequence[Signal], channel: int, band_hz: Band) -> str | None:
    """Plot the gain of each filter g_n of the Hammerstein model y = sum of g_n * x^n, in the band where it is valid.

    `kernels` begins with n = 1, and `channel` counts from 0.
    """
    hz = log_frequencies(*band_hz, 24)
    gains_db = (magnitude_db(frequency_response(kernel, hz)[channel]) for kernel in kernels[:_MAX_ORDER])
    curves = {f"x^{power}": Curve(hz, gain_db) for power, gain_db in enumerate(gains_db, 1)}
    return levels_figure("Hammerstein kernels", "Gain (dB)", curves, max_range_db=120)


def _plot_curve(axes: Axes, hz: Real, values: Real, colour: str, label: str, width: float) -> None:
    """Plot a line with a dot at each point, since a point between two gaps would not show on a bare line."""
    axes.plot(hz, values, color=colour, lw=width, label=label, marker="o", ms=3.5 if len(hz) < 80 else width, mew=0)


def _padded_band(hz: Real) -> Band:
    """Return a band a little wider than the frequencies, so that the dots at its ends show whole."""
    return float(hz[0] / 1.1), float(hz[-1] * 1.1)
