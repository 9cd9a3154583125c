"""Plots of harmonics, of a method's other curves, and of Hammerstein kernels."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core import Signal
from ...core.arrays import Band, magnitude_db
from ...core.fourier import frequency_response, log_frequencies
from ..results.tables import Table
from .canvas import COLOURS, TRUTH, embedded, frequency_axis, legend_beside, styled
from .shading import grey_out, shade

_ORDERS = 9  # that are plotted
_PANELS = {
    ("In third octaves, as recorded", "Level (dBFS)"): {
        "signal_db": "signal",
        "distortion_noise_db": "distortion and noise",
        "distortion_db": "distortion",
        "noise_db": "noise",
    },
    ("Two estimates of the gain", "Gain (dB)"): {"h1_gain_db": "H1", "h2_gain_db": "H2"},
    ("Coherence", "Share of the output that is linear"): {"coherence": "coherence"},
    ("Steady tones", "dB re the tone"): {
        "thd_n_db": "THD+N",
        "imd2_db": "second-order products",
        "imd3_db": "third-order products",
    },
}


def harmonics_figure(
    found: Table, floor: Table, truth: Table, intervals: Table, *, spoiled_hz: Sequence[Band]
) -> str | None:
    """Each order that stands clear of its floor, over the truth if there is one, and the phases of the first few."""
    hz = found["frequency_hz"]
    orders = [int(name[1:-3]) for name in found if re.fullmatch(r"h\d+_db", name)][1:_ORDERS]
    if not orders or not np.isfinite(floor["h2_db"]).any():
        return None
    with styled():
        figure = Figure(figsize=(10.5, 3.7), layout="constrained")
        heard = [n for n in orders if np.isfinite(found[f"h{n}_db"]).any()]
        levels, phases = figure.subplots(1, 2, width_ratios=(3, 2)) if heard else [figure.subplots()] * 2
        tops = [float(np.nanmax(floor["h2_db"]))]
        levels.fill_between(hz, -400, floor["h2_db"], color="#d9d9d9", lw=0, label="H2's floor", zorder=0)
        for n in heard:
            _line(levels, hz, found[f"h{n}_db"], COLOURS[n - 2], f"H{n}", 2.2 if truth else 1.2)
            if intervals:
                shade(levels, hz, intervals[f"h{n}_low_db"], intervals[f"h{n}_high_db"], COLOURS[n - 2])
            if truth:
                levels.plot(hz, truth[f"h{n}_db"], color=TRUTH, lw=0.5, label="truth" if n == heard[-1] else None)
            if n in heard[:4]:
                phases.plot(hz, found[f"h{n}_deg"], "o", color=COLOURS[n - 2], ms=3, mew=0)
            if n in heard[:4] and intervals:
                degrees, reach = found[f"h{n}_deg"], intervals[f"h{n}_reach_deg"]
                phases.vlines(hz, degrees - reach, degrees + reach, color=COLOURS[n - 2], alpha=0.28, lw=1.5)
        if heard:
            levels.plot(hz, found["thd_db"], color=TRUTH, ls=":", label="THD")
            tops.append(float(np.nanmax(found["thd_db"])))
            phases.set(title="Their phases, with the delay removed", ylabel="Degrees")
            phases.set(ylim=(-190, 190), yticks=range(-180, 181, 90))
        top = max(tops[-1], -200) + 8
        title = "Harmonics" if heard else "Harmonics: none stands clear of the noise"
        levels.set(
            title=title,
            ylabel="dB re the fundamental",
            ylim=(min(max(np.nanmin(floor["h2_db"]) - 5, top - 110), top - 40), top),
        )
        for axes in figure.axes:
            frequency_axis(axes, _span(hz))
            axes.set_xlabel("Frequency of the excitation (Hz)")
            grey_out(axes, (0, np.inf), spoiled_hz)
        legend_beside(levels)
        return embedded(figure)


def curves_figure(curves: Table) -> str | None:
    """What else the method measured."""
    known = {name for name, values in curves.items() if np.isfinite(values).any()}
    panels = {titles: labels for titles, labels in _PANELS.items() if known & labels.keys()}
    if not panels:
        return None
    with styled():
        figure = Figure(figsize=(10.5, 3.3), layout="constrained")
        for axes, ((title, unit), labels) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            for colour, name in zip(COLOURS, labels, strict=False):
                if name in known:
                    _line(axes, curves["frequency_hz"], curves[name], colour, labels[name], 1.2)
            axes.set(title=title, ylabel=unit)
            frequency_axis(axes, _span(curves["frequency_hz"]))
            if "coherence" in labels:
                axes.set_ylim(0, 1.02)
            else:
                legend_beside(axes)
        return embedded(figure)


def kernels_figure(kernels: Sequence[Signal], channel: int, band_hz: Band) -> str:
    """The gain of each power's filter, where the model holds."""
    with styled():
        figure = Figure(figsize=(10.5, 3.3), layout="constrained")
        axes, hz = figure.subplots(), log_frequencies(*band_hz, 24)
        for n, (kernel, colour) in enumerate(zip(kernels, COLOURS, strict=False), 1):
            axes.plot(hz, magnitude_db(frequency_response(kernel, hz)[channel]), color=colour, label=f"x^{n}")
        top = axes.get_ylim()[1]
        axes.set(title="Hammerstein kernels", ylabel="Gain (dB)", ylim=(max(axes.get_ylim()[0], top - 120), top))
        frequency_axis(axes, band_hz)
        legend_beside(axes)
        return embedded(figure)


def _line(axes: Axes, hz: np.ndarray, values: np.ndarray, colour: str, label: str, width: float) -> None:
    """A point between two gaps would not show on a bare line."""
    axes.plot(hz, values, color=colour, lw=width, label=label, marker="o", ms=3.5 if len(hz) < 80 else width, mew=0)


def _span(hz: np.ndarray) -> Band:
    return float(hz[0] / 1.1), float(hz[-1] * 1.1)
