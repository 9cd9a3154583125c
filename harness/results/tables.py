"""The 95 % intervals as tables. Each has rows of the file whose values it bounds.

Each analysis as the table that is stored and plotted.

Tables of results, and their CSV files. An absent value is NaN here, and an empty cell there.
"""

import csv
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ...analysis import (
    Estimate,
    Harmonics,
    RoomParameters,
    energy_time_curve,
    gate,
    group_delay_s,
    harmonics_interval,
    spectral_decay,
    spectrogram,
)
from ...analysis.deconvolution.windowing import arrival_in
from ...analysis.dsp.bands import octave_grid
from ...analysis.estimate import Masked, level_db, masked
from ...analysis.intervals.response import bounds, explained_interval
from ...analysis.loudspeaker.time_frequency import TimeFrequency
from ...core import InputError, Signal
from ...core.arrays import Band, Real, excerpt
from ...core.files import reading, writing
from ...core.fourier import frequency_response

Table = dict[str, np.ndarray]  # columns of equal length, of which `channel` is the first

TEXT_COLUMN = "reasons"
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet evaluates a cell that starts with one of these


def tabulate(axes: Mapping[str, ArrayLike], columns: Mapping[str, Masked], first_channel: int = 1) -> Table:
    """A row for each channel and each point of the axes, from columns of the shape (channels, *axes)."""
    channels = first_channel + np.arange(len(next(iter(columns.values()))))
    grids = np.meshgrid(channels, *map(np.asarray, axes.values()), indexing="ij")
    table = {name: grid.ravel() for name, grid in zip(("channel", *axes), grids, strict=True)}
    return table | {name: np.ma.filled(values, np.nan).ravel() for name, values in columns.items()}


def joined(tables: Iterable[Table]) -> Table:
    """The rows of them all."""
    parts = list(tables)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def of_channel(table: Table, channel: int) -> Table:
    """The rows of one channel, counted from 1."""
    return {name: values[table["channel"] == channel] for name, values in table.items()}


def write_rows(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a CSV file row by row, so that memory does not grow with its length.

    The file is in UTF-8 with LF line ends, and appears whole or not at all.

    Parameters
    ----------
    path : Path
        The file to write.
    header : iterable of str
        The names of the columns.
    rows : iterable of iterables
        The cells. A float is written with 8 significant digits. None and NaN give an empty cell. Text that a
        spreadsheet would evaluate as a formula gets an apostrophe in front.

    Raises
    ------
    WriteError
        If the file cannot be written.
    """
    with writing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_csv_cell, row) for row in chain([header], rows))


def _csv_cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.8g}"  # adding zero turns -0 into 0
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_PREFIXES):
        return f"'{value}"
    return value


def write_csv(path: Path, table: Table) -> None:
    """Write a table as a CSV file, in the format of `write_rows`."""
    write_rows(path, table, zip(*(column.tolist() for column in table.values()), strict=True))


def read_csv(path: Path) -> Table:
    """Read what `write_csv` wrote."""
    with reading(path), path.open(encoding="utf-8-sig", newline="") as file:
        try:
            header, *rows = csv.reader(file)
            columns = dict(zip(header, zip(*rows, strict=True), strict=True))
            return {
                name: np.array(cells) if name == TEXT_COLUMN else _numbers(cells) for name, cells in columns.items()
            }
        except (ValueError, csv.Error) as error:
            raise InputError(f"not the table that sweeprig wrote ({error})") from error


def _numbers(cells: Iterable[str]) -> Real:
    return np.array([float(cell or "nan") for cell in cells])


_DECAY_CYCLES = 200  # of the highest frequency: 10 ms for a full-range response


def harmonics_table(harmonics: Harmonics, delay_s: float) -> Table:
    """h1 is the gain, and the others are relative to it. The delay is removed from the phases."""
    orders, absent = np.arange(1, harmonics.values.shape[1] + 1), np.ma.getmaskarray(harmonics.values)
    turned = harmonics.values.filled(0) * np.exp(2j * np.pi * np.outer(orders, harmonics.frequencies_hz) * delay_s)
    columns = _relative(harmonics, np.abs(turned), absent)
    columns["thd_db"] = level_db(harmonics.thd.filled(0) ** 2)
    columns |= {f"h{n}_deg": masked(np.angle(turned[:, n - 1], deg=True), absent[:, n - 1]) for n in orders}
    return tabulate({"frequency_hz": harmonics.frequencies_hz}, columns)


def floor_table(harmonics: Harmonics) -> Table:
    """The floor beneath each order, on the same scale."""
    absent = np.ma.getmaskarray(harmonics.floor) | np.ma.getmaskarray(harmonics.values)[:, :1]
    return tabulate({"frequency_hz": harmonics.frequencies_hz}, _relative(harmonics, harmonics.floor.filled(0), absent))


def _relative(harmonics: Harmonics, sizes: np.ndarray, absent: np.ndarray) -> dict[str, np.ma.MaskedArray]:
    power = sizes**2
    power[:, 1:] /= np.abs(harmonics.values.filled(1)[:, :1]).clip(1e-100) ** 2
    return {f"h{n + 1}_db": level_db(power[:, n], absent[:, n]) for n in range(power.shape[1])}


def room_table(room: RoomParameters) -> Table:
    """The parameters by band, and in the last column why any is absent."""
    table = tabulate({"band_hz": room.bands_hz}, room.values)
    cells = np.ndindex(len(room.onsets_s), len(room.bands_hz))
    return table | {TEXT_COLUMN: np.array([_reasons(room, *cell) for cell in cells])}


def _reasons(room: RoomParameters, channel: int, band: int) -> str:
    names: dict[str, list[str]] = {}
    for name in room.values:
        if reason := room.reasons.get((name, channel, band)):
            names.setdefault(reason, []).append(name)
    return "; ".join(
        f"{'all' if len(them) == len(room.values) else ', '.join(them)}: {why}" for why, them in names.items()
    )


def decay_table(room: RoomParameters) -> Table:
    """Each band's decay curve, from the onset."""
    return joined(
        tabulate(
            {"band_hz": [room.bands_hz[band]], "time_s": curve.times_s},
            {"level_db": masked(curve.levels_db[None])},
            channel + 1,
        )
        for (channel, band), curve in room.decays.items()
    )


class Views:
    """A response against time and frequency. Times count from each channel's first arrival.

    A gate limits the group delay and, unless `decay_s` is given, the spectral decay.
    """

    def __init__(self, estimate: Estimate, decay_s: float | None, gate_s: float | None) -> None:
        assert estimate.band_hz is not None
        self._estimate, self._band_hz, self._gate_s = estimate, estimate.band_hz, gate_s
        self._decay_s = decay_s or gate_s or _DECAY_CYCLES / estimate.band_hz[1]

    def table(self, name: str, channels: range | None = None) -> Table:
        """The view "group-delay", "etc", "csd" or "spectrogram". A response that is too short for it has no rows."""
        views: dict[str, Callable[[Signal, int], Table]] = {
            "group-delay": self._group_delay,
            "etc": self._etc,
            "csd": self._csd,
            "spectrogram": self._spectrogram,
        }
        parts = []
        for channel, response in self._channels(channels or range(1, self._estimate.response.channels + 1)):
            with suppress(InputError):
                parts.append(views[name](response, channel))
        return joined(parts)

    def _channels(self, numbers: range) -> Iterator[tuple[int, Signal]]:
        response = self._estimate.response
        for number in (n for n in numbers if n not in self._estimate.silent_channels):
            onset = arrival_in(response, number - 1, self._band_hz).onset
            yield number, Signal(response.samples[number - 1], response.rate, -onset / response.rate)

    def _group_delay(self, response: Signal, channel: int) -> Table:
        low_hz, high_hz = self._band_hz
        if self._gate_s:
            response, low_hz = (
                gate(response, self._gate_s, band_hz=self._band_hz).response,
                max(low_hz, 1 / self._gate_s),
            )
        frequencies_hz = octave_grid(low_hz * 2 ** (1 / 24), high_hz / 2 ** (1 / 24), 24)
        delays_s = group_delay_s(response, frequencies_hz, per_octave=12)
        return tabulate({"frequency_hz": frequencies_hz}, {"group_delay_s": delays_s}, channel)

    def _etc(self, response: Signal, channel: int) -> Table:
        curve = energy_time_curve(response, band_hz=self._band_hz)
        kept = np.flatnonzero((curve.times_s >= -self._decay_s / 2) & (curve.times_s <= 5 * self._decay_s))
        return tabulate({"time_s": curve.times_s[kept]}, {"level_db": level_db(curve.samples[:, kept] ** 2)}, channel)

    def _csd(self, response: Signal, channel: int) -> Table:
        early_s = 8 / self._band_hz[1]  # the pulse rings before its arrival
        return _grid(spectral_decay(response, -early_s, self._decay_s, band_hz=self._band_hz), channel)

    def _spectrogram(self, response: Signal, channel: int) -> Table:
        """Up to where all but -40 dB of the energy has arrived."""
        onset, energy = round(-response.start_s * response.rate), np.cumsum(response.samples[0] ** 2)
        span = max(int(np.searchsorted(energy, 0.9999 * energy[-1])) - onset, round(5 * self._decay_s * response.rate))
        span = min(span, response.length - onset)
        part = Signal(
            excerpt(response.samples, onset - span // 8, onset + span), response.rate, -(span // 8) / response.rate
        )
        return _grid(spectrogram(part, span / 8 / response.rate, band_hz=self._band_hz), channel)


def recording_table(recording: Signal, band_hz: Band | None) -> Table:
    """The spectrogram of a one-channel recording."""
    return _grid(spectrogram(recording, min(recording.duration_s / 40, 0.2), band_hz=band_hz), 1)


def _grid(view: TimeFrequency, channel: int) -> Table:
    return tabulate(
        {"time_s": view.times_s, "frequency_hz": view.frequencies_hz}, {"level_db": view.levels_db}, channel
    )


_PER_OCTAVE = 48


def write_response_intervals(path: Path, estimate: Estimate, frequencies_hz: Real) -> None:
    """The radius as a gain, the levels between which the gain lies, and the phase's reach to either side.

    A radius changes slowly, so of the response's own `frequencies_hz` only those of a logarithmic grid get a row.
    """
    steps = np.floor(_PER_OCTAVE * np.log2(frequencies_hz / frequencies_hz[0]) + 1e-6)
    steps[-1] = np.inf
    hz = frequencies_hz[np.diff(steps, prepend=-1) > 0]
    radii, reasons = explained_interval(estimate, hz)
    low, high, degrees = bounds(np.abs(frequency_response(estimate.response, hz)), radii)
    columns = {"radius_db": level_db(radii.filled(0) ** 2), "low_db": low, "high_db": high, "reach_deg": degrees}
    write_csv(path, tabulate({"frequency_hz": hz}, columns) | {TEXT_COLUMN: reasons.ravel()})


def harmonics_intervals(estimate: Estimate) -> Table:
    """As in harmonics.csv, a harmonic's level is relative to the fundamental, and so uncertain by both."""
    assert estimate.harmonics is not None
    sizes, radii = np.abs(estimate.harmonics.values.filled(1)), harmonics_interval(estimate)
    shares, absent = radii.filled(0) / sizes, np.ma.getmaskarray(radii)
    degrees = bounds(sizes, radii)[2]
    sizes[:, 1:] /= sizes[:, :1]
    shares[:, 1:] = np.hypot(shares[:, 1:], shares[:, :1])
    low, high, _ = bounds(sizes, masked(sizes * shares, absent))
    columns = {
        f"h{n + 1}_{name}": values[:, n]
        for n in range(sizes.shape[1])
        for name, values in (("low_db", low), ("high_db", high), ("reach_deg", degrees))
    }
    return tabulate({"frequency_hz": estimate.harmonics.frequencies_hz}, columns)


def end_name(name: str, side: str) -> str:
    """The column for one end of a parameter's interval. The unit stays last: edt_low_s, but d50_low."""
    return re.sub(r"(_s|_db)?$", rf"_{side}\1", name, count=1)


def room_intervals(room: RoomParameters) -> Table:
    """edt_low_s, edt_high_s and so on."""
    columns = {
        end_name(name, side): end
        for name, ends in room.intervals.items()
        for side, end in zip(("low", "high"), ends, strict=True)
    }
    return tabulate({"band_hz": room.bands_hz}, columns)
