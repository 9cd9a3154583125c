"""The tables of one analysis that readings are taken from.

A metric that a scenario reads off a result, such as harmonics.h2_db(at=1000).
"""

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, get_args

import numpy as np
from pydantic import Field, model_validator

from ...analysis import deconvolve, smoothed_response
from ...analysis.dsp.bands import in_bands
from ...analysis.intervals import harmonics_coverage, response_coverage, room_coverage
from ...analysis.scoring import NO_TRUTH
from ...core import InputError, Signal
from ...core.arrays import Band, Complex, Real, excerpt, magnitude_db
from ...core.device import Code
from ...core.errors import unknown
from ...core.fourier import frequency_response, log_frequencies
from ...core.model import Channel, Model
from ..measurement.pipeline import Analysis
from ..measurement.processing import Processed
from ..results import tables as tabulation
from ..results.schema import StimulusFacts
from ..results.tables import Table, of_channel, tabulate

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


_PER_OCTAVE = 96


class Reader:
    """`band_hz` is the band that is scored, to which the residual is limited unless a reading names another."""

    def __init__(self, analysis: Analysis, stimulus: StimulusFacts, band_hz: Band) -> None:
        self._analysis, self._estimate = analysis, analysis.measured.estimate
        self._stimulus, self._band_hz, self._tables = stimulus, band_hz, dict[str, Table]()

    def read(self, reading: Reading) -> float:
        """Its value, or else Absent."""
        if reading.table in SCALARS:
            return self._scalar(reading)
        if reading.channel > self._estimate.response.channels:
            raise InputError(f"{reading.name}: the response has {self._estimate.response.channels} channel(s)")
        if reading.table in SPECTRA:
            low, high = reading.span
            at_hz = log_frequencies(max(low, 1e-3), high, _PER_OCTAVE) if 0 < high > low else np.array([low])
            return reading.of(at_hz, self._spectrum(reading, at_hz))
        if reading.table in WAVEFORMS:
            return reading.of(*self._waveform(reading))
        if reading.table not in self._tables:
            self._tables[reading.table] = self._table(reading.table)
        table = of_channel(self._tables[reading.table], reading.channel)
        if reading.column not in table:
            raise Absent(f"the method gave no {reading.table}.{reading.column}")
        return reading.of(table["band_hz" if "band_hz" in table else "frequency_hz"], table[reading.column])

    @property
    def _truth(self) -> Processed:
        if self._analysis.truth is None:
            raise Absent(NO_TRUTH)
        return self._analysis.truth

    def _scalar(self, reading: Reading) -> float:
        estimate, column, facts = self._estimate, reading.column, self._stimulus
        if reading.table == "stimulus":
            return facts.true_peak_db - facts.rms_db if column == "crest_db" else float(getattr(facts, column))
        if reading.table == "coverage":
            return self._coverage(column)
        if reading.table != "result":
            found = estimate.findings if reading.table == "finding" else estimate.repairs
            return float(any(column in ("any", each.code) for each in found))
        gated = self._analysis.measured.gated
        own = dict(zip(("lowest_hz", "highest_hz"), estimate.band_hz or (None, None), strict=True))
        own["gate_s"] = gated.gate_s if gated else None
        if (value := own[column] if column in own else getattr(estimate, column)) is None:
            raise Absent(f"{column} is unknown")
        return float(value)

    def _coverage(self, what: str) -> float:
        analysis, truth = self._analysis, self._truth
        if what == "response":
            share = response_coverage(self._estimate, truth.estimate.response, self._band_hz).share
        elif what == "room":
            share = room_coverage(analysis.measured.room("octave"), truth.room("octave")).share
        else:
            share = harmonics_coverage(self._estimate, exact).share if (exact := analysis.true_harmonics) else None
        if share is None:
            raise Absent(f"no interval was given for the {what}")
        return share

    def _spectrum(self, reading: Reading, at_hz: Real) -> Real:
        """As in the FRD files, with the delay removed. The error is on the absolute time axis."""

        def of(signal: Signal, delay_s: float = 0.0, band_hz: Band | None = None) -> Complex:
            own = Signal(signal.samples[reading.channel - 1], signal.rate, signal.start_s)
            within_hz = at_hz.clip(1e-3, signal.rate / 2)
            if reading.smoothing:
                smoothed = smoothed_response(own, within_hz, reading.smoothing, delay_s=delay_s, band_hz=band_hz)
                return np.asarray(smoothed[0])
            return np.asarray(frequency_response(own, within_hz, delay_s=delay_s)[0])

        gains: Complex
        if reading.table == "error":
            exact = self._truth.estimate.response
            gains = of(self._residual if reading.column == "complex_db" else self._estimate.response) / of(exact)
            valid_hz: Band = (0, exact.rate / 2)
        else:
            response, valid_hz, factor = self._curve(reading.table)
            gains = of(response, self._estimate.delay_s or 0, valid_hz) * factor
        values = np.angle(gains, deg=True) if reading.column == "phase_deg" else magnitude_db(gains)
        return np.where((at_hz >= valid_hz[0]) & (at_hz <= valid_hz[1]), values, np.nan)

    def _curve(self, name: str) -> tuple[Signal, Band, float]:
        if name == "truth":
            return self._truth.estimate.response, (0, self._estimate.response.rate / 2), 1
        curves = self._analysis.measured.curves(self._analysis.drive_db(self._stimulus))
        if name not in curves:
            raise Absent(f"there is no {name} curve")
        return curves[name].response, curves[name].band_hz, curves[name].factor or 1

    @cached_property
    def _residual(self) -> Signal:
        """The truth covers the response's time, and more."""
        exact, response = self._truth.estimate.response, self._estimate.response
        first = round((exact.start_s - response.start_s) * exact.rate)
        return Signal(excerpt(response.samples, first, first + exact.length) - exact.samples, exact.rate, exact.start_s)

    @cached_property
    def _deconvolution(self) -> Signal:
        """With room for all of it, so that noise from the recording's end does not wrap to the harmonics."""
        recording, played = self._analysis.capture.recording, self._analysis.capture.played
        padded = np.pad(recording.samples, ((0, 0), (0, played.length)))
        return deconvolve(Signal(padded, recording.rate, recording.start_s), played)

    def _waveform(self, reading: Reading) -> tuple[Real, Real]:
        """The recording is in dBFS from its start. The others are re the response's peak, in time and in level."""
        capture, response, band = self._analysis.capture, self._estimate.response, reading.band

        def of(signal: Signal) -> Real:
            own = Signal(signal.samples[reading.channel - 1], signal.rate)
            return np.asarray((next(in_bands(own, [band])) if band else own.samples)[0])

        if reading.table == "recording":
            return capture.recording.times_s - capture.played.start_s, magnitude_db(of(capture.recording))
        if reading.table == "residual":
            signal, band = self._residual, band or self._band_hz
        else:
            signal = response if reading.table == "impulse" else self._deconvolution
        if self._estimate.delay_s is None:
            raise Absent("no response was found")
        samples, zero_s = of(signal), self._estimate.delay_s
        if reading.table == "deconvolution":  # which no reference has moved
            top, zero_s = np.abs(samples).max(), signal.times_s[np.abs(samples).argmax()]
        else:
            top = np.abs(of(response)).max()
        return signal.times_s - zero_s, magnitude_db(samples / top)

    def _table(self, name: str) -> Table:
        analysis, estimate = self._analysis, self._estimate
        if name == "curves":
            return (
                tabulate({"frequency_hz": estimate.curves.frequencies_hz}, estimate.curves.columns)
                if estimate.curves
                else {}
            )
        if name.startswith("room"):
            source = analysis.measured if name == "room" else self._truth
            return tabulation.room_table(source.room(analysis.plan.processor.options.bands))
        if estimate.harmonics is None:
            return {}
        if name == "harmonics_floor":
            return tabulation.floor_table(estimate.harmonics)
        found = tabulation.harmonics_table(estimate.harmonics, estimate.delay_s or 0)
        if name == "harmonics":
            return found
        if analysis.true_harmonics is None:
            raise Absent(NO_TRUTH)
        exact = tabulation.harmonics_table(analysis.true_harmonics, estimate.delay_s or 0)
        if name == "harmonics_truth":
            return exact
        errors = {key: found[key] - exact[key] for key in found if key.endswith(("_db", "_deg"))}
        return found | {key: (each + 180) % 360 - 180 if key.endswith("_deg") else each for key, each in errors.items()}
