"""One measurement, from its analysis to its result folder."""

from collections.abc import Sequence
from typing import Any

from ..analysis import Estimate, HammersteinModel
from ..analysis.estimate import Band
from ..analysis.metrics import Group
from ..analysis.reference import with_reference_channel
from ..core import Capture, InputError
from . import tabulation
from .curve_files import fine_frequencies, write_curves
from .folder import IR, RAW_CAPTURE, RAW_STIMULUS, ResultFolder
from .interval_tables import harmonics_intervals, room_intervals, write_response_intervals
from .origins import with_inputs_named
from .plan import Analysis, Plan
from .results import Gate, KernelLimits, Measurement, Origin, ScoredAgainst, StimulusFacts
from .scores import scores_of, scoring_band
from .stimulus_file import describe, parameters_path, write_parameters
from .summary import band_text
from .table import Table, tabulate, write_csv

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
    folder: ResultFolder, capture: Capture, plan: Plan, *, source: str, report: bool, notes: Sequence[str] = ()
) -> Measurement:
    """A whole result, from a capture that the user still has. A failure leaves nothing behind."""
    with folder.discarded_on_error():
        keep_raw(folder, capture, plan)
        return folder.finish(store(folder, Analysis(plan, capture), source=source, notes=notes), report=report)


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
