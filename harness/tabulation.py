"""Each analysis as the table that is stored and plotted."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from ..analysis import (
    Estimate,
    Harmonics,
    RoomParameters,
    energy_time_curve,
    gate,
    group_delay_s,
    spectral_decay,
    spectrogram,
)
from ..analysis.assemble import arrival_in
from ..analysis.bands import octave_grid
from ..analysis.estimate import Band
from ..analysis.loudspeaker.waterfall import TimeFrequency
from ..analysis.tables import level_db, masked
from ..core import InputError, Signal
from ..core.arrays import excerpt
from .table import TEXT_COLUMN, Table, joined, tabulate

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
