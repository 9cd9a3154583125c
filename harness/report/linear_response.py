"""Plots of linear responses: one channel in time and frequency, several magnitudes together, and a difference.

The truth is the exact response of a virtual rig, which is a simulated device. Where there is one, it is drawn with the
measured response, and so is the error between them.

The 95 % confidence region of a complex response is a circle in the complex plane, centred on the measured value at each
frequency. Its radius is stored with the result, and is drawn here as an interval of magnitude, as one of phase, and by
itself. Figure heights are in inches.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...analysis import Estimate
from ...analysis.complex_error import common_spectra
from ...analysis.dsp.bands import smoothed_power
from ...core import Curve, Signal
from ...core.arrays import Band, Complex, Real, excerpt, magnitude_db, power_db
from ...core.fourier import frequency_response, log_frequencies
from ..results.tables import TEXT_COLUMN, Table
from . import canvas
from .canvas import COLOURS, TRUTH_COLOUR

_ENVELOPE_POINTS = 900  # the most blocks of an envelope, which keeps a long response quick to draw
_AXIS_MARGIN = 1.2  # the ratio by which a frequency axis passes the valid band, to show its edges
_MAX_LEGEND_CURVES = 12  # more are told apart by their shade alone


@dataclass(frozen=True)
class PlottedResponse:
    """A measured impulse response, with its truth if there is one.

    Attributes
    ----------
    estimate : Estimate
        The measured impulse response, with its valid band and the delay that is removed from its phase.
    truth : Signal or None
        A virtual rig's true impulse response, on the same time axis.
    """

    estimate: Estimate
    truth: Signal | None

    @cached_property
    def spectra(self) -> tuple[Real, Complex, Complex]:
        """The FFT's frequencies in Hz, the measured spectrum, and the true one or else the measured one again."""
        return common_spectra(self.estimate.response, self.truth or self.estimate.response)

    def smoothed_db(self, spectrum: Complex, frequencies_hz: Real, per_octave: int) -> Real:
        """Return the level of one channel's spectrum, as the mean power over 1/`per_octave` octave at each frequency.

        Bins beyond the first and the last frequency are left out: they may be invalid, and would make the ends droop.
        """
        bins_hz, _, _ = self.spectra
        first = min(int(np.searchsorted(bins_hz, frequencies_hz[0])), len(bins_hz) - 2)
        in_band = slice(first, max(int(np.searchsorted(bins_hz, frequencies_hz[-1], "right")), first + 2))
        return power_db(smoothed_power(bins_hz[in_band], np.abs(spectrum[in_band]) ** 2, frequencies_hz, per_octave))

    def gain_db(self, channel: int, frequencies_hz: Real, per_octave: int) -> Real:
        """Return the smoothed magnitude of the measured response. `channel` counts from 0."""
        _, measured, _ = self.spectra
        return self.smoothed_db(measured[channel], frequencies_hz, per_octave)

    def error_db(self, channel: int, frequencies_hz: Real) -> Real:
        """Return the complex error 10 log10(mean |H - H0|^2 / mean |H0|^2) over sixth octaves, with H0 the truth."""
        _, measured, true = self.spectra
        difference_db = self.smoothed_db(measured[channel] - true[channel], frequencies_hz, 6)
        return difference_db - self.smoothed_db(true[channel], frequencies_hz, 6)


@canvas.embedded
def response_figure(plotted: PlottedResponse, channel: int, intervals: Table, corrupted_hz: Sequence[Band]) -> Figure:
    """Plot one channel: the envelope, magnitude and phase, the error or else the waveform, and the confidence radius.

    `channel` counts from 0. `intervals` holds its rows of response-intervals.csv, or is empty. What lies outside the
    valid band, or in a band of `corrupted_hz`, is greyed out. With no valid band only the envelope is drawn.
    """
    if (valid_hz := plotted.estimate.band_hz) is None:
        figure, (envelope,) = canvas.subplots(3)
        _plot_envelope(envelope, plotted, channel)
        return figure
    figure = canvas.new_figure(7.8 if intervals else 5.8)
    grid = figure.add_gridspec(3, 2, height_ratios=(3, 3, 2)) if intervals else figure.add_gridspec(2, 2)
    envelope, magnitude, error_or_waveform, phase = (figure.add_subplot(grid[cell]) for cell in np.ndindex(2, 2))
    frequency_panels = [magnitude, phase]
    low_hz, high_hz = canvas.plotted_band(valid_hz)
    hz = log_frequencies(low_hz, high_hz, 48)
    radii = np.full(len(hz), np.nan)
    if intervals:
        radii = 10 ** (np.interp(hz, intervals["frequency_hz"], intervals["radius_db"]) / 20)
        frequency_panels.append(figure.add_subplot(grid[2, :]))
        _plot_confidence_radius(frequency_panels[-1], plotted, channel, hz, intervals)
    _plot_envelope(envelope, plotted, channel)
    _plot_magnitude(magnitude, plotted, channel, hz, radii)
    _plot_phase(phase, plotted, channel, hz, radii)
    if plotted.truth:
        error_or_waveform.plot(hz, plotted.error_db(channel, hz), color=COLOURS[1])
        error_or_waveform.set(title="Complex error, 1/6 octave", ylabel="dB re the truth")
        frequency_panels.append(error_or_waveform)
    else:
        _plot_waveform(error_or_waveform, plotted, channel, high_hz)
    axis_hz = (low_hz / _AXIS_MARGIN, min(high_hz * _AXIS_MARGIN, plotted.estimate.response.rate / 2))
    for axes in frequency_panels:
        canvas.set_frequency_axis(axes, axis_hz)
        canvas.grey_out(axes, [(axis_hz[0], valid_hz[0]), (high_hz, axis_hz[1]), *corrupted_hz])
    return figure


def _plot_envelope(axes: Axes, plotted: PlottedResponse, channel: int) -> None:
    """Plot the impulse response in dB, as the peak of each block of samples.

    The axis reaches 25 dB below the blocks' 10th percentile, to show the noise floor, but at most 140 dB below the
    peak.
    """
    response = plotted.estimate.response
    block = math.ceil(response.length / _ENVELOPE_POINTS)
    blocks = response.length // block
    envelopes_db = []
    for signal, label, colour in ((response, "measured", COLOURS[0]), (plotted.truth, "truth", TRUTH_COLOUR)):
        if signal:
            first = round((response.start_s - signal.start_s) * signal.rate)
            samples = excerpt(signal.samples[channel], first, first + blocks * block)
            envelopes_db.append(magnitude_db(np.abs(samples).reshape(blocks, block).max(axis=-1)))
            axes.plot(response.times_s[block // 2 :: block][:blocks], envelopes_db[-1], c=colour, lw=0.8, label=label)
    top_db = float(np.max(envelopes_db))
    origin = "the arrival in the reference" if plotted.estimate.referenced else "the start of the stimulus"
    axes.set(title="Impulse response envelope", xlabel=f"Time from {origin} (s)", ylabel="Level (dB)")
    axes.set_ylim(max(float(np.percentile(envelopes_db[0], 10)) - 25, top_db - 140), top_db + 6)
    if plotted.truth:
        canvas.legend_above(axes)


def _plot_magnitude(axes: Axes, plotted: PlottedResponse, channel: int, hz: Real, radii: Real) -> None:
    """Plot the magnitude |H| over the truth's. A confidence circle of radius r spans |H| - r to |H| + r."""
    measured_db, true_db = (plotted.smoothed_db(spectrum[channel], hz, 24) for spectrum in plotted.spectra[1:])
    axes.plot(hz, measured_db, color=COLOURS[0], lw=2.2 if plotted.truth else 1.1, label="measured")
    if plotted.truth:
        axes.plot(hz, true_db, color=TRUTH_COLOUR, lw=0.7, label="truth")
        canvas.legend_above(axes)
    gains = 10 ** (measured_db / 20)
    canvas.shade_interval(axes, hz, magnitude_db((gains - radii).clip(0)), magnitude_db(gains + radii), COLOURS[0])
    top_db = max(measured_db.max(), true_db.max())
    limits_db = (max(measured_db.min(), top_db - 80) - 3, top_db + 3)
    axes.set(title="Magnitude, 1/24 octave", ylabel="Gain (dB)", ylim=limits_db)


def _plot_phase(axes: Axes, plotted: PlottedResponse, channel: int, hz: Real, radii: Real) -> None:
    """Plot the wrapped phase with the delay removed, over the truth's.

    A confidence circle of radius r spans ±arcsin(r / |H|). One that contains the origin allows any phase.
    """
    measured = _channel_spectrum(plotted.estimate.response, channel, hz, plotted.estimate.delay_s or 0)
    relative_radii = radii / np.abs(measured).clip(1e-300)
    margins_deg = np.where(relative_radii >= 1, 360, np.degrees(np.arcsin(relative_radii.clip(0, 1))))
    canvas.plot_phases(axes, hz, np.angle(measured, deg=True), margins_deg, COLOURS[0], 3.5 if plotted.truth else 2)
    if plotted.truth:
        true = _channel_spectrum(plotted.truth, channel, hz, plotted.estimate.delay_s or 0)
        axes.plot(hz, np.angle(true, deg=True), "o", color=TRUTH_COLOUR, ms=1.2, mew=0)
    canvas.set_phase_axis(axes, "Phase, with the delay removed")


def _plot_confidence_radius(axes: Axes, plotted: PlottedResponse, channel: int, hz: Real, intervals: Table) -> None:
    """Plot the confidence radius in dB re the smoothed response.

    It gets a panel of its own, since the interval in the magnitude's panel is often too narrow to see. The unsmoothed
    errors |H - H0| against the truth are drawn too. Where noise is the only error, 95 % of them lie below the radius.
    """
    table_hz = intervals["frequency_hz"]
    gains_db = plotted.gain_db(channel, hz, 6)
    radii_db = intervals["radius_db"] - np.interp(table_hz, hz, gains_db)
    canvas.shade_interval(axes, table_hz, radii_db * np.nan, radii_db, COLOURS[0], "95 % confidence radius")
    visible_db = radii_db[np.isfinite(radii_db) & (table_hz >= hz[0])]
    bottom_db = visible_db.min() - 20 if len(visible_db) else -120
    top_db = visible_db.max() + 10 if len(visible_db) else 0
    if plotted.truth:
        errors = _channel_spectrum(plotted.estimate.response, channel, hz) - _channel_spectrum(
            plotted.truth, channel, hz
        )
        errors_db = magnitude_db(errors) - gains_db
        axes.plot(hz, errors_db, "o", color=TRUTH_COLOUR, ms=1.8, mew=0, label="true error")
        top_db = max(top_db, errors_db.max() + 5)
    axes.set(title="Uncertainty due to noise", ylabel="dB re the response", ylim=(bottom_db, top_db))
    canvas.legend_above(axes)
    _hatch_missing_intervals(axes, table_hz, intervals[TEXT_COLUMN])


def _hatch_missing_intervals(axes: Axes, hz: Real, reasons: np.ndarray) -> None:
    """Hatch each run of frequencies that has no interval, by its reason. The reasons are listed below the figure."""
    hatches = {}
    for reason, pattern in zip(sorted(set(reasons) - {""}), ("////", "\\\\\\\\", "xx", ".."), strict=False):
        for first, stop in np.flatnonzero(np.diff(reasons == reason, prepend=False, append=False)).reshape(-1, 2):
            span = axes.axvspan(hz[first], hz[stop - 1], fill=False, hatch=pattern, color="#bbbbbb", lw=0)
            hatches[f"No interval: {reason}"] = span
    if hatches:
        axes.figure.legend(list(hatches.values()), list(hatches), loc="outside lower left", frameon=False)


def _plot_waveform(axes: Axes, plotted: PlottedResponse, channel: int, top_hz: float) -> None:
    """Plot the impulse response round its peak: 10 ms after it, or 20 cycles of the highest frequency if longer."""
    samples = plotted.estimate.response.samples[channel]
    peak = int(np.abs(samples).argmax())
    after_samples = round(max(0.01, 20 / top_hz) * plotted.estimate.response.rate)
    window = slice(max(peak - after_samples // 5, 0), peak + after_samples)
    times_s = plotted.estimate.response.times_s[window] - (plotted.estimate.delay_s or 0)
    axes.plot(times_s * 1e3, samples[window], color=COLOURS[0], lw=0.8)
    axes.set(title="Impulse response near its peak", xlabel="Time, with the delay removed (ms)", ylabel="Amplitude")


def _channel_spectrum(response: Signal, channel: int, hz: Real, delay_s: float = 0) -> Complex:
    """Return the unsmoothed frequency response of one channel, counted from 0, with `delay_s` removed."""
    single = Signal(response.samples[channel], response.rate, response.start_s)
    return frequency_response(single, hz, delay_s=delay_s).ravel()


def channels_figure(plotted: PlottedResponse, labels: dict[int, str]) -> str | None:
    """Plot the magnitudes of the channels that `labels` names by their numbers, from 1, if there are several."""
    if len(labels) < 2 or plotted.estimate.band_hz is None:
        return None
    hz = log_frequencies(*canvas.plotted_band(plotted.estimate.band_hz), 24)
    curves = {label: Curve(hz, plotted.gain_db(number - 1, hz, 6)) for number, label in labels.items()}
    return levels_figure("Magnitude of every channel, 1/6 octave", "Gain (dB)", curves)


@canvas.embedded
def levels_figure(title: str, y_label: str, curves: Mapping[str, Curve], max_range_db: float = 80) -> Figure:
    """Plot curves over each other, labelled by their keys. The first is thicker, to show where another covers it."""
    figure, (axes,) = canvas.subplots(3.4)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(curves))) if len(curves) > len(COLOURS) else COLOURS
    for (label, curve), colour in zip(curves.items(), colours, strict=False):
        axes.plot(curve.frequencies_hz, curve.levels_db, color=colour, lw=0.9 if axes.lines else 1.6, label=label)
    if len(curves) <= _MAX_LEGEND_CURVES:
        canvas.legend_beside(axes)
    else:
        title += ", from dark to light"
    canvas.set_level_axis(axes, title, y_label, range_db=(2, max_range_db))
    canvas.set_frequency_axis(axes, canvas.plotted_band((curve.frequencies_hz[0], curve.frequencies_hz[-1])))
    return figure


@canvas.embedded
def difference_figure(first: Curve, second: Curve, difference: Curve) -> Figure:
    """Plot two curves, and the second minus the first in level and, if both have one, in phase.

    The axis of the difference is scaled to the 99th percentile of its absolute value, so that one deep notch does not
    flatten the rest.
    """
    hz = difference.frequencies_hz
    rows = 2 if difference.phases_deg is None else 3
    figure, panels = canvas.subplots(2.9 * rows, rows)
    panels[0].plot(hz, first.levels_db, color=COLOURS[0], lw=0.9, label="A")
    panels[0].plot(hz, second.levels_db, color=COLOURS[1], lw=0.9, label="B")
    canvas.set_level_axis(panels[0], "Magnitude", "Level (dB)", range_db=(1, 80))
    canvas.legend_above(panels[0])
    panels[1].plot(hz, difference.levels_db, color=COLOURS[2], lw=0.9)
    limit_db = max(1.3 * float(np.percentile(np.abs(difference.levels_db), 99)), 0.01)
    panels[1].set(title="B minus A, magnitude", ylabel="Difference (dB)", ylim=(-limit_db, limit_db))
    if difference.phases_deg is not None:
        panels[2].plot(hz, difference.phases_deg, "o", color=COLOURS[2], ms=2, mew=0)
        canvas.set_phase_axis(panels[2], "B minus A, phase")
    for axes in panels:
        canvas.set_frequency_axis(axes, canvas.plotted_band((hz[0], hz[-1])))
    return figure
