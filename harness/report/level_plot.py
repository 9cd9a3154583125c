"""The plot of each method's error against level, with its best level and the least error that the noise allows."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import canvas
from .level_summary import LevelComparison, LevelCurves
from .method_summary import confidence_margin
from .study import elide_middle

_BELOW_BEST_DB = 8  # the axis ends this far below the lowest error, however far the noise limit falls


@canvas.embedded
def levels_figure(comparison: LevelComparison, colours: dict[str, str]) -> Figure:
    """Plot a panel for each metric. A ring marks each method's best level, and the legend gives its error there."""
    figure, panels = canvas.subplots(4.6, 1, len(comparison.metrics), sharey=True)
    for axes, curves in zip(panels, comparison.metrics, strict=True):
        _plot_curves(axes, curves, colours)
    lowest_db = min(each.error_db(row) for each in comparison.metrics for row in each.best.values())
    bottom_db, top_db = panels[0].get_ylim()
    panels[0].set(ylabel="Error (dB; lower is better)", ylim=(max(bottom_db, lowest_db - _BELOW_BEST_DB), top_db))
    return figure


def _plot_curves(axes: Axes, curves: LevelCurves, colours: dict[str, str]) -> None:
    lines = []
    labels = []
    for method, best in curves.best.items():
        rows = curves.curves[method]
        colour = colours.get(method)
        levels_db = [row.case.level_db for row in rows]
        errors_db = np.array([curves.error_db(row) for row in rows])
        margins_db = np.array([confidence_margin(row.statistics[curves.metric]) for row in rows], float)  # None is NaN
        lines += axes.plot(levels_db, errors_db, "o-", color=colour, markersize=3, linewidth=1.5)
        labels.append(f"{elide_middle(method)}: {curves.error_db(best):.1f} dB at {best.case.level_db:g} dBFS")
        axes.fill_between(levels_db, errors_db - margins_db, errors_db + margins_db, color=colour, alpha=0.2, lw=0)
        axes.plot(best.case.level_db, curves.error_db(best), "o", color=colour, markersize=10, fillstyle="none")
    if limits_db := curves.noise_limits_db:
        lines += axes.plot(list(limits_db), list(limits_db.values()), "--", color=canvas.TRUTH_COLOUR)
        labels.append("Least error that the noise allows")
    axes.set(title=curves.facts.label, xlabel=f"{curves.level_name} (dBFS)")
    axes.legend(lines, labels, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)
