"""The commands that give one measurement: `measure` plays and records, and `analyze` starts from a recording.

`measure` calls `harness.measure`. `analyze` reads its files, stores the raw capture, and analyses it into a result
folder. If that fails it leaves nothing behind, since the user still has the recording.

A plan holds the method, the channels and the options of the analysis. Its turns are the outputs and turntable positions
that play one after another. A virtual rig is a simulated device, and its truth is its exact response.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..api.options import option_name
from . import options
from .model_options import build_method, build_model, check_options

if TYPE_CHECKING:
    from ..measurement.recording_file import RecordingFile
    from ..results.stimulus_file import StimulusFile

_Limits = Annotated[
    Path | None, Option(metavar="LIMITS.toml", help="Judge the unit, and exit with 1 unless it passes.")
]


def measure(
    method: options.MethodName,
    spec: options.DeviceSpec,
    out: options.OutFolder,
    truth: options.Truth = None,
    seed: options.Seed = 0,
    band: options.ScoringBand = None,
    limits: _Limits = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    as_json: options.AsJson = False,
    *,
    stimulus_keys: options.StimulusKeys,
    output_keys: options.OutputKeys,
    device_keys: options.DeviceKeys,
    take_keys: options.TakeKeys,
    analysis_keys: options.AnalysisKeys,
) -> int:
    """Measure a device with one method. On a virtual rig, or with --truth, the result is scored against the truth."""
    from ...analysis import Turns
    from ..api import measuring
    from ..api.result import contents
    from ..measurement.devices import DeviceOptions
    from ..measurement.processing import Processing
    from ..measurement.recording import Takes
    from .terminal import print_result

    chosen_method = build_method(method, stimulus_keys, seed)
    keys = check_options(
        (Turns, output_keys), (DeviceOptions, device_keys), (Takes, take_keys), (Processing, analysis_keys)
    )
    keys |= {"limits": limits, "out": out, "overwrite": overwrite, "report": not no_report}
    result = measuring.measure(chosen_method, spec, truth=truth, seed=seed, band_hz=band, **keys)
    print_result(contents(result), out, as_json=as_json)
    return int(limits is not None and result.status != "passed")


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
    limits: _Limits = None,
    overwrite: options.Overwrite = False,
    no_report: options.NoReport = False,
    as_json: options.AsJson = False,
    *,
    stimulus_keys: options.StimulusKeys,
    output_keys: options.OutputKeys,
    input_keys: options.InputKeys,
    analysis_keys: options.AnalysisKeys,
) -> int:
    """Find the response in a recording that was made elsewhere."""
    from ...core import InputError
    from ..api.result import write_report
    from ..limits.schema import read_limits
    from ..limits.store import with_verdict
    from ..measurement.devices import Inputs
    from ..measurement.files import open_result_folder
    from ..measurement.notes import acausal_notes, append_notes
    from ..measurement.pipeline import Analysis, Plan
    from ..measurement.processing import Processing, Processor
    from ..measurement.recording_file import RecordingFile
    from ..measurement.save import store_measurement
    from ..results.stimulus_file import read_stimulus
    from .terminal import print_result

    if (stimulus is None) == (method is None):
        raise InputError("give either --stimulus FILE.wav, or --method with the stimulus options")
    if stimulus and (keys := [*stimulus_keys, *output_keys]):
        raise InputError(f"{option_name(keys[0])} goes with --method. With --stimulus the file decides")
    loaded = read_limits(limits) if limits else None
    folder = open_result_folder(out, overwrite=overwrite)
    recorded = RecordingFile(recording)
    if stimulus:
        recorded.check_with_file(stimulus)
        played = read_stimulus(stimulus, stimulus_channel)
    else:
        played = _regenerate_stimulus(recorded, method or "", stimulus_keys, output_keys, seed)
    top_hz = _resampled_top_hz(recorded.rate, played.signal.rate, played.notes, resample=resample)
    processor = Processor(build_model(Processing, analysis_keys), played.signal.rate)
    plan = Plan(played.method, played.turns, build_model(Inputs, input_keys), processor, top_hz=top_hz)
    with folder.discarded_on_error():
        analysis = Analysis(plan, recorded.capture(played.signal, plan, folder))
        facts: dict[str, Any] = {"source": str(recording), "analysed_s": recorded.analysed_s or analysis.analysed_s}
        result = store_measurement(folder, analysis, notes=played.notes, **facts)
        result = with_verdict(append_notes(result, acausal_notes(result)), analysis, folder, loaded)
        result = folder.finish(result, write_report=None if no_report else write_report)
    print_result(result, out, as_json=as_json)
    return int(result.verdict is not None and result.verdict.status != "passed")


def _regenerate_stimulus(
    recorded: "RecordingFile", name: str, keys: dict[str, Any], output_keys: dict[str, Any], seed: int
) -> "StimulusFile":
    """Generate what was played from a method's name and options, with a note if its level had to be assumed."""
    from ...analysis import Turns
    from ..results.stimulus_file import StimulusFile

    method = build_method(name, {"rate": recorded.rate, **keys}, seed)
    turns = build_model(Turns, output_keys)
    recorded.check_with_method(method, turns)
    note = f"--level was not given, so the gain assumes that the stimulus peaked at {method.level_db:g} dBFS."
    return StimulusFile(turns.spread(method.stimulus()), method, turns, [] if "level_db" in keys else [note])


def _resampled_top_hz(recorded_rate: int, rate: int, notes: list[str], *, resample: bool) -> float | None:
    """Return the highest valid frequency in Hz, if the recording is to be brought to the stimulus's sample `rate`.

    Resampling adds a line to `notes`. If the rates differ and `resample` is false, InputError is raised.
    """
    from ...core import InputError
    from ...core.audio import RESAMPLER_PASSBAND

    if recorded_rate == rate:
        return None
    if not resample:
        rates = f"the recording is at {recorded_rate} Hz and the stimulus is at {rate} Hz"
        raise InputError(f"the sample rates differ: {rates}. Use one rate for both, or add --resample")
    top_hz = RESAMPLER_PASSBAND * min(recorded_rate, rate)
    notes.append(f"The recording was resampled from {recorded_rate} to {rate} Hz, and holds up to {top_hz:.0f} Hz.")
    return top_hz
