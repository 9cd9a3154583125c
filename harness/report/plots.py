"""Responses over their truth, and methods beside each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis.dsp.bands import smoothed_power
from ...analysis.scoring import common_spectra
from ...core import Signal
from ...core.arrays import Band, Complex, Real, excerpt, magnitude_db
from ...core.fourier import frequency_response, log_frequencies
from ..results.tables import Table
from .canvas import COLOURS, TRUTH, embedded, frequency_axis, legend_above, legend_beside, shown_band, styled
from .run_summary import CAUSES
from .shading import INTERVAL, explain_gaps, grey_out, radii_at, shade

_COLUMNS = 900  # of the envelope of an impulse response
_RANGE_DB = 140
_BEYOND = 1.2  # how far an axis reaches past the valid band


@dataclass(frozen=True)
class Pair:
    """A measured response, and its truth if there is one."""

    label: str
    response: Signal
    truth: Signal | None
    delay_s: float | None
    band_hz: Band | None
    referenced: bool = False

    @cached_property
    def spectra(self) -> tuple[Real, Complex, Complex]:
        """Evenly spaced frequencies, the measured spectrum and the true one."""
        return common_spectra(self.response, self.truth or self.response)

    def smoothed_db(self, spectrum: Complex, frequencies_hz: Real, per_octave: int) -> Real:
        """The level of one channel of a spectrum on those frequencies, averaged by power.

        Nothing beyond the first and the last enters: it may not be valid, and would make the ends droop.
        """
        bins_hz = self.spectra[0]
        first = min(int(np.searchsorted(bins_hz, frequencies_hz[0])), len(bins_hz) - 2)
        own = slice(first, max(int(np.searchsorted(bins_hz, frequencies_hz[-1], "right")), first + 2))
        power = smoothed_power(bins_hz[own], np.abs(spectrum[own]) ** 2, frequencies_hz, per_octave)
        return magnitude_db(np.sqrt(power))

    def error_db(self, channel: int, frequencies_hz: Real) -> Real:
        """The complex error in sixths of an octave."""
        _, measured, exact = self.spectra
        difference, reference = measured[channel] - exact[channel], exact[channel]
        return self.smoothed_db(difference, frequencies_hz, 6) - self.smoothed_db(reference, frequencies_hz, 6)


def response_figure(pair: Pair, channel: int, intervals: Table, spoiled_hz: Sequence[Band]) -> str:
    """The impulse response in dB, the magnitude, the phase, and the error or else the waveform, and the interval."""
    with styled():
        figure = Figure(figsize=(10.5, (7.8 if intervals else 5.8) if pair.band_hz else 3), layout="constrained")
        if pair.band_hz is None:
            _envelope(figure.subplots(), pair, channel)
            return embedded(figure)
        grid = figure.add_gridspec(3, 2, height_ratios=(3, 3, 2)) if intervals else figure.add_gridspec(2, 2)
        envelope, magnitude, last, phase = (figure.add_subplot(grid[cell]) for cell in np.ndindex(2, 2))
        band_hz = shown_band(pair.band_hz)
        frequencies_hz = log_frequencies(*band_hz, 48)
        _envelope(envelope, pair, channel)
        radii = radii_at(intervals, frequencies_hz) if intervals else np.full(len(frequencies_hz), np.nan)
        _magnitude(magnitude, pair, channel, frequencies_hz, radii)
        _phase(phase, pair, channel, frequencies_hz, radii)
        spectral = [magnitude, phase]
        if intervals:
            spectral.append(figure.add_subplot(grid[2, :]))
            _interval(spectral[-1], pair, channel, frequencies_hz, intervals)
        if pair.truth:
            last.plot(frequencies_hz, pair.error_db(channel, frequencies_hz), color=COLOURS[1])
            last.set(title="Complex error, 1/6 octave", ylabel="dB re the truth")
            spectral.append(last)
        else:
            _waveform(last, pair, channel)
        for axes in spectral:
            frequency_axis(axes, (band_hz[0] / _BEYOND, min(band_hz[1] * _BEYOND, pair.response.rate / 2)))
            grey_out(axes, pair.band_hz, spoiled_hz)
        return embedded(figure)


def comparison_figure(pairs: Sequence[Pair], causes_db: dict[str, dict[str, float]], band_hz: Band) -> str | None:
    """Every method's error against frequency and, if it is known, the error from each cause alone."""
    scored = [pair for pair in pairs if pair.truth]
    if not scored:
        return None
    with styled():
        labels = [_short(pair.label) for pair in scored]
        columns = min(len(labels), 140 // (max(map(len, labels)) + 10))
        figure = Figure(figsize=(10.5, 3.7 + 0.2 * math.ceil(len(labels) / columns)), layout="constrained")
        errors, *bars = figure.subplots(1, 2 if causes_db else 1, squeeze=False)[0]
        frequencies_hz, lines = log_frequencies(*band_hz, 24), []
        for index, pair in enumerate(scored):
            style = {"color": COLOURS[index % len(COLOURS)], "linestyle": ("-", "--", ":")[index // len(COLOURS) % 3]}
            lines += errors.plot(frequencies_hz, pair.error_db(0, frequencies_hz), **style)
        figure.legend(lines, labels, loc="outside lower left", ncols=columns, frameon=False)
        errors.set(title="Where the error lies (lower is better)", ylabel="Complex error (dB re the truth)")
        frequency_axis(errors, band_hz)
        if causes_db:
            _causes(bars[0], causes_db)
        return embedded(figure)


def channels_figure(pair: Pair, labels: dict[int, str]) -> str:
    """The magnitudes of many channels over each other."""
    assert pair.band_hz is not None
    with styled():
        figure = Figure(figsize=(10.5, 3.6), layout="constrained")
        axes, frequencies_hz = figure.subplots(), log_frequencies(*shown_band(pair.band_hz), 24)
        shades = colormaps["viridis"](np.linspace(0, 0.9, len(labels))) if len(labels) > len(COLOURS) else COLOURS
        for (number, label), colour in zip(labels.items(), shades, strict=False):
            axes.plot(
                frequencies_hz,
                pair.smoothed_db(pair.spectra[1][number - 1], frequencies_hz, 6),
                color=colour,
                label=label,
            )
        axes.set(
            title="Magnitude of every channel, 1/6 octave" + ", from dark to light" * (len(labels) > 12),
            ylabel="Gain (dB)",
        )
        frequency_axis(axes, shown_band(pair.band_hz))
        if len(labels) <= 12:
            legend_beside(axes)
        return embedded(figure)


def _causes(axes: Axes, causes_db: dict[str, dict[str, float]]) -> None:
    causes = [cause for cause in CAUSES if any(cause in errors for errors in causes_db.values())]
    floor_db = max(max(errors.values()) for errors in causes_db.values()) - 80
    shades = ("#7f7f7f", "#b2182b", "#2166ac", "#e69f00", "#009e73", "#6a3d9a", "#cfcfcf")
    for index, cause in enumerate(causes):
        levels_db = np.array([errors.get(cause, floor_db) for errors in causes_db.values()])
        places = np.arange(len(levels_db)) + (index - (len(causes) - 1) / 2) * 0.8 / len(causes)
        colour = shades[list(CAUSES).index(cause)]
        heights = np.maximum(levels_db - floor_db, 0)
        drawn = axes.bar(places, heights, 0.8 / len(causes), bottom=floor_db, color=colour, label=CAUSES[cause])
        axes.bar_label(drawn, [f"{level:.0f}" for level in levels_db], fontsize=8)
    labels = [_short(label) for label in causes_db]
    axes.set_xticks(range(len(labels)), labels, rotation=0 if len("".join(labels)) < 50 else 60)
    axes.set(title="What causes it: each fault alone", ylabel="Complex error (dB)", ylim=(floor_db, floor_db + 100))
    axes.grid(visible=False, axis="x")
    axes.legend(ncols=3, loc="upper center", fontsize=8)


def _envelope(axes: Axes, pair: Pair, channel: int) -> None:
    response, tops = pair.response, []
    step = -(-response.length // _COLUMNS)
    for signal, label, colour in ((response, "measured", COLOURS[0]), (pair.truth, "truth", TRUTH)):
        if signal:
            first = round((response.start_s - signal.start_s) * signal.rate)
            samples = excerpt(signal.samples[channel], first, first + response.length // step * step)
            tops.append(magnitude_db(np.abs(samples).reshape(-1, step).max(axis=-1)))
            axes.plot(response.times_s[step // 2 :: step][: len(tops[-1])], tops[-1], color=colour, lw=0.8, label=label)
    top = max(float(levels.max()) for levels in tops)
    bottom = max(float(np.percentile(tops[0], 10)) - 25, top - _RANGE_DB)
    zero = "the arrival in the reference" if pair.referenced else "the start of the stimulus"
    axes.set(title="Impulse response", xlabel=f"Time from {zero} (s)", ylabel="Envelope (dB)")
    axes.set_ylim(bottom, top + 6)
    if pair.truth:
        legend_above(axes)


def _magnitude(axes: Axes, pair: Pair, channel: int, frequencies_hz: Real, radii: Real) -> None:
    measured, exact = (pair.smoothed_db(spectrum[channel], frequencies_hz, 24) for spectrum in pair.spectra[1:])
    axes.plot(frequencies_hz, measured, color=COLOURS[0], lw=2.2 if pair.truth else 1.1, label="measured")
    if pair.truth:
        axes.plot(frequencies_hz, exact, color=TRUTH, lw=0.7, label="truth")
        legend_above(axes)
    low, high = (magnitude_db((10 ** (measured / 20) + reach).clip(0)) for reach in (-radii, radii))
    shade(axes, frequencies_hz, low, high, COLOURS[0])
    top = max(measured.max(), exact.max())
    axes.set(title="Magnitude, 1/24 octave", ylabel="Gain (dB)", ylim=(max(measured.min(), top - 80) - 3, top + 3))


def _phase(axes: Axes, pair: Pair, channel: int, frequencies_hz: Real, radii: Real) -> None:
    for signal, colour, size in ((pair.response, COLOURS[0], 3.5 if pair.truth else 2), (pair.truth, TRUTH, 1.2)):
        if signal:
            own = Signal(signal.samples[channel], signal.rate, signal.start_s)
            spectrum = frequency_response(own, frequencies_hz, delay_s=pair.delay_s or 0)[0]
            axes.plot(frequencies_hz, np.angle(spectrum, deg=True), "o", color=colour, ms=size, mew=0)
            if signal is pair.response:
                degrees, shares = np.angle(spectrum, deg=True), radii / np.abs(spectrum).clip(1e-300)
                reach = np.where(shares >= 1, 360, np.degrees(np.arcsin(shares.clip(0, 1))))
                axes.vlines(frequencies_hz, degrees - reach, degrees + reach, color=colour, alpha=0.28, lw=1, zorder=1)
    axes.set(title="Phase, with the delay removed", ylabel="Degrees", ylim=(-190, 190), yticks=range(-180, 181, 90))


def _interval(axes: Axes, pair: Pair, channel: int, frequencies_hz: Real, intervals: Table) -> None:
    """The radius by itself, since it is often narrower than a line. The truth's errors should lie under it."""
    hz = intervals["frequency_hz"]
    gains_db = pair.smoothed_db(pair.spectra[1][channel], frequencies_hz, 6)
    radii_db = intervals["radius_db"] - np.interp(hz, frequencies_hz, gains_db)
    shade(axes, hz, radii_db * np.nan, radii_db, COLOURS[0], INTERVAL)
    known = radii_db[np.isfinite(radii_db) & (hz >= frequencies_hz[0])]
    bottom, top = (known.min() - 20, known.max() + 10) if len(known) else (-120, 0)
    if pair.truth:
        errors = frequency_response(pair.response, frequencies_hz) - frequency_response(pair.truth, frequencies_hz)
        errors_db = magnitude_db(errors[channel]) - gains_db
        axes.plot(frequencies_hz, errors_db, "o", color=TRUTH, ms=1.8, mew=0, label="true error")
        top = max(top, errors_db.max() + 5)
    axes.set(title="How wrong it may be", ylabel="dB re the response", ylim=(bottom, top))
    legend_above(axes)
    explain_gaps(axes, intervals)


def _waveform(axes: Axes, pair: Pair, channel: int) -> None:
    assert pair.band_hz is not None
    samples, rate = pair.response.samples[channel], pair.response.rate
    peak, reach = int(np.abs(samples).argmax()), round(max(0.01, 20 / pair.band_hz[1]) * rate)
    near = slice(max(peak - reach // 5, 0), peak + reach)
    axes.plot((pair.response.times_s[near] - (pair.delay_s or 0)) * 1e3, samples[near], color=COLOURS[0], lw=0.8)
    axes.set(title="Around the peak", xlabel="Time after the delay (ms)", ylabel="Amplitude")


def _short(label: str) -> str:
    return label if len(label) <= 40 else f"{label[:18]}…{label[-20:]}"
