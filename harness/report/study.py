"""Plots that compare the methods of a run.

A scenario lists cases, each of which is one measurement method on one rig (a simulated device) at one level. The truth
is the rig's exact response H0, and the complex error of a measured response H is the level of |H - H0| / |H0|.

For one rig at one level, the plots show each method's error against frequency, and its causes. A study is a scenario
that varies keys, which are parameters such as `noise.level_db`. Its plots show the scenario's first metric against each
key, and maps of which method wins over two keys. Figure heights are in inches, and text lengths in characters.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ...core.arrays import Band
from ...core.files import printable
from ...core.fourier import log_frequencies
from ..checks.ranking import are_numbers, coordinates, describe_setting, group_by, label_without, varied_values
from ..results.formatting import value_text
from ..results.schema import CaseResult, MapCell, MetricFacts, ScenarioFacts, WinnerMap
from . import canvas
from .canvas import COLOURS
from .linear_response import PlottedResponse
from .method_summary import MIN_INTERVAL_SEEDS, cause_name, confidence_margin

T = TypeVar("T")

_MAX_KEYS = 4  # each varied key gets a figure, and more would swamp the page
_MAX_PANELS = 3  # as many as fit side by side
_MAX_TICKS = 12  # as many as fit along an axis
_MAX_LABELLED = 8  # with more cells or ticks along an axis, there is no room for a text on each
# The causes of error in the order of their bars, and the colour of each.
_CAUSES = ("noise", "distortion", "compression", "clock", "variance", "clicks", "interference", "dropouts", "method")
_CAUSE_COLOURS = ("#7f7f7f", "#b2182b", "#f4a582", "#2166ac", "#e69f00", "#009e73", "#56b4e9", "#6a3d9a", "#cfcfcf")
_OTHERS_COLOUR = "#bbbbbb"  # for the methods that are left when the colours run out


@canvas.embedded
def errors_figure(
    responses: dict[str, PlottedResponse], causes_db: dict[str, dict[str, float]], band_hz: Band
) -> Figure | None:
    """Plot the complex error of each response's first channel against frequency, and beside it the error's causes.

    `responses` are keyed by their cases' labels, and those with no truth are left out. `causes_db` gives, by label and
    cause, the error with that kind of fault alone. The cause "variance" is time variance, and "method" is the error
    that remains with no fault. `causes_db` may be empty.
    """
    responses = {label: each for label, each in responses.items() if each.truth}
    if not responses:
        return None
    labels = [elide_middle(label) for label in responses]
    legend_columns = min(len(labels), 140 // (max(map(len, labels)) + 10))  # a row has room for 140 characters
    figure, panels = canvas.subplots(3.7 + 0.2 * math.ceil(len(labels) / legend_columns), 1, 2 if causes_db else 1)
    hz = log_frequencies(*band_hz, 24)
    for index, response in enumerate(responses.values()):
        line_style = ("-", "--", ":")[index // len(COLOURS) % 3]
        panels[0].plot(hz, response.error_db(0, hz), color=COLOURS[index % len(COLOURS)], linestyle=line_style)
    figure.legend(panels[0].lines, labels, loc="outside lower left", ncols=legend_columns, frameon=False)
    panels[0].set(title="Error spectrum, 1/6 octave (lower is better)", ylabel="Complex error (dB re the truth)")
    canvas.set_frequency_axis(panels[0], band_hz)
    if causes_db:
        _plot_causes(panels[1], causes_db)
    return figure


def _plot_causes(axes: Axes, causes_db: dict[str, dict[str, float]]) -> None:
    """Plot a group of bars for each method, and in it a bar for each cause. They rise from 80 dB below the highest."""
    colours = dict(zip(_CAUSES, _CAUSE_COLOURS, strict=True))
    causes = [cause for cause in _CAUSES if any(cause in errors_db for errors_db in causes_db.values())]
    floor_db = max(max(errors_db.values()) for errors_db in causes_db.values()) - 80
    width = 0.8 / len(causes)
    for index, cause in enumerate(causes):
        levels_db = np.array([errors_db.get(cause, floor_db) for errors_db in causes_db.values()])
        positions = np.arange(len(levels_db)) + (index - (len(causes) - 1) / 2) * width
        heights_db = np.maximum(levels_db - floor_db, 0)
        bars = axes.bar(positions, heights_db, width, bottom=floor_db, color=colours[cause], label=cause_name(cause))
        axes.bar_label(bars, [f"{level:.0f}" for level in levels_db], fontsize=8)
    labels = [elide_middle(label) for label in causes_db]
    axes.set_xticks(range(len(labels)), labels, rotation=0 if len("".join(labels)) < 50 else 60)
    axes.set(
        title="Error budget: each kind of fault alone", ylabel="Complex error (dB)", ylim=(floor_db, floor_db + 100)
    )
    axes.grid(visible=False, axis="x")
    axes.legend(ncols=3, loc="upper center", fontsize=8)


def metric_figures(scenario: ScenarioFacts, cases: Sequence[CaseResult], *, by_level: bool) -> dict[str, str | None]:
    """Plot a scenario's first metric against each key that its cases vary, and return the figures by caption.

    Where other keys vary too, each figure has panels for a few of their settings, from the first to the last. The
    level has a figure only with `by_level`.
    """
    metric = next(iter(scenario.metrics), "")
    if not any(metric in row.statistics for row in cases):
        return {}
    values = varied_values([row.case for row in cases])
    figures = {}
    for key in [key for key in values if key != "rig" and (by_level or key != "level_db")][:_MAX_KEYS]:
        rows = [row for row in cases if key in coordinates(row.case)]
        # A method's other keys tell its curves apart. The rig's keys and the level tell the panels apart.
        panel_keys = [other for other in values if other != key and not any(other in row.case.varied for row in rows)]
        settings = group_by(rows, lambda row: describe_setting(row.case, panel_keys))  # noqa: B023 (used at once)
        panels = dict(_pick_evenly(list(settings.items()), _MAX_PANELS))
        methods = list(dict.fromkeys(label_without(row.case, [key]) for row in rows))
        colours = assign_colours(methods)
        caption = f"{scenario.metrics[metric].label} against {key}"
        if scenario.seeds >= MIN_INTERVAL_SEEDS:
            caption += f", with 95 % confidence intervals from {scenario.seeds} seeds"
        caption += f", in {len(panels)} of {len(settings)} settings" if len(panels) < len(settings) else ""
        caption += f", for {len(colours)} of {len(methods)} methods" if len(colours) < len(methods) else ""
        figures[caption] = _metric_figure(scenario, panels, key, values[key], colours)
    return figures


@canvas.embedded
def _metric_figure(
    scenario: ScenarioFacts, panels: dict[str, list[CaseResult]], key: str, values: list[T], colours: dict[str, str]
) -> Figure:
    """Plot the first metric against a key's `values`: a panel for each title, and a curve for each coloured method."""
    metric, facts = next(iter(scenario.metrics.items()))
    figure, grid = canvas.subplots(3.4, 1, len(panels), sharey=True)
    numeric = are_numbers(values)
    positions: dict[str, Any] = {str(value): value if numeric else index for index, value in enumerate(values)}
    for axes, (title, rows) in zip(grid, panels.items(), strict=True):
        for method, curve_rows in group_by(rows, lambda row: label_without(row.case, [key])).items():
            if method in colours:
                x = [positions[str(coordinates(row.case)[key])] for row in curve_rows]
                _plot_means(axes, x, curve_rows, metric, colours[method], numeric=numeric)
        _set_key_axis(axes, values, positions)
        axes.set(title=textwrap.fill(_truncate(title, 90), 96 // len(panels)), xlabel=key)
    grid[0].set_ylabel(f"{facts.label} ({facts.unit})" if facts.unit else facts.label)
    _add_colour_legend(figure, colours)
    return figure


def _plot_means(axes: Axes, x: list[float], rows: list[CaseResult], metric: str, colour: str, *, numeric: bool) -> None:
    """Plot each case's mean over the seeds at its `x`, with its confidence interval. An absent value leaves a gap."""
    statistics = [rows[index].statistics.get(metric) for index in np.argsort(x, kind="stable")]
    points = [(each.mean, confidence_margin(each)) if each else (None, None) for each in statistics]
    means, margins = np.array(points, float).T  # None becomes NaN
    if numeric and len(x) > 3 * _MAX_TICKS:  # error bars would merge
        axes.plot(sorted(x), means, color=colour)
        axes.fill_between(sorted(x), means - margins, means + margins, color=colour, alpha=0.25, linewidth=0)
    else:
        axes.errorbar(sorted(x), means, margins, fmt="o-" if numeric else "o", color=colour, markersize=3, capsize=2)


def _set_key_axis(axes: Axes, values: list[Any], positions: dict[str, float]) -> None:
    """Scale and label the x axis for a key's sorted values. `positions` gives each value's place by its text.

    The axis is logarithmic if the values look like a geometric series: they span three doublings or more, and their
    median is under 0.35 of the largest, where that of an even series would be over a half.
    """
    numeric = are_numbers(values)
    logarithmic = numeric and values[0] > 0 and values[-1] >= 8 * values[0] and np.median(values) < 0.35 * values[-1]
    if logarithmic:
        axes.set_xscale("log")
        axes.minorticks_off()
    if not numeric or (logarithmic and len(values) <= _MAX_LABELLED):
        ticks = _pick_evenly(list(positions), _MAX_LABELLED)
        slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
        style = slant if sum(map(len, ticks)) > 36 else {}
        axes.set_xticks([positions[text] for text in ticks], [_truncate(text, 24) for text in ticks], **style)
    elif not logarithmic and all(isinstance(value, int) for value in values):
        axes.locator_params("x", integer=True)


def winner_colours(cases: Sequence[CaseResult], maps: Sequence[WinnerMap]) -> dict[str, str]:
    """Return the methods' colours in the winner maps.

    They are given out in the order of the cases, as for the curves. If that leaves a winner without one, as when there
    are more methods than colours, only the winners get colours.
    """
    winners = {name for each in maps for cell in each.cells for name in cell.winners}
    colours = assign_colours([row.case.method for row in cases])
    if winners <= colours.keys():
        return colours
    in_case_order = [name for row in cases for name in (row.case.method, row.case.label) if name in winners]
    return assign_colours(in_case_order + sorted(winners))


@canvas.embedded
def winner_map_figure(winner_map: WinnerMap, facts: MetricFacts, colours: dict[str, str]) -> Figure:
    """Plot a grid over two keys, each cell in the colour of the method that wins there. A tie is striped."""
    columns = len(winner_map.x_values)
    rows = len(winner_map.y_values)
    figure, (axes,) = canvas.subplots(float(np.clip(1 + 0.65 * rows, 2.5, 6)))
    extent = (-0.5, columns - 0.5, -0.5, rows - 0.5)
    axes.imshow(_map_image(winner_map, colours), origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    if max(columns, rows) <= _MAX_LABELLED:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9, "pad": 2}
        for cell in winner_map.cells:
            text = _cell_text(cell, facts.unit, 100 // columns)
            axes.text(cell.x, cell.y, text, ha="center", va="center", fontsize=8, bbox=box)
    if max(columns, rows) <= 3 * _MAX_LABELLED:
        axes.vlines(np.arange(columns - 1) + 0.5, *extent[2:], color="white")
        axes.hlines(np.arange(rows - 1) + 0.5, *extent[:2], color="white")
    axes.grid(False)
    for axis, labels in ((axes.xaxis, winner_map.x_values), (axes.yaxis, winner_map.y_values)):
        ticks = _pick_evenly(range(len(labels)), _MAX_TICKS)
        axis.set_ticks(ticks, [_truncate(labels[index], 24) for index in ticks])
    axes.set(xlabel=winner_map.x_key, ylabel=winner_map.y_key)
    winners = {name for cell in winner_map.cells for name in cell.winners}
    others = {"others": _OTHERS_COLOUR} if winners - colours.keys() else {}
    _add_colour_legend(figure, {name: colour for name, colour in colours.items() if name in winners} | others)
    return figure


def _map_image(winner_map: WinnerMap, colours: dict[str, str]) -> np.ndarray:
    """Paint a map as RGB pixels, with diagonal stripes through each cell's winners. A cell with none is white."""
    shape = np.array([len(winner_map.y_values), len(winner_map.x_values)])
    cell_pixels = int(np.clip(720 // shape.max(), 4, 96))  # for an image of about 720 pixels
    image = np.full((*(shape * cell_pixels), 3), 255, np.uint8)
    stripes = np.add(*np.indices(image.shape[:2], np.int32)) // 12  # numbers the diagonal stripes, 12 pixels each
    for cell in winner_map.cells:
        rgb = np.array([to_rgb(colours.get(name, _OTHERS_COLOUR)) for name in cell.winners] or [(1, 1, 1)])
        block = tuple(slice(index * cell_pixels, (index + 1) * cell_pixels) for index in (cell.y, cell.x))
        image[block] = 255 * rgb[stripes[block] % len(rgb)]
    return image


def _cell_text(cell: MapCell, unit: str, max_length: int) -> str:
    """Name a cell's winner, its margin over the next method, and how many methods have no value there."""
    lines = ["tie" if len(cell.winners) > 1 else _truncate("".join(cell.winners), max_length) or "absent"]
    if cell.lead is not None:
        lines.append(f"{value_text(unit, cell.lead)} ahead")
    if cell.absent and cell.winners:
        lines.append(f"{len(cell.absent)} absent")
    return "\n".join(lines)


def assign_colours(labels: Sequence[str]) -> dict[str, str]:
    """Give a colour to each distinct label, for as long as the colours last."""
    return dict(zip(dict.fromkeys(labels), COLOURS, strict=False))


def _add_colour_legend(figure: Figure, colours: dict[str, str]) -> None:
    patches = [Patch(color=colour) for colour in colours.values()]
    figure.legend(patches, [_truncate(name, 36) for name in colours], loc="outside right upper", frameon=False)


def _pick_evenly(items: Sequence[T], max_count: int) -> list[T]:
    """Return up to `max_count` items, evenly spaced from the first to the last."""
    return [items[round(index)] for index in np.linspace(0, len(items) - 1, min(max_count, len(items)))]


def _truncate(text: str, max_length: int) -> str:
    """Cut a user's text to a length, with spaces for any characters that cannot be printed."""
    return printable(text if len(text) <= max_length else f"{text[: max_length - 1]}…")


def elide_middle(label: str) -> str:
    """Shorten a case's label, and keep its end: the varied keys there are what tells it from the others."""
    return label if len(label) <= 40 else f"{label[:18]}…{label[-20:]}"
