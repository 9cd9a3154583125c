"""The figures of a stored measurement, drawn from the files in its folder.

This module decides which figures a measurement has, and loads their data. The drawing is in the other modules of the
report. An analysis whose entry in `measurement.exports` names a plot needs no code here.

The truth is the exact response of a virtual rig, which is a simulated device.
"""

import pkgutil
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path

from ...core import Curve, InputError, Signal, read_curve
from ..measurement.exports import EXPORTS, Export
from ..measurement.files import frd_name
from ..measurement.recording_file import load_recording
from ..measurement.views import VIEWS, recording_spectrogram_table, view_table
from ..results.folder import load_estimate, load_response
from ..results.schema import Measurement, Result
from ..results.tables import Table, channel_rows, read_csv
from . import canvas, distortion, linear_response, loudspeaker


class Tables:
    """The CSV tables that a stored result lists, each read once, and the figures that need nothing else."""

    def __init__(self, folder: Path, result: Result) -> None:
        self._folder = folder
        self._files = result.files
        self._read_csv = cache(read_csv)

    def table(self, stem: str, channel: int | None) -> Table:
        """Return one channel's rows of STEM.csv, or all for None. A missing file gives no columns."""
        name = f"{stem}.csv"
        table = self._read_csv(self._folder / name) if name in self._files else {}
        return table if channel is None else channel_rows(table, channel)

    def export_figure(self, export: Export, channel: int | None) -> str | None:
        """Draw one channel, or all, with the plot that an analysis's entry names, if the result has its main table."""
        assert export.plot is not None
        tables = [self.table(output.name, channel) for output in export.stored_outputs]
        plot = pkgutil.resolve_name(f"{__package__}.{export.plot.function}")
        try:
            return canvas.embedded(plot)(*tables) if tables[0] else None
        except KeyError as error:
            names = " or ".join(f"{output.name}.csv" for output in export.stored_outputs)
            raise InputError(f"{self._folder}: {names} lacks the column {error}. Analyse the capture again") from error


class Gallery(Tables):
    """The figures of one stored measurement.

    Parameters
    ----------
    folder : Path
        The result folder.
    result : Measurement
        The contents of its result.json.

    Attributes
    ----------
    plotted : PlottedResponse
        The measured impulse response with the true one, if there is one.
    """

    def __init__(self, folder: Path, result: Measurement) -> None:
        super().__init__(folder, result)
        self.result = result
        truth = load_response(folder, result.scores.truth) if result.scores else None
        self.plotted = linear_response.PlottedResponse(load_estimate(folder, result), truth)

    @cached_property
    def channels(self) -> dict[int, str]:
        """The channels that are not silent, or else the first, labelled by position, output and input if those vary."""
        origins = self.result.origins
        varied = [key for key in ("position", "output", "input") if len({getattr(each, key) for each in origins}) > 1]
        labels = (", ".join(f"{key} {getattr(origin, key)}" for key in varied) for origin in origins)
        return {n: label for n, label in enumerate(labels, 1) if n not in self.result.silent_channels} or {1: ""}

    def overall_figures(self) -> dict[str, str]:
        """Draw the figures that belong to no one channel, and return the embedded images by their alternative text."""
        plots = [(export, export.plot) for export in EXPORTS if export.plot and export.plot.all_channels]
        figures = {plot.title: self.export_figure(export, None) for export, plot in plots}
        if summed := self._read_curves(1, "summed").get("summed"):
            curves = {"cone and port": summed}
            if "near_field" not in self.result.analysis and (cone := self._read_curves(1, "response")):
                curves["cone"] = cone["response"]
            figures["Cone and port"] = linear_response.levels_figure("Near field", "Gain (dB)", curves)
        return {title: figure for title, figure in figures.items() if figure}

    def figures(self, channel: int, *, all_views: bool) -> dict[str, str]:
        """Draw the figures of one channel, counted from 1, and return the embedded images by their alternative text.

        With `all_views`, every time-frequency view is computed from the response. Otherwise only the exported ones are
        drawn.
        """
        result = self.result
        index = channel - 1
        intervals = self.table("response-intervals", channel)
        response_figure = linear_response.response_figure(self.plotted, index, intervals, result.spoiled_hz)
        figures: dict[str, str | None] = {"Impulse and frequency response": response_figure}
        curves = self._read_curves(channel, "response", "gated", "spliced") if result.gate else {}
        if result.gate and "gated" in curves:
            gated = load_response(self._folder, result.responses["gated"])
            figures["Gated response"] = loudspeaker.gate_figure(
                self.plotted.estimate, index, gated, result.gate, curves
            )
        if curves := self._read_curves(channel, "sensitivity", "level"):
            figures["Calibrated level"] = _calibrated_figure(list(curves.values()))
        if curves := self._read_curves(channel, "mls"):
            both = {"sweep": self._read_curves(channel, "response")["response"], "MLS": curves["mls"]}
            figures["Sweep and MLS response"] = linear_response.levels_figure("Magnitude", "Gain (dB)", both)
        if harmonics := self.table("harmonics", channel):
            others = (self.table(f"harmonics-{stem}", channel) for stem in ("floor", "truth", "intervals"))
            figures["Harmonic distortion"] = distortion.harmonics_figure(
                harmonics, *others, corrupted_hz=result.spoiled_hz
            )
        if result.kernels:
            stored = (response for name, response in result.responses.items() if name.startswith("kernel-"))
            kernels = [load_response(self._folder, response) for response in stored]
            figures["Hammerstein kernels"] = distortion.kernels_figure(kernels, index, result.kernels.band_hz)
        for export in EXPORTS:
            if export.plot and not export.plot.all_channels:
                figures[export.plot.title] = self.export_figure(export, channel)
        figures["Time-frequency views"] = loudspeaker.views_figure(self._views(channel, all_views))
        return {title: figure for title, figure in figures.items() if figure}

    def _read_curves(self, channel: int, *stems: str) -> dict[str, Curve]:
        """Read those of one channel's FRD files that the result has, by stem."""
        names = {stem: frd_name(stem, channel) for stem in stems}
        return {stem: read_curve(self._folder / name) for stem, name in names.items() if name in self._files}

    def _views(self, channel: int, compute_all: bool) -> dict[str, Table]:
        """Return the stored views' tables or, with `compute_all`, those of all views and of the recording."""
        result = self.result
        if not compute_all or result.band_hz is None:
            return {name: self.table(name, channel) for name in VIEWS}
        gate_s = result.gate.gate_s if result.gate else None
        decay_s = result.analysis.get("decay_s")
        tables = {name: view_table(name, self.plotted.estimate, decay_s, gate_s, [channel]) for name in VIEWS}
        with suppress(InputError):  # the capture is large, and may have been deleted
            recording = load_recording(self._folder, result)
            input_count = len({origin.input for origin in result.origins})
            mono = Signal(recording.samples[(channel - 1) % input_count], recording.rate, recording.start_s)
            tables["recording"] = recording_spectrogram_table(mono, result.band_hz)
        return tables


def _calibrated_figure(curves: list[Curve]) -> str | None:
    """Draw calibrated curves. The second comment in each file states its unit and drive: "dB SPL for 1 V at ..."."""
    labelled = {}
    for curve in curves:
        unit, _, drive = curve.header[1].lstrip("* ").partition(" for ")
        labelled[f"for {drive}"] = curve
    return linear_response.levels_figure("Calibrated level", unit, labelled)
