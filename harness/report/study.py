"""A study's plots: the first metric against each varied key, and the maps of which method wins where."""

import textwrap
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..checks.ranking import are_numbers, coordinates, grouped, label_without, setting, varying
from ..results.formatting import shown
from ..results.schema import CaseResult, MetricFacts, ScenarioFacts, WinnerMap
from .canvas import COLOURS, embedded, styled

T = TypeVar("T")

_KEYS, _PANELS, _TICKS = 4, 3, 12  # at most
_WORDY = 8  # cells each way that have room for words
_OTHER = "#bbbbbb"


def colours_of(labels: Sequence[str]) -> dict[str, str]:
    """For as many as can be told apart."""
    return dict(zip(dict.fromkeys(labels), COLOURS, strict=False))


def curve_figures(scenario: ScenarioFacts, rows: Sequence[CaseResult]) -> dict[str, str]:
    """By caption. Where other things vary too, each has a few panels, from their first values to their last."""
    name = next(iter(scenario.metrics), "")
    if not any(name in row.statistics for row in rows):
        return {}
    facts, values, figures = scenario.metrics[name], varying([row.case for row in rows]), {}
    for key in [key for key in values if key != "rig"][:_KEYS]:
        own = [row for row in rows if key in coordinates(row.case)]
        others = [other for other in values if other != key and not any(other in row.case.varied for row in own)]
        panels = grouped(own, lambda row: setting(row.case, others))  # noqa: B023 (used at once)
        labels = dict.fromkeys(label_without(row.case, [key]) for row in own)
        colours, chosen = colours_of(list(labels)), _spread(list(panels), _PANELS)
        with styled():
            figure = Figure(figsize=(10.5, 3.4), layout="constrained")
            grid = figure.subplots(1, len(chosen), sharey=True, squeeze=False)[0]
            for axes, place in zip(grid, chosen, strict=True):
                _curves(axes, panels[place], name, key, values[key], colours)
                axes.set(title=textwrap.fill(_short(place, 90), 96 // len(chosen)), xlabel=key)
            grid[0].set_ylabel(facts.label + f" ({facts.unit})" * bool(facts.unit))
            _legend(figure, colours)
            caption = f"{facts.label} against {key}"
            caption += f", with 95 % confidence intervals from {scenario.seeds} seeds" * (scenario.seeds > 2)
            caption += f", in {len(chosen)} of {len(panels)} settings" * (len(chosen) < len(panels))
            caption += f", for {len(colours)} of {len(labels)} methods" * (len(colours) < len(labels))
            figures[caption] = embedded(figure)
    return figures


def map_figure(winners: WinnerMap, facts: MetricFacts, colours: dict[str, str]) -> str:
    """A tie is striped in the colours of those who share it."""
    columns, rows = len(winners.x_values), len(winners.y_values)
    size = int(np.clip(720 // max(columns, rows), 4, 96))
    image = np.full((rows * size, columns * size, 3), 255, np.uint8)
    stripes = np.add(*np.indices(image.shape[:2], np.int32)) // 12
    with styled():
        figure = Figure(figsize=(10.5, float(np.clip(1 + 0.65 * rows, 2.5, 6))), layout="constrained")
        axes = figure.subplots()
        for cell in winners.cells:
            shades = np.array([to_rgb(colours.get(name, _OTHER)) for name in cell.winners] or [(1, 1, 1)])
            block = np.s_[cell.y * size : (cell.y + 1) * size, cell.x * size : (cell.x + 1) * size]
            image[block] = 255 * shades[stripes[block] % len(shades)]
            if max(columns, rows) <= _WORDY:
                head = "tie" if len(cell.winners) > 1 else _short("".join(cell.winners), 100 // columns) or "absent"
                lead = "" if cell.lead is None else f"\n{shown(facts.unit, cell.lead)} ahead"
                lead += f"\n{len(cell.absent)} absent" * bool(cell.absent and cell.winners)
                box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.9, "pad": 2}
                axes.text(cell.x, cell.y, head + lead, ha="center", va="center", fontsize=8, bbox=box)
        extent = (-0.5, columns - 0.5, -0.5, rows - 0.5)
        axes.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        axes.grid(False)
        for axis, labels in ((axes.xaxis, winners.x_values), (axes.yaxis, winners.y_values)):
            ticks = _spread(range(len(labels)), _TICKS)
            axis.set_ticks(ticks, [_short(labels[index], 24) for index in ticks])
        if max(columns, rows) <= 3 * _WORDY:
            axes.vlines(np.arange(columns - 1) + 0.5, *extent[2:], color="white")
            axes.hlines(np.arange(rows - 1) + 0.5, *extent[:2], color="white")
        axes.set(xlabel=winners.x_key, ylabel=winners.y_key)
        named = {name for cell in winners.cells for name in cell.winners}
        others = {"others": _OTHER} if named - colours.keys() else {}
        _legend(figure, {name: colour for name, colour in colours.items() if name in named} | others)
        return embedded(figure)


def _curves(
    axes: Axes, rows: Sequence[CaseResult], metric: str, key: str, values: list[Any], colours: dict[str, str]
) -> None:
    """An absent value leaves a gap."""
    numeric = are_numbers(values)
    places = {str(value): value if numeric else index for index, value in enumerate(values)}
    for label, own in grouped(rows, lambda row: label_without(row.case, [key])).items():
        if label not in colours:
            continue
        points = []
        for row in own:
            found = row.statistics.get(metric)
            half = found.interval[1] - found.mean if found and found.interval and found.count > 2 else np.nan
            points.append((places[str(coordinates(row.case)[key])], found.mean if found else np.nan, half))
        x, mean, halves = np.array(sorted(points)).T
        if len(x) > 3 * _TICKS and numeric:
            axes.plot(x, mean, color=colours[label])
            axes.fill_between(x, mean - halves, mean + halves, color=colours[label], alpha=0.25, linewidth=0)
        else:
            axes.errorbar(x, mean, halves, fmt="o-" if numeric else "o", color=colours[label], markersize=3, capsize=2)
    if numeric and values[0] > 0 and values[-1] >= 8 * values[0] and np.median(values) < 0.35 * values[-1]:
        axes.set_xscale("log")
        axes.minorticks_off()
    if not numeric or (axes.get_xscale() == "log" and len(values) <= _WORDY):
        ticks = _spread(list(places), _WORDY)
        axes.set_xticks([places[text] for text in ticks], [_short(text, 24) for text in ticks])
        for tick in axes.get_xticklabels() if sum(map(len, ticks)) > 36 else ():
            tick.set(rotation=25, horizontalalignment="right", rotation_mode="anchor")
    elif axes.get_xscale() == "linear" and all(isinstance(value, int) for value in values):
        axes.locator_params("x", integer=True)


def _legend(figure: Figure, colours: dict[str, str]) -> None:
    patches = [Patch(color=colour) for colour in colours.values()]
    figure.legend(patches, [_short(name, 36) for name in colours], loc="outside right upper", frameon=False)


def _spread(items: Sequence[T], most: int) -> list[T]:
    """At most so many, evenly from the first to the last."""
    return [items[round(at)] for at in np.linspace(0, len(items) - 1, min(most, len(items)))]


def _short(text: str, most: int) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= most else f"{text[: most - 1]}…"
