"""The result of `room`."""

from contextlib import suppress
from pathlib import Path

from ..analysis import room_parameters
from ..analysis.estimate import Band
from ..analysis.room.recording import STEADY, SWEPT
from ..core import Finding, InputError, read_response
from .folder import IR, ResultFolder
from .interval_tables import room_intervals
from .processing import RoomBands
from .results import Measurement, Room, read_result
from .table import TEXT_COLUMN, write_csv
from .tabulation import decay_table, room_table


def store_room(folder: ResultFolder, path: Path, bands: RoomBands, band_hz: Band | None) -> Room:
    """Write room.csv and the decay curves. A measurement's ir.wav brings its valid and spoiled bands, and findings."""
    response, findings = read_response(path), []
    spoiled_hz: tuple[Band, ...] = ()
    measured = False
    with suppress(InputError):
        if path.name == IR and isinstance(origin := read_result(path.parent), Measurement):
            band_hz, findings = band_hz or origin.band_hz, [f for f in origin.findings if f.code != "no_signal"]
            spoiled_hz, measured = origin.spoiled_hz, True
    room = room_parameters(response, bands=bands, band_hz=band_hz, spoiled_hz=spoiled_hz)
    for (_, channel, _), reason in room.reasons.items():
        if reason in (SWEPT, STEADY) and not measured:
            raise InputError(
                f"{path}{f', channel {channel + 1}' * (response.channels > 1)}: {reason}. Find the response first, "
                f"with `sweeprig analyze {path} --stimulus FILE.wav --export room --out DIR`"
            )
    table = room_table(room)
    write_csv(folder.file("room.csv"), table)
    write_csv(folder.file("room-intervals.csv"), room_intervals(room))
    if decays := decay_table(room):
        write_csv(folder.file("decay.csv"), decays)
    silent = (number for number, onset_s in enumerate(room.onsets_s, 1) if onset_s is None)
    return Room(
        source=str(path),
        rate=response.rate,
        channels=response.channels,
        onsets_s=room.onsets_s,
        bands_hz=room.bands_hz,
        values={name: values.tolist() for name, values in room.values.items()},
        intervals={name: [end.tolist() for end in ends] for name, ends in room.intervals.items()},
        reasons=table[TEXT_COLUMN].reshape(response.channels, -1).tolist(),
        findings=(*findings, *(Finding("no_signal", f"channel {number} is silent") for number in silent)),
    )
