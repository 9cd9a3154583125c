"""Plots of units' curves over their limits, from the files of a result folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ...analysis.masks import Corners, limit_at
from ...core.arrays import Real
from ..limits.schema import DistortionLimit, LimitsFile, ResponseLimit, RubAndBuzzLimit
from ..measurement.files import UNIT_CURVES
from ..results.tables import Table, read_csv
from ..results.verdicts import UnitResult, Verdict
from . import canvas

CurveLimit = ResponseLimit | DistortionLimit

_MAX_FIGURES = 16  # keeps the page of a large array small
_COLOURS: dict[Verdict, str] = {"passed": "#009e73", "undecided": "#e69f00", "failed": "#d1352b"}  # in drawing order
_MAX_NAMES = 8  # more labels would hide the curves
_REACH = 3  # a centred plot spans at most so many times its limits, and `_REACH_DB` twice
_REACH_DB = 0.5
_BELOW_LIMIT_DB = 40  # of a distortion plot's axis


def limit_figures(
    folder: Path, files: Sequence[str], limits: dict[str, Any], units: Sequence[UnitResult]
) -> dict[str, str]:
    """Return an image for each quantity and channel that has limit curves, by its title."""
    if UNIT_CURVES not in files:
        return {}
    curves = read_csv(folder / UNIT_CURVES)
    tables = LimitsFile(**limits).limits
    groups: dict[str, dict[int, CurveLimit]] = {}
    for number, limit in enumerate(tables, 1):
        if isinstance(limit, CurveLimit):
            groups.setdefault(_title(limit, any(each.channel > 1 for each in tables)), {})[number] = limit
    figures = {title: _figure(title, group, curves, units) for title, group in list(groups.items())[:_MAX_FIGURES]}
    return {title: figure for title, figure in figures.items() if figure}


def _title(limit: CurveLimit, with_channel: bool) -> str:
    title = limit.label[0].upper() + limit.label[1:]
    if isinstance(limit, ResponseLimit):
        title += f" ({limit.curve})" * (limit.curve != "response") + f", 1/{limit.smoothing:g} octave"
        title += ", moved to fit" * limit.floating
    return title + f", channel {limit.channel}" * with_channel


def _masks(limit: CurveLimit) -> list[Corners]:
    return [corners for corners in (limit.upper_db, getattr(limit, "lower_db", None)) if corners]


@canvas.embedded
def _figure(title: str, group: dict[int, CurveLimit], curves: Table, units: Sequence[UnitResult]) -> Figure:
    """Plot one quantity. A corridor is drawn a second time around its middle, where tenths of a dB can be seen."""
    first = next(iter(group.values()))
    is_corridor = all(len(_masks(limit)) == 2 for limit in group.values())
    figure, all_axes = canvas.subplots(6.0 if is_corridor else 3.6, 2 if is_corridor else 1)
    corners = np.concatenate([corners for limit in group.values() for corners in _masks(limit)])
    for axes, is_centred in zip(all_axes, (False, True), strict=False):
        for number, limit in group.items():
            _draw(axes, number, limit, curves, units, is_centred=is_centred)
        axes.autoscale_view()
        canvas.set_frequency_axis(axes, (corners[:, 0].min() / 1.1, corners[:, 0].max() * 1.1))
    if isinstance(first, ResponseLimit):
        all_axes[0].set(title=title, ylabel="Level (dB)")
        all_axes[0].set_ylim(bottom=max(all_axes[0].get_ylim()[0], corners[:, 1].min() - _BELOW_LIMIT_DB / 2))
    else:
        label = "Peak (dBFS)" if isinstance(first, RubAndBuzzLimit) else "Level re the fundamental (dB)"
        all_axes[0].set(title=title, ylabel=label, xlabel="Frequency of the excitation (Hz)")
        all_axes[0].set_ylim(bottom=max(all_axes[0].get_ylim()[0], corners[:, 1].min() - _BELOW_LIMIT_DB))
    for axes in all_axes[1:]:
        axes.set(title="The same, from the middle of the limits", ylabel="Level (dB)")
        reach_db = _REACH * max(np.abs(line.get_ydata()).max() for line in axes.lines if line.get_linestyle() == "-")
        axes.set_ylim(*np.clip(axes.get_ylim(), -reach_db - 2 * _REACH_DB, reach_db + 2 * _REACH_DB))
    all_axes[0].plot([], [], color=canvas.TRUTH_COLOUR, lw=1.6, label="limit")
    for status, colour in _COLOURS.items():
        if any(unit.limits[number - 1].status == status for unit in units for number in group):
            all_axes[0].plot([], [], color=colour, label=status)
    canvas.legend_beside(all_axes[0])
    return figure


def _draw(
    axes: Axes, number: int, limit: CurveLimit, curves: Table, units: Sequence[UnitResult], *, is_centred: bool
) -> None:
    """Draw one table's limits, and each unit's curve in the colour of its verdict there, with its worst point."""
    masks = _masks(limit)

    def points(hz: Real, levels_db: Real) -> Real:
        middle_db = np.mean([limit_at(corners, hz) for corners in masks], axis=0) if is_centred else 0
        return np.column_stack([hz, levels_db - middle_db])

    rows = {name: column[curves["limit"] == number] for name, column in curves.items()}
    reach_db = _REACH * np.nanmax(np.abs(points(*np.transpose(masks[0]))[:, 1]), initial=0) + _REACH_DB
    for status, colour in _COLOURS.items():
        lines = []
        for index, unit in enumerate(units, 1):
            result = unit.limits[number - 1]
            if result.status != status or not (own := rows["unit"] == index).any():
                continue
            lines.append(line := points(rows["frequency_hz"][own], rows["level_db"][own]))
            if result.frequency_hz and result.margin is not None and result.margin < 0:
                worst = line[np.abs(line[:, 0] - result.frequency_hz).argmin()]
                if is_centred:  # a unit that lies off the plot is marked at its edge
                    worst = np.array([worst[0], np.clip(worst[1], -reach_db, reach_db)])
                axes.plot(*worst, "o", color=colour, ms=4, zorder=4)
                if len(axes.texts) < _MAX_NAMES and len(units) > 1 and (is_centred or len(masks) < 2):
                    _name_point(axes, Path(unit.name).name, worst, colour)
        alpha = 0.9 if len(lines) < _MAX_NAMES else 0.45
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=0.9, alpha=alpha))
    hz = np.unique([hz * side for corners in masks for hz, _ in corners for side in (1 - 1e-9, 1 + 1e-9)])
    for corners in masks:
        line = points(hz, limit_at(corners, hz))
        axes.plot(*line[np.isfinite(line[:, 1])].T, color=canvas.TRUTH_COLOUR, lw=1.6, zorder=3)


def _name_point(axes: Axes, name: str, point: Real, colour: str) -> None:
    """Name a point in a column at the plot's right, where no two names overlap, with a line that leads to it."""
    place = (0.99, 0.95 - 0.08 * len(axes.texts))
    line = {"arrowstyle": "-", "color": colour, "lw": 0.5, "ls": ":", "relpos": (0, 0.5)}
    axes.annotate(name, tuple(point), place, textcoords="axes fraction", ha="right", fontsize=8, arrowprops=line)
