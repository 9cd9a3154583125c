"""The plot of a polar measurement: the pattern in each octave, and a map of the level over frequency and angle.

The truth is the exact response of a virtual rig, which is a simulated device.
"""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.arrays import Real
from ..results.tables import Table
from . import canvas

_RANGE_DB = 40  # below the axis, as is usual for loudspeakers
_MAX_PATHS = 4  # from an output to an input, with a row of plots each
_MAX_CURVES = 6  # of the highest octaves, since more would hide each other
_ROW_INCHES = 4.4
_GAP_STEPS = 1.01  # neighbours that are further apart than one step, with an allowance for rounding, are not joined


class _Pattern(NamedTuple):
    """One path's levels re its axis, of the shape (angles, bands). Both rise."""

    angles_deg: Real
    bands_hz: Real
    levels_db: Real


def polar_figure(polar: Table, truth: Table) -> Figure | None:
    """Plot each path of polar.csv. Crosses mark polar-truth.csv, which may be empty. With no level there is no plot."""
    paths = np.unique(polar["axis_channel"][np.isfinite(polar["relative_db"])])[:_MAX_PATHS]
    if not len(paths):
        return None
    figure = canvas.new_figure(_ROW_INCHES * len(paths))
    for row, path in enumerate(paths):
        pattern = _pattern(polar, path)
        reference = f"re channel {path:g} at {polar['angle_deg'][polar['channel'] == path][0]:g}°"
        circle = figure.add_subplot(len(paths), 2, 2 * row + 1, projection="polar")
        _plot_octaves(circle, pattern, _pattern(truth, path) if truth else None)
        circle.set_title(f"Polar response in dB{' (x: truth)' if truth else ''}", y=1.08)
        title = f"Third octaves {reference}{' (grey: no value)' if np.isnan(pattern.levels_db).any() else ''}"
        _plot_map(figure.add_subplot(len(paths), 2, 2 * row + 2, title=title), pattern)
    return figure


def _pattern(table: Table, path: float) -> _Pattern:
    """Gather a path's rows. Of an angle that was measured twice, the last counts."""
    rows = table["axis_channel"] == path
    angles_deg, angles = np.unique(table["angle_deg"][rows], return_inverse=True)
    bands_hz, bands = np.unique(table["band_hz"][rows], return_inverse=True)
    levels_db = np.full((len(angles_deg), len(bands_hz)), np.nan)
    levels_db[angles, bands] = table["relative_db"][rows]
    return _Pattern(angles_deg, bands_hz, levels_db)


def _top_db(pattern: _Pattern) -> float:
    """Return the top of the scale: the first multiple of 5 dB that no level exceeds by more than half a decibel."""
    return 5.0 * math.ceil((np.nanmax(pattern.levels_db) - 0.5) / 5)


def _plot_octaves(axes: Axes, pattern: _Pattern, truth: _Pattern | None) -> None:
    """Plot the third octaves at the octaves' centres, or all if there is none, with 0 degrees at the top."""
    top_db = _top_db(pattern)
    floor_db = top_db - _RANGE_DB
    thirds = np.rint(3 * np.log2(pattern.bands_hz / 1000))
    shown = (np.flatnonzero(thirds % 3 == 0) if (thirds % 3 == 0).any() else np.arange(len(thirds)))[-_MAX_CURVES:]
    gaps_deg = np.diff(pattern.angles_deg, append=pattern.angles_deg[0] + 360)
    breaks = np.flatnonzero(gaps_deg > _GAP_STEPS * np.median(gaps_deg)) + 1
    angles = np.insert(np.radians([*pattern.angles_deg, pattern.angles_deg[0] + 360]), breaks, np.nan)
    for band, colour in zip(shown, canvas.COLOURS, strict=False):
        hz = pattern.bands_hz[band]
        levels_db = np.insert([*pattern.levels_db[:, band], pattern.levels_db[0, band]], breaks, np.nan)
        label = f"{hz / 1000:g} kHz" if hz >= 1000 else f"{hz:g} Hz"
        axes.plot(angles, levels_db.clip(floor_db), ".-", color=colour, ms=4, label=label)
        if truth and hz in truth.bands_hz and np.array_equal(truth.angles_deg, pattern.angles_deg):
            measured = np.isfinite(pattern.levels_db[:, band])
            true_db = truth.levels_db[measured][:, truth.bands_hz == hz].clip(floor_db)
            axes.plot(np.radians(truth.angles_deg[measured]), true_db, "x", color=canvas.TRUTH_COLOUR, ms=3, mew=0.5)
    ticks_deg = np.arange(0, 360, 30)
    axes.set(theta_offset=np.pi / 2, theta_direction=-1, rlabel_position=195)
    axes.set_xticks(np.radians(ticks_deg), [f"{180 - (180 - tick) % 360}°" for tick in ticks_deg])
    axes.set(xlim=(0, 2 * np.pi), ylim=(floor_db, top_db + 2), yticks=np.arange(top_db // 10 * 10, floor_db, -10))
    axes.legend(loc="upper left", bbox_to_anchor=(1.05, 1.05), frameon=False, fontsize=8)


def _plot_map(axes: Axes, pattern: _Pattern) -> None:
    """Plot a cell for each angle and band. An absent level, and an angle that was not measured, stay grey."""
    top_db = _top_db(pattern)
    half_step_deg = np.median(np.diff(pattern.angles_deg)) / 2 if len(pattern.angles_deg) > 1 else 5
    edges_deg = np.maximum.accumulate((pattern.angles_deg[:, None] + [-half_step_deg, half_step_deg]).ravel())
    levels_db = np.insert(pattern.levels_db, np.arange(1, len(pattern.angles_deg)), np.nan, axis=0)
    edges_hz = np.append(pattern.bands_hz / 2 ** (1 / 6), pattern.bands_hz[-1] * 2 ** (1 / 6))
    colours = colormaps["viridis"].resampled(_RANGE_DB // 2)
    mesh = axes.pcolormesh(edges_hz, edges_deg, levels_db, vmin=top_db - _RANGE_DB, vmax=top_db, cmap=colours)
    axes.set(ylabel="Angle (degrees)", facecolor="#cccccc", ylim=(edges_deg[0], edges_deg[-1]))
    axes.yaxis.set_major_locator(MaxNLocator(steps=[1, 1.5, 3, 4.5, 9, 10]))
    axes.grid(visible=False)
    canvas.set_frequency_axis(axes, (edges_hz[0], edges_hz[-1]))
    axes.figure.colorbar(mesh, label="Level (dB)", pad=0.01)
