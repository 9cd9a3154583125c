"""A metric that a scenario reads off a result, such as harmonics.h2_db(at=1000)."""

import re
from collections.abc import Callable
from typing import Any, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from ..core.arrays import Real
from ..core.errors import InputError, unknown
from ..core.finding import Code
from ..core.model import Channel, Model

_SPECTRUM = ("level_db", "phase_deg")
_HARMONICS = ("hN_db", "hN_deg", "thd_db")
_ROOM = ("edt_s", "t20_s", "t30_s", "c50_db", "c80_db", "d50", "ts_s", "range_db", "iacc", "iacc_early", "iacc_late")
SPECTRA = ("response", "truth", "gated", "spliced", "mls", "sensitivity", "level", "error")
WAVEFORMS = ("impulse", "residual", "deconvolution", "recording")
SCALARS = {
    "stimulus": ("duration_s", "peak_db", "true_peak_db", "rms_db", "crest_db"),
    "result": ("delay_s", "onset_s", "drift_ppm", "variance_db", "lowest_hz", "highest_hz", "gate_s"),
    "coverage": ("response", "harmonics", "room"),
    "finding": ("any", *get_args(Code)),
    "repair": ("any", *get_args(Code)),
}
COLUMNS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(SPECTRA, _SPECTRUM),
    "error": ("complex_db", *_SPECTRUM),
    **dict.fromkeys(("harmonics", "harmonics_floor", "harmonics_truth", "harmonics_error"), _HARMONICS),
    "curves": (
        *("signal_db", "noise_db", "distortion_db", "distortion_noise_db", "coherence"),
        *("h1_gain_db", "h2_gain_db", "thd_n_db", "imd2_db", "imd3_db"),
    ),
    **dict.fromkeys(("room", "room_truth"), _ROOM),
    **dict.fromkeys(WAVEFORMS, ("level_db",)),
    **SCALARS,
}
_UNITS = {"db": "dB", "deg": "°", "s": "s", "hz": "Hz", "ppm": "ppm"}
_ON_THE_AXIS = ("peak", "first", "last")

Span = tuple[float, float] | None


class Absent(Exception):
    """The data cannot support a value. The message is the reason."""


class Options(Model):
    """Where and how a column is read. A span is in Hz, or in seconds for a waveform."""

    at: float | None = Field(default=None, description="The value there.")
    max: Span = Field(default=None, description="The highest value in a span.")
    min: Span = Field(default=None, description="The lowest.")
    worst: Span = Field(default=None, description="The largest in size.")
    mean: Span = Field(default=None, description="The mean.")
    power: Span = Field(default=None, description="The level of the mean power.")
    std: Span = Field(default=None, description="The standard deviation.")
    peak: Span = Field(default=None, description="Where it is highest.")
    first: Span = Field(default=None, description="Where its values begin.")
    last: Span = Field(default=None, description="Where they end.")
    channel: Channel = Field(default=1, description="Of the response.")
    band: Span = Field(default=None, description="A waveform is filtered to this band first.")
    smoothing: float | None = Field(default=None, ge=1, le=96, description="A spectrum, over 1/this octave.")
    gaps: bool = Field(default=False, description="Whether absent values in the span are passed over.")

    @property
    def ways(self) -> list[str]:
        """Those that were given. One is needed."""
        return [key for key in list(type(self).model_fields)[:10] if getattr(self, key) is not None]


class Reading(Options):
    """One number from one column of one table."""

    table: str
    column: str

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.table not in COLUMNS:
            raise unknown("table", self.table, COLUMNS)
        general = re.sub(r"^h[1-9]\d*_(db|deg)$", r"hN_\1", self.column)
        if general not in COLUMNS[self.table] or self.column.startswith("hN"):
            raise unknown(f"column of {self.table}", self.column, COLUMNS[self.table])
        if len(self.ways) != (self.table not in SCALARS):
            wanted = "nothing" if self.table in SCALARS else "one of at=X, or max, min, mean and so on as [FROM, TO]"
            raise InputError(f"{self.table}.{self.column} takes {wanted}")
        for span in (getattr(self, key) for key in (*self.ways, "band") if key != "at"):
            if span and not span[0] < span[1]:
                raise InputError(f"the span {list(span)} must rise")
        if (self.band and self.table not in WAVEFORMS) or (self.smoothing and self.table not in SPECTRA):
            raise InputError(f"band goes with {', '.join(WAVEFORMS)}, and smoothing with {', '.join(SPECTRA)}")
        return self

    @property
    def name(self) -> str:
        """As it is written."""
        given = self.model_dump(exclude={"table", "column"}, exclude_defaults=True)
        return f"{self.table}.{self.column}({', '.join(f'{key}={_written(value)}' for key, value in given.items())})"

    @property
    def span(self) -> tuple[float, float]:
        """The part of the axis that it reads."""
        return (self.at, self.at) if self.at is not None else getattr(self, self.ways[0])

    @property
    def unit(self) -> str:
        """Of its value."""
        if self.ways and self.ways[0] in _ON_THE_AXIS:
            return "s" if self.table in WAVEFORMS else "Hz"
        return _UNITS.get(self.column.rpartition("_")[2], "")

    @property
    def extreme(self) -> bool:
        """Whether one outlying value in the span decides it."""
        return any(way in ("max", "min", "worst", "peak") for way in self.ways)

    def of(self, axis: Real, values: Real) -> float:
        """From a column, in which NaN is absent."""
        low, high = self.span
        if self.at is not None:
            return self._interpolated(axis, values, self.at)
        slack = 0 if self.table in WAVEFORMS else 0.03  # a table's grid need not hold the span's ends
        way, inside = self.ways[0], (axis >= low - 1e-9 * abs(low)) & (axis <= high + 1e-9 * abs(high))
        known = inside & np.isfinite(values)
        sparse = self.table not in (*SPECTRA, *WAVEFORMS) and len(axis) < 100
        covered = (
            sparse or (axis[0] <= low * (1 + slack) and axis[-1] >= high * (1 - slack))
        ) and known.sum() == inside.sum()
        if not known.any() or not (covered or self.gaps or way in ("first", "last")):
            raise Absent(
                f"{self.table}.{self.column} {'has gaps' if known.any() else 'has no value'} from {low:g} to {high:g}"
            )
        at, own = axis[known], values[known]
        results: dict[str, Callable[[], Any]] = {
            "max": own.max,
            "min": own.min,
            "worst": lambda: np.abs(own).max(),
            "mean": own.mean,
            "power": lambda: 10 * np.log10(np.mean(10 ** (own / 10))),
            "std": own.std,
            "peak": lambda: at[own.argmax()],
            "first": at.min,
            "last": at.max,
        }
        return float(results[way]())

    def _interpolated(self, axis: Real, values: Real, at: float) -> float:
        nearest, after = int(np.abs(axis - at).argmin()), int(np.searchsorted(axis, at))
        value = np.nan
        if abs(axis[nearest] - at) <= 1e-5 * abs(at):
            value = values[nearest]
        elif 0 < after < len(axis) and not self.table.startswith("room"):
            pair = values[after - 1 : after + 1]
            turning = self.column.endswith("_deg")
            value = np.interp(at, axis[after - 1 : after + 1], np.unwrap(pair, period=360) if turning else pair)
            value = (value + 180) % 360 - 180 if turning else value
        if not np.isfinite(value):
            raise Absent(f"{self.table}.{self.column} has no value at {at:g}")
        return float(value)


def _written(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_written, value))}]"
    return str(value).lower() if isinstance(value, bool) else f"{value:.12g}"
