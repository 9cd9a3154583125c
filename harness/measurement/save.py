"""The result of `room`.

One measurement, from its analysis to its result folder.

The FRD files of a measurement.

The analysis counts a response's channels, and a user counts sockets.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...analysis import Estimate, HammersteinModel, room_parameters, smoothed_response
from ...analysis.deconvolution.reference import with_reference_channel
from ...analysis.diagnosis.faults import curve_band
from ...analysis.room.onset import STEADY, SWEPT
from ...analysis.scoring import Group
from ...core import Capture, Finding, InputError, Signal, read_response
from ...core.arrays import Band, Real
from ...core.curves import write_frd
from ...core.fourier import frequency_response, log_frequencies
from ..results import tables as tabulation
from ..results.folder import IR, RAW_CAPTURE, RAW_STIMULUS, ResultFolder
from ..results.formatting import band_text
from ..results.schema import Gate, KernelLimits, Measurement, Origin, Room, ScoredAgainst, StimulusFacts, read_result
from ..results.stimulus_file import describe, parameters_path, write_parameters
from ..results.tables import (
    TEXT_COLUMN,
    Table,
    decay_table,
    harmonics_intervals,
    room_intervals,
    room_table,
    tabulate,
    write_csv,
    write_response_intervals,
)
from .pipeline import Analysis, Plan, scores_of, scoring_band
from .processing import Processed, RoomBands


def with_inputs_named(result: Measurement, reference: int | None) -> Measurement:
    """Its messages say "channel 1 (input 2)" wherever a channel is not simply the input of its number."""
    origins, places = result.origins, {}
    varying = [key for key in ("output", "position") if len({getattr(origin, key) for origin in origins}) > 1]
    for number, origin in enumerate(origins, 1):
        if varying or origin.input != number:
            places[number] = ", ".join(f"{key} {getattr(origin, key)}" for key in ("input", *varying))
    if reference:  # it is analysed as one more channel
        places[len(origins) + 1] = f"input {reference}, the reference"

    def named(text: str) -> str:
        return re.sub(r"\bchannel (\d+)", lambda m: f"{m[0]} ({at})" if (at := places.get(int(m[1]))) else m[0], text)

    found = {
        key: tuple(replace(finding, message=named(finding.message)) for finding in getattr(result, key))
        for key in ("findings", "repairs")
    }
    return result.model_copy(update={**found, "notes": tuple(map(named, result.notes))})


_PER_OCTAVE = 96


def curve_name(stem: str, channel: int) -> str:
    """response.frd, response-2.frd, ..."""
    return f"{stem}.frd" if channel == 1 else f"{stem}-{channel}.frd"


def write_curves(folder: ResultFolder, measured: Processed, rms_db: float) -> None:
    """Each response that there is, where it is valid. `rms_db` is the drive."""
    for stem, curve in measured.curves(rms_db).items():
        if band_hz := curve_band(measured.estimate, curve.band_hz):
            _write(folder, measured, stem, *curve._replace(band_hz=band_hz))
        else:
            measured.notes.append(f"There is no {stem}.frd: a dropout spoiled all of its band.")


def _write(
    folder: ResultFolder,
    measured: Processed,
    stem: str,
    response: Signal,
    band_hz: Band,
    comments: Sequence[str],
    factor: float | None,
) -> None:
    estimate, smoothing = measured.estimate, measured.processor.options.smoothing
    delay_s = estimate.delay_s or 0.0
    if smoothing:
        frequencies_hz = log_frequencies(*band_hz, _PER_OCTAVE * math.ceil(smoothing / 24))
        spectra = smoothed_response(response, frequencies_hz, smoothing, delay_s=delay_s, band_hz=band_hz)
    else:
        frequencies_hz = log_frequencies(*band_hz, _PER_OCTAVE) if stem == "gated" else fine_frequencies(*band_hz)
        spectra = frequency_response(response, frequencies_hz, delay_s=delay_s)
    scale = "true gain" if factor is None else "calibrated"
    for channel, spectrum in enumerate(spectra * (factor or 1), 1):
        if channel not in estimate.silent_channels:
            lines = [
                f"sweeprig frequency response, channel {channel}, {scale}, "
                + (f"smoothed over 1/{smoothing:g} octave" if smoothing else "not smoothed"),
                *comments,
                f"delay_s = {delay_s:.9f} is removed from the phase",
                *(
                    [f"Mostly noise: {measured.noisy[channel]}"]
                    if stem == "response" and channel in measured.noisy
                    else []
                ),
                *(f"Spoiled by a fault: {low:.0f} to {high:.0f} Hz" for low, high in estimate.spoiled_hz),
                *(f"Finding {finding.code}: {finding.message}" for finding in estimate.findings),
            ]
            write_frd(folder.file(curve_name(stem, channel)), frequencies_hz, spectrum, lines)


def fine_frequencies(low: float, high: float) -> Real:
    """Steps of 1/96 octave, and of 1 Hz from where that is finer. Sparser rows would misrepresent a room."""
    knee = min(max(math.ceil(_PER_OCTAVE / math.log(2)), math.ceil(low)), high)
    below = log_frequencies(low, knee, _PER_OCTAVE)[:-1] if knee > low * 1.001 else np.empty(0)
    return np.concatenate([below, np.arange(knee, high + 1e-9)])


_FROM_ESTIMATE = ("delay_s", "onset_s", "drift_ppm", "band_hz", "silent_channels", "referenced")
_NAMED = 4  # channels
_DIAGNOSIS = ("findings", "repairs", "spoiled_hz", "variance_db")


def keep_capture(folder: ResultFolder, capture: Capture, name: str = RAW_CAPTURE) -> None:
    """Store a recording, with its reference as the last channel."""
    folder.store_raw(name, (with_reference_channel(capture) if capture.reference else capture).recording)


def keep_raw(folder: ResultFolder, capture: Capture, plan: Plan) -> None:
    """Store all that is needed to analyse the capture again."""
    keep_capture(folder, capture)
    folder.store_raw(RAW_STIMULUS, capture.played)
    if plan.method:
        write_parameters(folder.file(parameters_path(folder.path / RAW_STIMULUS).name), plan.method, plan.turns)


def store_capture(
    folder: ResultFolder, capture: Capture, plan: Plan, *, source: str, notes: Sequence[str] = ()
) -> Measurement:
    """A whole result, from a capture that the user still has. A failure leaves nothing behind."""
    with folder.discarded_on_error():
        keep_raw(folder, capture, plan)
        return folder.finish(store(folder, Analysis(plan, capture), source=source, notes=notes), write_report=None)


def store(
    folder: ResultFolder,
    analysis: Analysis,
    *,
    band_hz: Band | None = None,
    tail_s: Band | None = None,
    stimulus: StimulusFacts | None = None,
    notes: Sequence[str] = (),
    **facts: Any,
) -> Measurement:
    """Write the files of an analysis, and score it if there is a truth."""
    plan, measured, played = analysis.plan, analysis.measured, analysis.capture.played
    estimate, gated, options = measured.estimate, measured.gated, plan.processor.options
    stimulus = stimulus or StimulusFacts.of(played)
    folder.store_response(IR, estimate.response)
    write_curves(folder, measured, analysis.drive_db(stimulus))
    if estimate.band_hz:
        write_response_intervals(folder.file("response-intervals.csv"), estimate, fine_frequencies(*estimate.band_hz))
    for name, table in _tables(analysis).items():
        if table:
            write_csv(folder.file(f"{name}.csv"), table)
        elif name in (options.export or ()):
            measured.notes.append(f"There is no {name}.csv: the response is too short for it, or valid nowhere.")
    model = _model(analysis) if "kernels" in (options.export or ()) else None
    others = {"gated": gated and gated.response, "spliced": measured.spliced, "mls": estimate.mls_response}
    others |= {f"kernel-{n}": kernel for n, kernel in enumerate(model.kernels if model else (), 1)}
    scores = None
    if analysis.truth:
        band_hz = band_hz or scoring_band(estimate.band_hz, played.rate)
        wanted: dict[Group, object] = {
            "harmonics": estimate.harmonics,
            "room": "room" in (options.export or ()),
            "gated": gated,
        }
        scores = ScoredAgainst(
            truth=folder.store_response("truth.wav", analysis.truth.estimate.response),
            meaning=analysis.truth_meaning,
            band_hz=band_hz,
            **vars(scores_of(analysis, [group for group, there in wanted.items() if there], band_hz, tail_s)),
        )
    origins = tuple(
        Origin(output=output, input=number, position=position)
        for position in range(1, plan.turns.positions + 1)
        for output in plan.turns.outputs
        for number in analysis.inputs
    )
    result = Measurement(
        method=describe(plan.method) if plan.method else None,
        rate=played.rate,
        channels=estimate.response.channels,
        ir_start_s=estimate.response.start_s,
        **{key: getattr(estimate, key) for key in _FROM_ESTIMATE + _DIAGNOSIS},
        origins=origins,
        stimulus=stimulus,
        analysis=options.model_dump(mode="json", exclude_defaults=True),
        gate=Gate(gate_s=gated.gate_s, lowest_hz=gated.lowest_hz, splice_hz=measured.splice_hz) if gated else None,
        kernels=KernelLimits(band_hz=model.band_hz, level_db=model.level_db) if model else None,
        responses={name: folder.store_response(f"{name}.wav", signal) for name, signal in others.items() if signal},
        scores=scores,
        notes=(
            *notes,
            *measured.notes,
            *_curve_notes(analysis),
            *_band_notes(estimate, band_hz if scores else None),
            *_drift_notes(estimate),
        ),
        **facts,
    )
    return with_inputs_named(result, analysis.reference)


def _tables(analysis: Analysis) -> dict[str, Table]:
    measured, options = analysis.measured, analysis.plan.processor.options
    estimate, tables = measured.estimate, {}
    if estimate.harmonics:
        tables["harmonics-intervals"] = harmonics_intervals(estimate)
        tables["harmonics"] = tabulation.harmonics_table(estimate.harmonics, estimate.delay_s or 0)
        tables["harmonics-floor"] = tabulation.floor_table(estimate.harmonics)
        if analysis.true_harmonics:
            tables["harmonics-truth"] = tabulation.harmonics_table(analysis.true_harmonics, estimate.delay_s or 0)
    if estimate.curves:
        tables["curves"] = tabulate({"frequency_hz": estimate.curves.frequencies_hz}, estimate.curves.columns)
    for name in (name for name in options.export or () if name != "kernels"):
        if estimate.band_hz is None:
            tables[name] = {}
        elif name == "room":
            room = measured.room(options.bands)
            tables |= {"room": tabulation.room_table(room), "decay": tabulation.decay_table(room)}
            tables["room-intervals"] = room_intervals(room)
            if analysis.truth:
                tables["room-truth"] = tabulation.room_table(analysis.truth.room(options.bands))
        else:
            gate_s = measured.gated.gate_s if measured.gated else None
            tables[name] = tabulation.Views(estimate, options.decay_s, gate_s).table(name)
    return tables


def _model(analysis: Analysis) -> HammersteinModel | None:
    try:
        return analysis.hammerstein()
    except InputError as error:
        analysis.measured.notes.append(f"There are no kernels: {error}.")
        return None


def _curve_notes(analysis: Analysis) -> list[str]:
    estimate, noisy = analysis.measured.estimate, analysis.measured.noisy
    notes = [f"The response of channel {n} is mostly noise from {where}." for n, where in list(noisy.items())[:_NAMED]]
    notes += [f"So is a part of {len(noisy) - _NAMED} more. See their FRD files."] * (len(noisy) > _NAMED)
    if analysis.plan.method is None and estimate.band_hz and not estimate.harmonics and not estimate.notes:
        notes.append("There are no harmonics: they need a rising exponential sweep, with a gap between any repeats.")
    return notes


def _drift_notes(estimate: Estimate) -> list[str]:
    shift_s = abs((estimate.drift_ppm or 0) * 1e-6 * (estimate.delay_s or 0))
    if shift_s * estimate.response.rate < 0.01 or all(repair.code != "clock_drift" for repair in estimate.repairs):
        return []
    return [
        f"The delay is uncertain by {shift_s * 1e6:.2g} µs, since no capture tells on whose clock the latency ran. "
        "That counts in a complex error, and not in an aligned one."
    ]


def _band_notes(estimate: Estimate, scored_hz: Band | None) -> list[str]:
    valid_hz = estimate.band_hz
    if valid_hz is None:
        heard = len(estimate.silent_channels) < estimate.response.channels
        return ["The response is valid in no band, so no curve was written. Use a longer, wider stimulus."] * heard
    if scored_hz and (scored_hz[0] < valid_hz[0] or scored_hz[1] > valid_hz[1]):
        return [f"The scores include frequencies outside the valid band, {band_text(valid_hz)}."]
    if scored_hz and any(low < scored_hz[1] and high > scored_hz[0] for low, high in estimate.spoiled_hz):
        return ["The scores include frequencies that a fault has spoiled."]
    return []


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
