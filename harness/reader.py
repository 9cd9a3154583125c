"""The tables of one analysis that readings are taken from."""

from functools import cached_property

import numpy as np

from ..analysis import deconvolve, smoothed_response
from ..analysis.bands import in_bands
from ..analysis.estimate import Band
from ..analysis.intervals import harmonics_coverage, response_coverage, room_coverage
from ..analysis.scoring import NO_TRUTH
from ..core import InputError, Signal
from ..core.arrays import Complex, Real, excerpt, magnitude_db
from ..core.fourier import frequency_response, log_frequencies
from . import tabulation
from .plan import Analysis
from .processing import Processed
from .readings import SCALARS, SPECTRA, WAVEFORMS, Absent, Reading
from .results import StimulusFacts
from .table import Table, of_channel, tabulate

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
