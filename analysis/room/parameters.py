"""Every parameter in every band, or the reason why not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ...core import InputError, Signal
from ...core.arrays import Real
from ...core.errors import unknown
from ...core.limits import MIN_RATE
from ..estimate import Masked, masked
from .binaural import IACC, iacc, iacc_interval
from .decay import Decay, decay_of
from .envelope import Unsupported
from .filterbank import Filter, Splitter, filters
from .measures import LEAST_RANGE_DB, MEASURES, Band
from .onset import find_onset, from_onset, why_no_response
from .truncation import band_endings, find_ending
from .uncertainty import INTERVALS, joint_reach, stand_ins

_PER_OCTAVE = {"octave": 1, "third": 3}
_NO_ROOM = "no band has a decay time"
_POINTS = 300
_SLACK = 1.02  # nominal band edges differ from exact ones by about 1 %


@dataclass(frozen=True)
class DecayCurve:
    """Schroeder's curve, less the noise, from the onset to where the decay meets the noise. 0 dB is all the energy."""

    times_s: Real
    levels_db: Real


@dataclass(frozen=True)
class RoomParameters:
    """A room's parameters by channel and band. Channels and bands are indices, from 0."""

    bands_hz: tuple[float, ...]
    """The nominal centres."""
    values: Mapping[str, Masked]
    """edt_s, t20_s, t30_s, c50_db, c80_db, d50, ts_s and range_db, each of the shape (channels, bands).

    Exactly two channels also give iacc_early, iacc_late and iacc, the same in both rows.
    """
    reasons: Mapping[tuple[str, int, int], str]
    """Why each masked value is absent, by (name, channel, band)."""
    onsets_s: tuple[float | None, ...]
    """On the response's time axis. None for a silent channel."""
    decays: Mapping[tuple[int, int], DecayCurve]
    """By (channel, band), wherever `range_db` has a value."""
    intervals: Mapping[str, tuple[Masked, Masked]]
    """The ends of the 95 % interval of each value but `range_db`, for the noise and the sound outside `band_hz`."""


def room_parameters(
    response: Signal,
    *,
    bands: Literal["octave", "third"] = "octave",
    band_hz: tuple[float, float] | None = None,
    spoiled_hz: Sequence[tuple[float, float]] = (),
) -> RoomParameters:
    """The parameters of ISO 3382-1 from an impulse response, with its noise handled by Lundeby's method.

    `band_hz` is where the response is valid. A band that does not lie within it, or that reaches into one of
    `spoiled_hz`, is absent. An `Estimate` has both. So is all of a channel that is plainly the recording of a stimulus.
    """
    if bands not in _PER_OCTAVE:
        raise unknown("kind of band", str(bands), _PER_OCTAVE)
    if band_hz is not None and not (len(band_hz) == 2 and 0 <= band_hz[0] < band_hz[1]):
        raise InputError(f"band_hz is {band_hz}; give two frequencies from 0 Hz up, the lower first")
    if not all(np.shape(band) == (2,) and 0 <= band[0] <= band[1] for band in spoiled_hz):
        raise InputError(f"spoiled_hz is {spoiled_hz}; give a list of pairs of frequencies, each with the lower first")
    rate = response.rate
    if rate < MIN_RATE:
        raise InputError(f"the response's rate is {rate} Hz; room parameters need {MIN_RATE} Hz or more")
    bank = filters(_PER_OCTAVE[bands], rate)
    onsets = [find_onset(samples, rate) for samples in response.samples]
    wanted = [_exclusion(band, band_hz, spoiled_hz) or band for band in bank]
    rows: list[Sequence[Band | str]] = [
        [why] * len(bank) if (why := why_no_response(samples, rate)) else _bands(samples, onset, rate, bank, wanted)
        for samples, onset in zip(response.samples, onsets, strict=True)
    ]
    cells = {(c, b): band for c, row in enumerate(rows) for b, band in enumerate(row)}
    results = {name: [[_value(name, band) for band in row] for row in rows] for name in MEASURES}
    if response.channels == 2:
        first = min((onset for onset in onsets if onset is not None), default=0)
        for name in IACC:
            results[name] = 2 * [[_between(name, response, first, ears) for ears in zip(*rows, strict=True)]]
    values, reasons = {}, {}
    for name, table in results.items():
        values[name] = masked(np.zeros((len(rows), len(bank))), True)
        for c, b in cells:
            if isinstance(result := table[c][b], str):
                reasons[name, c, b] = result
            else:
                values[name][c, b] = result
    unmeasured = np.stack(
        [_unmeasured(*channel, rate, bank, band_hz) for channel in zip(response.samples, onsets, rows, strict=True)], 1
    )
    spreads = dict(zip(INTERVALS, unmeasured, strict=True))
    return RoomParameters(
        tuple(band.nominal_hz for band in bank),
        values,
        reasons,
        tuple(None if onset is None else response.start_s + onset / rate for onset in onsets),
        {cell: _thinned(band.decay) for cell, band in cells.items() if isinstance(band, Band)},
        {name: _intervals(name, values[name], rows, spreads.get(name)) for name in values if name != "range_db"},
    )


def _intervals(
    name: str, values: Masked, rows: Sequence[Sequence[Band | str]], unmeasured: Real | None
) -> tuple[Masked, Masked]:
    ends, absent = np.zeros((2, *values.shape)), np.ma.getmaskarray(values)
    for c, b in np.argwhere(~absent):
        band, value = rows[c][b], float(values.data[c, b])
        assert isinstance(band, Band)
        ears = [ear for row in rows if isinstance(ear := row[b], Band)]
        ends[:, c, b] = iacc_interval(name, value, ears) if name in IACC else INTERVALS[name](band, value)
    if unmeasured is not None:
        below, above = joint_reach(np.abs(ends - values.data), unmeasured)
        least = -np.inf if name.endswith("_db") else np.minimum(ends[0], 0)
        ends = np.clip([values.data - below, values.data + above], least, 1 if name == "d50" else np.inf)
    return masked(ends[0], absent), masked(ends[1], absent)


def _unmeasured(
    samples: Real,
    onset: int | None,
    row: Sequence[Band | str],
    rate: int,
    bank: Sequence[Filter],
    valid_hz: tuple[float, float] | None,
) -> Real:
    """The RMS by which the sound outside the valid band may move each of `INTERVALS`, in each band."""
    squares = np.zeros((len(INTERVALS), len(bank)))
    if valid_hz is None or onset is None or not any(isinstance(band, Band) for band in row):
        return squares
    wanted = [band.filter if isinstance(band, Band) else band for band in row]
    for sound in stand_ins(samples, onset, (valid_hz[0] / rate, valid_hz[1] / rate)):
        whole = samples + sound
        for b, pair in enumerate(zip(row, _bands(whole, find_onset(whole, rate), rate, bank, wanted), strict=True)):
            for n, name in enumerate(INTERVALS):
                own, moved = (_value(name, band) for band in pair)
                squares[n, b] += 0 if isinstance(own, str) or isinstance(moved, str) else (moved - own) ** 2
    return np.sqrt(squares / 2)


def _value(name: str, band: Band | str) -> float | str:
    return band if isinstance(band, str) else _attempt(partial(MEASURES[name], band))


def _exclusion(
    band: Filter, valid_hz: tuple[float, float] | None, spoiled_hz: Sequence[tuple[float, float]]
) -> str | None:
    """Why a band is not to be read."""
    low_hz, high_hz = band.low_hz * _SLACK, band.high_hz / _SLACK
    if valid_hz is not None and (low_hz < valid_hz[0] or high_hz > valid_hz[1]):
        return f"the response is valid only from {valid_hz[0]:.0f} to {valid_hz[1]:.0f} Hz"
    for first, last in spoiled_hz:
        if first < high_hz and last > low_hz:
            return f"a click or a dropout spoiled {first:.0f} to {last:.0f} Hz"
    return None


def _bands(
    samples: Real, onset: int | None, rate: int, bank: Sequence[Filter], wanted: Sequence[Filter | str]
) -> list[Band | str]:
    """Each band of a channel, or why it has no parameters."""
    if onset is None:
        return ["the channel is silent"] * len(bank)
    split = Splitter(from_onset(samples, onset, rate), rate, max(band.ringing_s for band in bank))
    endings = band_endings(split, [band for band in wanted if isinstance(band, Filter)], find_ending(split, rate))
    row: list[Band | str] = []
    for band in wanted:
        if isinstance(band, str):
            row.append(band)
            continue
        energy = split(band)
        try:
            row.append(Band(band, energy, decay_of(energy, band, endings[band])))
        except Unsupported as reason:
            row.append(str(reason))
    if any(isinstance(band, Band) and band.reverberates() for band in row):
        return row
    # What passed for a decay is a click's or an echo's. A band with too little range keeps that reason, and its curve.
    return [_NO_ROOM if isinstance(band, Band) and band.decay.range_db >= LEAST_RANGE_DB else band for band in row]


def _between(name: str, response: Signal, onset: int, ears: Sequence[Band | str]) -> float | str:
    heard = [ear for ear in ears if isinstance(ear, Band)]
    if len(heard) < 2:
        number, reason = next((n, ear) for n, ear in enumerate(ears, 1) if isinstance(ear, str))
        return reason if not heard and ears[0] == ears[1] else f"channel {number}: {reason}"
    return _attempt(partial(iacc, name, response.samples, response.rate, onset, heard))


def _attempt(measure: Callable[[], float]) -> float | str:
    try:
        return measure()
    except Unsupported as reason:
        return str(reason)


def _thinned(decay: Decay) -> DecayCurve:
    count = len(decay.remaining)
    kept = np.linspace(0, count - 1, min(count, _POINTS)).round().astype(int)
    # Where noise was subtracted the curve can dip under its own end.
    return DecayCurve(decay.times_s[kept], np.maximum(decay.levels_db[kept], -decay.range_db))
