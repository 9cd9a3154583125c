"""The look that all plots share, and their way into a page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

COLOURS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6a3d9a",
    "#666666",
    "#8c510a",
)  # colour-blind safe
TRUTH = "#222222"

_collection = ContextVar[list[Figure] | None]("collection", default=None)


@contextmanager
def styled() -> Iterator[None]:
    """The report's style, whatever the user's own settings. A dollar sign in a name stays one."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "text.parse_math": False,
                "font.size": 9,
                "axes.grid": True,
                "axes.axisbelow": True,
                "axes.spines.top": False,
                "axes.spines.right": False,
                "axes.titlelocation": "left",
                "axes.titleweight": "bold",
                "axes.titlesize": 10,
                "grid.color": "#e4e4e4",
                "legend.framealpha": 0.9,
                "lines.linewidth": 1.1,
            }
        )
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        yield


def frequency_axis(axes: Axes, band_hz: tuple[float, float]) -> None:
    """A logarithmic axis with the usual 1-2-5 labels."""
    axes.set(xscale="log", xlim=band_hz, xlabel="Frequency (Hz)")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda hz, _: f"{hz / 1000:g}k" if hz >= 1000 else f"{hz:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def shown_band(band_hz: tuple[float, float]) -> tuple[float, float]:
    """A valid band, less what lies far below hearing."""
    return max(band_hz[0], min(10, band_hz[1] / 10)), band_hz[1]


def legend_above(axes: Axes) -> None:
    """For two or three entries."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0, borderpad=0.2)


def legend_beside(axes: Axes) -> None:
    """For more."""
    if labels := axes.get_legend_handles_labels()[1]:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8, ncols=-(-len(labels) // 16))


@contextmanager
def collected() -> Iterator[list[Figure]]:
    """The figures that are made inside, which are then not drawn."""
    token = _collection.set(figures := list[Figure]())
    try:
        yield figures
    finally:
        _collection.reset(token)


def embedded(figure: Figure) -> str:
    """The figure as the address of an image."""
    if (figures := _collection.get()) is not None:
        figures.append(figure)
        return "data:,"
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
