"""Every figure of a stored measurement, from the files in its folder."""

from contextlib import suppress
from functools import cached_property
from pathlib import Path

from ...core import Curve, InputError, Signal, read_audio, read_curve
from ..measurement.save import curve_name
from ..results.folder import RAW_CAPTURE, load_response, stored_estimate
from ..results.schema import Measurement, Result
from ..results.tables import Table, Views, of_channel, read_csv, recording_table
from . import distortion, loudspeaker, plots
from .room import room_figure

_VIEWS = ("group-delay", "etc", "csd", "spectrogram")


class Tables:
    """The tables that a result lists, each read once."""

    def __init__(self, folder: Path, result: Result) -> None:
        self._folder, self._files, self._tables = folder, result.files, dict[str, Table]()

    def table(self, stem: str, channel: int) -> Table:
        """One channel's rows, or no columns if the result has no such table."""
        if stem not in self._tables:
            self._tables[stem] = read_csv(self._folder / f"{stem}.csv") if f"{stem}.csv" in self._files else {}
        return of_channel(self._tables[stem], channel)

    def room_figure(self, channel: int) -> str | None:
        """If it has room parameters."""
        return room_figure(*(self.table(stem, channel) for stem in ("room", "decay", "room-truth", "room-intervals")))


class Gallery(Tables):
    """A measurement's figures."""

    def __init__(self, folder: Path, result: Measurement, label: str = "measured") -> None:
        super().__init__(folder, result)
        self.result, self._estimate = result, stored_estimate(folder, result)
        truth = load_response(folder, result.scores.truth) if result.scores else None
        self.pair = plots.Pair(
            label, self._estimate.response, truth, result.delay_s, result.band_hz, referenced=result.referenced
        )

    @cached_property
    def channels(self) -> dict[int, str]:
        """Those that answered, or else the first, each with where it came from."""
        origins, labels = self.result.origins, {}
        varied = [key for key in ("position", "output", "input") if len({getattr(each, key) for each in origins}) > 1]
        for number, origin in enumerate(origins, 1):
            if number not in self.result.silent_channels:
                labels[number] = ", ".join(f"{key} {getattr(origin, key)}" for key in varied)
        return labels or {1: ""}

    def figures(self, channel: int, *, all_views: bool) -> dict[str, str]:
        """One channel's, by what they show. Without `all_views`, only the views that were exported."""
        result, index = self.result, channel - 1
        figures: dict[str, str | None] = {
            "The response in time and in frequency": plots.response_figure(
                self.pair, index, self.table("response-intervals", channel), result.spoiled_hz
            )
        }
        if result.gate and (curves := self._curves(channel, "response", "gated", "spliced")).get("gated"):
            gated = load_response(self._folder, result.responses["gated"])
            figures["The gated response"] = loudspeaker.gate_figure(self.pair, index, gated, result.gate, curves)
        if curves := self._curves(channel, "sensitivity", "level"):
            stated = [curve.header[1].lstrip("* ").partition(" for ") for curve in curves.values()]
            labelled = {f"for {drive}": curve for (_, _, drive), curve in zip(stated, curves.values(), strict=True)}
            figures["The calibrated level"] = loudspeaker.levels_figure("Calibrated", stated[0][0], labelled)
        if curves := self._curves(channel, "mls"):
            both = {"by the sweep": self._curves(channel, "response")["response"], "by the MLS": curves["mls"]}
            figures["The response by both signals"] = loudspeaker.levels_figure("Magnitude", "Gain (dB)", both)
        if harmonics := self.table("harmonics", channel):
            others = (self.table(f"harmonics-{stem}", channel) for stem in ("floor", "truth", "intervals"))
            figures["The harmonics"] = distortion.harmonics_figure(harmonics, *others, spoiled_hz=result.spoiled_hz)
        figures["The method's other curves"] = distortion.curves_figure(self.table("curves", channel))
        if result.kernels:
            kernels = [load_response(self._folder, each) for name, each in result.responses.items() if "kernel" in name]
            figures["The Hammerstein kernels"] = distortion.kernels_figure(kernels, index, result.kernels.band_hz)
        figures["The room's parameters"] = self.room_figure(channel)
        figures["The response against time and frequency"] = loudspeaker.views_figure(self._views(channel, all_views))
        return {title: figure for title, figure in figures.items() if figure}

    def _curves(self, channel: int, *stems: str) -> dict[str, Curve]:
        names = {stem: curve_name(stem, channel) for stem in stems}
        return {stem: read_curve(self._folder / name) for stem, name in names.items() if name in self._files}

    def _views(self, channel: int, everything: bool) -> dict[str, Table]:
        if not everything or self.result.band_hz is None:
            return {name: self.table(name, channel) for name in _VIEWS}
        gate_s = self.result.gate.gate_s if self.result.gate else None
        views = Views(self._estimate, self.result.analysis.get("decay_s"), gate_s)
        tables = {name: views.table(name, range(channel, channel + 1)) for name in _VIEWS}
        with suppress(InputError):  # the capture is large, and may have been deleted
            recording = read_audio(self._folder / RAW_CAPTURE)
            inputs = len({origin.input for origin in self.result.origins})
            own = Signal(recording.samples[(channel - 1) % inputs], recording.rate)
            tables["recording"] = recording_table(own, self.result.band_hz)
        return tables
