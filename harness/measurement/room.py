"""The result of `sweeprig room`: the parameters of ISO 3382-1 for an impulse response in a file.

The tables are those that `--export room` adds to a measurement. Here the response may come from any program.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...analysis import RoomParameters, room_parameters
from ...analysis.room import RawRecording, RisingLevel, find_overload
from ...core import Finding, InputError, Signal, read_response
from ...core.arrays import Band, power_db
from ...core.memory import SAMPLE_BYTES
from ..results.folder import IR, ResultFolder, load_repeats, read_measurement
from ..results.schema import Measurement, Room
from ..results.tables import TEXT_COLUMN, decay_table, room_interval_table, room_table, write_csv
from .exports import RoomBands
from .recording_file import check_file_memory

_FRAME_BYTES = 32  # of memory at least, beside the samples, for the one channel that is being filtered
_CLIPPED_FALL_DB = 8.0  # of the decay curve. Clipping that ends sooner moves T20 of measured rooms by under 5 %
_MIDDLE_HZ = (400, 5000)  # the bands in which that is judged: a clap holds little below and above


def store_room(folder: ResultFolder, path: Path, bands: RoomBands, band_hz: Band | None) -> Room:
    """Compute the room parameters of an impulse response, and write them with their intervals and decay curves.

    Parameters
    ----------
    folder : ResultFolder
        Where the tables go.
    path : Path
        The impulse response. A measurement's ir.wav brings its valid band, corrupted bands, repeats and findings.
    bands : {"octave", "third"}
        The width of the bands.
    band_hz : (float, float) or None
        Where the response is valid, if the user knows that.

    Returns
    -------
    Room
        The contents of result.json, for `ResultFolder.finish` to write.

    Raises
    ------
    InputError
        If the file cannot be read, or is the recording of a stimulus that has not been deconvolved.
    """
    with suppress(InputError):  # a text or SOFA file has no such header, and the reader explains any other error
        check_file_memory(path, "finding the room parameters", _FRAME_BYTES, SAMPLE_BYTES)
    response = read_response(path)
    source = _source_measurement(path)
    band_hz = band_hz or (source.band_hz if source else None)
    spoiled_hz = source.spoiled_hz if source else ()
    repeats = load_repeats(path.parent, source) if source else []
    room = room_parameters(response, bands=bands, band_hz=band_hz, spoiled_hz=spoiled_hz, repeats=repeats)
    for (_, channel, _), reason in room.reasons.items():
        if isinstance(reason, RawRecording) and source is None:
            place = f"{path}, channel {channel + 1}" if response.channels > 1 else path
            raise InputError(
                f"{place}: {reason}. Find the response first, "
                f"with `sweeprig analyze {path} --stimulus FILE.wav --export room --out DIR`"
            )
    tables = {"room": room_table(room), "room-intervals": room_interval_table(room), "decay": decay_table(room)}
    for name, table in tables.items():
        if table:
            write_csv(folder.file(f"{name}.csv"), table)
    inherited = [finding for finding in source.findings if finding.code != "no_signal"] if source else []
    silent = (channel for channel, onset_s in enumerate(room.onsets_s, 1) if onset_s is None)
    findings = [
        *inherited,
        *(Finding("no_signal", f"channel {channel} is silent") for channel in silent),
        *(() if source else _clipping_findings(response, room)),
        *_rise_findings(room),
    ]
    return Room(
        source=str(path),
        rate=response.rate,
        channels=response.channels,
        onsets_s=room.onsets_s,
        bands_hz=room.bands_hz,
        values={name: values.tolist() for name, values in room.values.items()},
        intervals={name: [end.tolist() for end in ends] for name, ends in room.intervals.items()},
        intervals_cover="noise and repeats" if repeats else "noise alone",
        reasons=tables["room"][TEXT_COLUMN].reshape(response.channels, -1).tolist(),
        findings=tuple(findings),
    )


def _clipping_findings(response: Signal, room: RoomParameters) -> Iterator[Finding]:
    """Report each channel that decays and is clipped, with the parameters that are wrong for it.

    Clipping takes energy from the start. The decay curve is an integral from the end, so after the clipping it is right
    but for its level, and so is a slope that is fitted there.
    """
    for channel, (samples, onset_s) in enumerate(zip(response.samples, room.onsets_s, strict=True)):
        curves = {room.bands_hz[band]: curve for (row, band), curve in room.decays.items() if row == channel}
        if not curves or onset_s is None or (overload := find_overload(samples)) is None:
            continue
        duration_s = max(response.start_s + overload.stop / response.rate - onset_s, 0)
        middle = [curve for hz, curve in curves.items() if _MIDDLE_HZ[0] <= hz <= _MIDDLE_HZ[1]] or curves.values()
        fall_db = -min(np.interp(duration_s, curve.times_s, curve.levels_db) for curve in middle)
        yield Finding(
            "clipping",
            f"channel {channel + 1} is clipped at {power_db(overload.level**2):.1f} dBFS, for about "
            f"{max(1000 * duration_s, 1):.0f} ms. Early sound is lost, so C50, C80 and D50 read too low, and EDT and "
            f"Ts too long. T20 and T30 {'still hold' if fall_db < _CLIPPED_FALL_DB else 'may read too long as well'}. "
            "Lower the recorder's gain, or move away from the source",
        )


def _rise_findings(room: RoomParameters) -> Iterator[Finding]:
    """Report each channel in which a later sound has cost a value."""
    for channel in range(len(room.onsets_s)):
        rises = {
            room.bands_hz[band]: reason
            for (_, row, band), reason in room.reasons.items()
            if row == channel and isinstance(reason, RisingLevel)
        }
        if not rises:
            continue
        time_s = float(np.median([rise.time_s for rise in rises.values()]))
        bands = f"band of {min(rises):g}" if len(rises) == 1 else f"bands from {min(rises):g} to {max(rises):g}"
        rise = f"the decay of channel {channel + 1} rises again {time_s:.2f} s after its onset"
        loss = f"What that would change is left out, in the {bands} Hz"
        if any(each.is_second_response for each in rises.values()):
            yield Finding("multiple_responses", f"{rise}, with a second response. {loss}. Let each die away first")
        else:
            advice = "Measure again in quiet: only an echo comes back at the same time"
            yield Finding("impulsive_noise", f"{rise}, as with a knock or a strong late echo. {loss}. {advice}")


def _source_measurement(path: Path) -> Measurement | None:
    """Return the measurement whose ir.wav this file is, or None for any other file."""
    with suppress(InputError):
        return read_measurement(path.parent) if path.name == IR else None
    return None
