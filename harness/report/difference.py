"""Two curves over each other, and their difference."""

import numpy as np
from matplotlib.figure import Figure

from ...core import Curve
from .canvas import COLOURS, embedded, frequency_axis, legend_above, shown_band, styled


def difference_figure(first: Curve, second: Curve, difference: Curve) -> str:
    """The levels, their difference, and that of the phases if both have one."""
    hz, rows = difference.frequencies_hz, 2 + (difference.phases_deg is not None)
    with styled():
        figure = Figure(figsize=(10.5, 2.9 * rows), layout="constrained")
        levels, change, *phases = panels = figure.subplots(rows)
        for curve, label, colour in zip((first, second), "AB", COLOURS, strict=False):
            levels.plot(hz, curve.levels_db, color=colour, lw=0.9, label=label)
        bottom, top = levels.get_ylim()
        levels.set(title="Levels", ylabel="dB", ylim=(min(max(bottom, top - 80), top - 1), top))
        legend_above(levels)
        change.plot(hz, difference.levels_db, color=COLOURS[2], lw=0.9)
        reach_db = max(1.3 * float(np.percentile(np.abs(difference.levels_db), 99)), 0.01)
        change.set(title="B less A", ylabel="dB", ylim=(-reach_db, reach_db))
        for axes in phases:
            axes.plot(hz, difference.phases_deg, "o", color=COLOURS[2], ms=2, mew=0)
            axes.set(title="B less A in phase", ylabel="Degrees", ylim=(-190, 190), yticks=range(-180, 181, 90))
        for axes in panels:
            frequency_axis(axes, shown_band((hz[0], hz[-1])))
        return embedded(figure)
