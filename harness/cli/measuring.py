"""The commands that give one measurement: `measure` plays and records, and `analyze` starts from a recording.

Both turn their options into a plan, store the raw capture, analyse it into a result folder, and print the result. They
differ in what a failed analysis leaves behind. `measure` keeps its capture, which may be hard to take again. `analyze`
leaves nothing, since the user still has the recording.

A plan holds the method, the channels and the options of the analysis. Its turns are the outputs and turntable positions
that play one after another. A virtual rig is a simulated device, and its truth is its exact response.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from . import options
from .model_options import build_method, build_model, option_name
from .output import write_report

if TYPE_CHECKING:
    from ...core import Signal
    from ..results.stimulus_file import StimulusFile


def measure(
    method: options.MethodName,
    spec: options.DeviceSpec,
    out: options.OutFolder,
    truth: options.Truth = None,
    seed: options.Seed = 0,
    band: options.ScoringBand = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    as_json: options.AsJson = False,
    *,
    stimulus_keys: options.StimulusKeys,
    output_keys: options.OutputKeys,
    device_keys: options.DeviceKeys,
    take_keys: options.TakeKeys,
    analysis_keys: options.AnalysisKeys,
) -> None:
    """Measure a device with one method. On a virtual rig, or with --truth, the result is scored against the truth."""
    from ...analysis import Turns
    from ...analysis.scoring import check_band
    from ...core.errors import errors_in
    from ...sim.rig import rig_to_table
    from ..measurement.devices import DeviceOptions, known_rig, load_device, open_device
    from ..measurement.files import open_result_folder
    from ..measurement.pipeline import Analysis, Plan
    from ..measurement.processing import Processing, Processor
    from ..measurement.recording import Takes, record
    from ..measurement.save import store_measurement
    from .notes import append_notes, undetected_fault_notes
    from .terminal import print_result, print_status

    chosen_method = build_method(method, stimulus_keys, seed)
    target = load_device(spec, truth=truth)
    rig = known_rig(target)
    device_options = build_model(DeviceOptions, device_keys)
    takes = build_model(Takes, take_keys)
    if band:
        check_band(band, chosen_method.rate)
    processor = Processor(build_model(Processing, analysis_keys), chosen_method.rate)
    plan = Plan(chosen_method, build_model(Turns, output_keys), device_options, processor)
    folder = open_result_folder(out, overwrite=overwrite)
    stimulus = chosen_method.stimulus()
    with open_device(target, rate=chosen_method.rate, seed=seed, options=device_options) as device:
        capture, retakes, notes = record(device, plan, stimulus, folder, takes, print_status)
    with errors_in(f"the capture is kept in {folder.location}, but its analysis failed"):
        facts: dict[str, Any] = {"source": spec, "rig": rig and rig_to_table(rig), "seed": seed, "retakes": retakes}
        analysis = Analysis(plan, capture, device)
        result = store_measurement(folder, analysis, band_hz=band, notes=notes, **facts)
        result = append_notes(result, undetected_fault_notes(rig, analysis) if rig and rig is target else [])
    print_result(folder.finish(result, write_report=None if no_report else write_report), out, as_json=as_json)


def analyze(
    recording: Annotated[Path, Argument(metavar="REC.wav", help="The recording.")],
    out: options.OutFolder,
    stimulus: Annotated[Path | None, Option(metavar="FILE.wav", help="The file that was played.")] = None,
    method: Annotated[str | None, Option(metavar="METHOD", help="Or its method, with the stimulus options.")] = None,
    stimulus_channel: Annotated[
        int | None, Option(min=1, metavar="N", help="Which channel of the stimulus file to use, if they differ.")
    ] = None,
    resample: Annotated[bool, Option("--resample", help="Bring the recording to the stimulus's rate.")] = False,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    as_json: options.AsJson = False,
    *,
    stimulus_keys: options.StimulusKeys,
    output_keys: options.OutputKeys,
    input_keys: options.InputKeys,
    analysis_keys: options.AnalysisKeys,
) -> None:
    """Find the response in a recording that was made elsewhere."""
    from ...core import InputError, read_audio
    from ..measurement.devices import Inputs
    from ..measurement.files import open_result_folder, store_raw_files
    from ..measurement.pipeline import Analysis, Plan
    from ..measurement.processing import Processing, Processor
    from ..measurement.save import store_measurement
    from ..results.stimulus_file import read_stimulus
    from .notes import acausal_notes, append_notes
    from .terminal import print_result

    if (stimulus is None) == (method is None):
        raise InputError("give either --stimulus FILE.wav, or --method with the stimulus options")
    if stimulus and (keys := [*stimulus_keys, *output_keys]):
        raise InputError(f"{option_name(keys[0])} goes with --method. With --stimulus the file decides")
    folder = open_result_folder(out, overwrite=overwrite)
    recorded = read_audio(recording)
    if stimulus:
        played = read_stimulus(stimulus, stimulus_channel)
    else:
        played = _regenerate_stimulus(method or "", {"rate": recorded.rate, **stimulus_keys}, output_keys, seed)
    recorded, top_hz = _match_rate(recorded, played.signal.rate, played.notes, resample=resample)
    processor = Processor(build_model(Processing, analysis_keys), played.signal.rate)
    plan = Plan(played.method, played.turns, build_model(Inputs, input_keys), processor, top_hz=top_hz)
    capture = plan.inputs.select(recorded, played.signal)
    with folder.discarded_on_error():
        store_raw_files(folder, capture, plan)
        result = store_measurement(folder, Analysis(plan, capture), source=str(recording), notes=played.notes)
        result = append_notes(result, acausal_notes(result))
        result = folder.finish(result, write_report=None if no_report else write_report)
    print_result(result, out, as_json=as_json)


def _regenerate_stimulus(name: str, keys: dict[str, Any], output_keys: dict[str, Any], seed: int) -> "StimulusFile":
    """Generate what was played from a method's name and options, with a note if its level had to be assumed."""
    from ...analysis import Turns
    from ..results.stimulus_file import StimulusFile

    method = build_method(name, keys, seed)
    turns = build_model(Turns, output_keys)
    note = f"--level was not given, so the gain assumes that the stimulus peaked at {method.level_db:g} dBFS."
    return StimulusFile(turns.spread(method.stimulus()), method, turns, [] if "level_db" in keys else [note])


def _match_rate(recorded: "Signal", rate: int, notes: list[str], *, resample: bool) -> tuple["Signal", float | None]:
    """Return the recording at the stimulus's sample rate and, if it was resampled, its highest valid frequency in Hz.

    Resampling adds a line to `notes`. If the rates differ and `resample` is false, InputError is raised.
    """
    from ...core import InputError
    from ...core.audio import RESAMPLER_PASSBAND, convert_rate

    if recorded.rate == rate:
        return recorded, None
    if not resample:
        rates = f"the recording is at {recorded.rate} Hz and the stimulus is at {rate} Hz"
        raise InputError(f"the sample rates differ: {rates}. Use one rate for both, or add --resample")
    top_hz = RESAMPLER_PASSBAND * min(recorded.rate, rate)
    notes.append(f"The recording was resampled from {recorded.rate} to {rate} Hz, and holds up to {top_hz:.0f} Hz.")
    return convert_rate(recorded, rate, keep_ringing=False), top_hz
