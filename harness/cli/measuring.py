"""The commands that give one measurement."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .groups import build, build_method, flag
from .options import (
    AnalysisFlags,
    AsJson,
    Band,
    DeviceFlags,
    DeviceSpec,
    InputFlags,
    MethodName,
    NoReport,
    OutFolder,
    Overwrite,
    Seed,
    StimulusFlags,
    TakeFlags,
    TurnFlags,
)


def measure(
    method: MethodName,
    spec: DeviceSpec,
    out: OutFolder,
    seed: Seed = 0,
    band: Band = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
    *,
    stimulus: StimulusFlags,
    turns: TurnFlags,
    device: DeviceFlags,
    takes: TakeFlags,
    analysis: AnalysisFlags,
) -> None:
    """Measure a device with one method. On a virtual rig the result is scored against the truth."""
    from ...analysis import Turns
    from ...analysis.scoring import check_band
    from ...core.errors import blame
    from ...sim.rig import rig_to_table
    from ..measurement.devices import DeviceOptions, open_device, rig_of
    from ..measurement.pipeline import Analysis, Plan
    from ..measurement.processing import Processing, Processor
    from ..measurement.recording import LevelCheck, Takes, retake_note, take
    from ..measurement.save import store
    from ..results.folder import ResultFolder
    from .notes import rig_notes, with_notes
    from .terminal import show, tell, write_report

    chosen, rig, options, how = (
        build_method(method, stimulus, seed),
        rig_of(spec),
        build(DeviceOptions, device),
        build(Takes, takes),
    )
    if band:
        check_band(band, chosen.rate)
    plan = Plan(chosen, build(Turns, turns), options, Processor(build(Processing, analysis), chosen.rate))
    folder, signal, notes = ResultFolder(out, overwrite=overwrite), chosen.stimulus(), []
    played = plan.turns.spread(signal)
    with open_device(rig or spec, rate=chosen.rate, seed=seed, options=options) as opened:
        if not rig:
            opened.check(played)
            folder.reserve()
            notes = LevelCheck(opened, plan, chosen).advice(signal) if how.level_check else []
            for line in notes:
                tell(line)
        capture, retakes = take(opened, played, plan, folder, how.retakes)
    with blame(f"the capture is kept in {folder.location}, but its analysis failed"):
        facts: dict[str, Any] = {"source": spec, "rig": rig and rig_to_table(rig), "seed": seed, "retakes": retakes}
        notes += retake_note(capture, retakes)
        analysed = Analysis(plan, capture, opened)
        result = store(folder, analysed, band_hz=band, notes=notes, **facts)
        result = with_notes(result, rig_notes(rig, analysed) if rig else [])
    show(folder.finish(result, write_report=None if no_report else write_report), out, as_json=as_json)


def analyze(
    recording: Annotated[Path, Argument(metavar="REC.wav", help="The recording.", show_default=False)],
    out: OutFolder,
    stimulus: Annotated[Path | None, Option(metavar="FILE.wav", help="The file that was played.")] = None,
    method: Annotated[str | None, Option(metavar="METHOD", help="Or its method, with the stimulus options.")] = None,
    stimulus_channel: Annotated[
        int | None, Option(min=1, metavar="N", help="Which channel of the stimulus file to use, if they differ.")
    ] = None,
    resample: Annotated[bool, Option("--resample", help="Bring the recording to the stimulus's rate.")] = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
    *,
    options: StimulusFlags,
    turns: TurnFlags,
    inputs: InputFlags,
    analysis: AnalysisFlags,
) -> None:
    """Find the response in a recording that was made elsewhere."""
    from ...analysis import Turns
    from ...core import InputError, read_audio
    from ...core.audio import PASSBAND, resampled
    from ..measurement.devices import Inputs
    from ..measurement.pipeline import Analysis, Plan
    from ..measurement.processing import Processing, Processor
    from ..measurement.save import keep_raw, store
    from ..results.folder import ResultFolder
    from ..results.stimulus_file import Played, read_stimulus
    from .notes import early_notes, with_notes
    from .terminal import show, write_report

    if (stimulus is None) == (method is None):
        raise InputError("give either --stimulus FILE.wav, or --method with the stimulus options")
    if stimulus and (options or turns):
        raise InputError(f"{flag(next(iter(options | turns)))} goes with --method. With --stimulus the file decides")
    folder, recorded = ResultFolder(out, overwrite=overwrite), read_audio(recording)
    if stimulus:
        played = read_stimulus(stimulus, stimulus_channel)
    else:
        chosen, layout = build_method(method or "", {"rate": recorded.rate, **options}, seed), build(Turns, turns)
        assumed = f"--level was not given, so the gain assumes that the stimulus peaked at {chosen.level_db:g} dBFS."
        played = Played(layout.spread(chosen.stimulus()), chosen, layout, [] if "level_db" in options else [assumed])
    rate, top_hz = played.signal.rate, None
    if recorded.rate != rate and not resample:
        raise InputError(
            f"the sample rates differ: the recording is at {recorded.rate} Hz and the stimulus is at {rate} Hz. "
            "Use one rate for both, or add --resample"
        )
    if recorded.rate != rate:
        top_hz = PASSBAND * min(recorded.rate, rate)
        played.notes.append(
            f"The recording was resampled from {recorded.rate} to {rate} Hz, and holds up to {top_hz:.0f} Hz."
        )
        recorded = resampled(recorded, rate, whole=False)
    processor = Processor(build(Processing, analysis), rate)
    plan = Plan(played.method, played.turns, build(Inputs, inputs), processor, top_hz=top_hz)
    capture = plan.inputs.select(recorded, played.signal)
    with folder.discarded_on_error():
        keep_raw(folder, capture, plan)
        result = store(folder, Analysis(plan, capture), source=str(recording), notes=played.notes)
        result = folder.finish(
            with_notes(result, early_notes(result)), write_report=None if no_report else write_report
        )
    show(result, out, as_json=as_json)
