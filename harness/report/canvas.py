"""What all the report's plots share: the style, the axes and legends, the shading, and embedding in the page.

A plot is a function that returns a matplotlib figure, decorated with `embedded`. One that an entry of
`measurement.exports` names needs no decorator. Figures are made without pyplot, so they need no display and leave the
user's own figures and settings alone.
"""

import base64
import functools
import io
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...core.arrays import Band, Real

P = ParamSpec("P")

# The first six are from the Okabe-Ito palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#666666", "#8c510a")
TRUTH_COLOUR = "#222222"
_INTERVAL_ALPHA = 0.28
_DPI = 130
BELOW_AXIS_DB = -400  # stands for minus infinity, which matplotlib would not draw

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a user's name stays one
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # nothing stands above the axes, and looking for that takes a tenth of the time
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "grid.color": "#e4e4e4",
    "legend.framealpha": 0.9,
    "lines.linewidth": 1.1,
}

_collected_figures = ContextVar[list[Figure] | None]("collected_figures", default=None)


def embedded(plot: Callable[P, Figure | str | None]) -> Callable[P, str | None]:
    """Make a plot function draw in the report's style, and return its figure as the data URL of a PNG image.

    None, from a function with nothing to draw, is passed on, and so is an image that is embedded already. Each figure
    is encoded as soon as it is made, so that a long report holds one at a time.
    """

    @functools.wraps(plot)
    def draw_and_encode(*args: P.args, **kwargs: P.kwargs) -> str | None:
        with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
            if not isinstance(figure := plot(*args, **kwargs), Figure):
                return figure
            if (figures := _collected_figures.get()) is not None:
                figures.append(figure)
                return "data:,"
            return "data:image/png;base64," + base64.b64encode(_png(figure)).decode()

    return draw_and_encode


def _png(figure: Figure) -> bytes:
    """Return a figure as a PNG image. `savefig` would draw it twice, the first time only to lay it out."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(_DPI)
    image = io.BytesIO()
    canvas.print_png(image, metadata={"Software": None})  # type: ignore[no-untyped-call]
    return image.getvalue()


@contextmanager
def collect_figures() -> Iterator[list[Figure]]:
    """Yield a list that gets every figure made inside the block. Those figures are not rendered to images."""
    figures: list[Figure] = []
    token = _collected_figures.set(figures)
    try:
        yield figures
    finally:
        _collected_figures.reset(token)


def new_figure(height_inches: float) -> Figure:
    """Return an empty figure as wide as the page."""
    return Figure(figsize=(10.5, height_inches), layout="constrained")


def subplots(height_inches: float, rows: int = 1, columns: int = 1, **keywords: Any) -> tuple[Figure, list[Axes]]:
    """Return a figure as wide as the page and its grid of axes, row by row. `keywords` go to `Figure.subplots`."""
    figure = new_figure(height_inches)
    return figure, list(figure.subplots(rows, columns, squeeze=False, **keywords).flat)


def plotted_band(valid_hz: Band) -> Band:
    """Return the part of a valid band that is plotted: from 10 Hz up, or from a tenth of its top if that is lower."""
    return max(valid_hz[0], min(10, valid_hz[1] / 10)), valid_hz[1]


def set_frequency_axis(axes: Axes, band_hz: Band) -> None:
    """Make the x axis logarithmic over a band, with the usual 1-2-5 labels."""
    axes.set(xscale="log", xlim=band_hz, xlabel="Frequency (Hz)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda hz, _: f"{hz / 1000:g}k" if hz >= 1000 else f"{hz:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def set_phase_axis(axes: Axes, title: str) -> None:
    """Give a plot of wrapped phase its title, and a y axis from -180 to 180 degrees."""
    axes.set(title=title, ylabel="Phase (degrees)", ylim=(-190, 190), yticks=range(-180, 181, 90))


def set_level_axis(axes: Axes, title: str, label: str, *, range_db: tuple[float, float]) -> None:
    """Give a plot of levels its title and y axis.

    The top of the axis stays where it is. `range_db` is the smallest and the largest span that the axis may have.
    """
    bottom, top = axes.get_ylim()
    axes.set(title=title, ylabel=label, ylim=(np.clip(bottom, top - range_db[1], top - range_db[0]), top))


def legend_above(axes: Axes) -> None:
    """Put a legend of two or three entries in one row, opposite the title."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, borderpad=0.2)


def legend_beside(axes: Axes) -> None:
    """Put a legend of many entries to the right of the axes, if anything has a label."""
    if count := len(axes.get_legend_handles_labels()[1]):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, ncols=math.ceil(count / 16))


def shade_interval(axes: Axes, hz: Real, low: Real, high: Real, colour: str, label: str | None = None) -> None:
    """Shade a confidence interval. Where only its lower end is NaN, as for zero in dB, it reaches the bottom."""
    low = np.where(np.isnan(low) & ~np.isnan(high), BELOW_AXIS_DB, low)
    axes.fill_between(hz, low, high, color=colour, alpha=_INTERVAL_ALPHA, lw=0, label=label)


def plot_phases(axes: Axes, hz: Real, phases_deg: Real, margins_deg: Real | float, colour: str, size: float) -> None:
    """Plot wrapped phases as dots of a `size` in points, each with a bar of ±`margins_deg` unless that is NaN."""
    axes.plot(hz, phases_deg, "o", color=colour, ms=size, mew=0)
    axes.vlines(hz, phases_deg - margins_deg, phases_deg + margins_deg, color=colour, alpha=_INTERVAL_ALPHA, zorder=1)


def grey_out(axes: Axes, bands_hz: Sequence[Band]) -> None:
    """Grey out the bands in which a plot is not valid. Set the frequency axis first, or the bands may widen it."""
    for low, high in bands_hz:
        if low < high:
            axes.axvspan(low, high, color="#8c8c8c", alpha=0.4, lw=0, zorder=3)
