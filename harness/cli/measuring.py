"""The commands that give one measurement."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from .options import AsJson, Band, MethodName, NoReport, OutFolder, Overwrite, Seed
from .stimulus_options import build_method, flag

if TYPE_CHECKING:
    from ...analysis import Method
    from ...core import Signal


def measure(
    method: MethodName,
    device: Annotated[str, Option(metavar="SPEC", help="sim:RIG, with a built-in rig or a TOML file.")],
    out: OutFolder,
    seed: Seed = 0,
    band: Band = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Measure a device with one method. On a virtual rig the result is scored against the truth."""
    from ...analysis.scoring import check_band
    from ...core.errors import blame
    from ...sim import VirtualDevice
    from ...sim.rig import rig_to_table
    from ..devices import rig_of, truth_for
    from ..folder import ResultFolder
    from ..measurement import analyse, keep_raw
    from .terminal import show

    chosen, rig = build_method(method, options, seed), rig_of(device)
    if band:
        check_band(band, chosen.rate)
    folder = ResultFolder(out, overwrite=overwrite)
    with VirtualDevice(rig, rate=chosen.rate, seed=seed) as opened:
        capture = opened.play_record(chosen.stimulus())
    keep_raw(folder, capture, chosen)
    with blame(f"the capture is kept in {folder.writing_to}, but its analysis failed"):
        truth = truth_for(opened.truth(), chosen, capture.played)
        facts: dict[str, Any] = {"source": device, "rig": rig_to_table(rig), "seed": seed}
        result = analyse(folder, capture, chosen, truth=truth, band_hz=band, **facts)
    show(folder.finish(result, report=not no_report), out, as_json=as_json)


def analyze(
    recording: Annotated[Path, Argument(metavar="REC.wav", help="The recording.", show_default=False)],
    out: OutFolder,
    stimulus: Annotated[Path | None, Option(metavar="FILE.wav", help="The file that was played.")] = None,
    method: Annotated[str | None, Option(metavar="METHOD", help="Or its method, with the stimulus options.")] = None,
    stimulus_channel: Annotated[
        int | None, Option(min=1, metavar="N", help="Which channel of the stimulus file to use, if they differ.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
    **options: Any,
) -> None:
    """Find the response in a recording that was made elsewhere."""
    from ...core import Capture, InputError, read_audio
    from ..folder import ResultFolder
    from ..measurement import analyse, keep_raw
    from .terminal import show

    if (stimulus is None) == (method is None):
        raise InputError("give either --stimulus FILE.wav, or --method with the stimulus options")
    if stimulus and options:
        raise InputError(f"{flag(next(iter(options)))} goes with --method. With --stimulus the file decides")
    folder = ResultFolder(out, overwrite=overwrite)
    recorded = read_audio(recording)
    if stimulus:
        played, chosen, notes = _from_file(stimulus, stimulus_channel)
    else:
        chosen = build_method(method or "", {"rate": recorded.rate, **options}, seed)
        played = chosen.stimulus()
        assumed = f"--level was not given, so the gain assumes that the stimulus peaked at {chosen.level_db:g} dBFS."
        notes = [] if "level_db" in options else [assumed]
    capture = Capture(recorded, played)
    with folder.discarded_on_error():
        keep_raw(folder, capture, chosen)
        result = analyse(folder, capture, chosen, source=str(recording), notes=notes)
        result = folder.finish(result, report=not no_report)
    show(result, out, as_json=as_json)


def _from_file(path: Path, channel: int | None) -> tuple["Signal", "Method | None", list[str]]:
    """The stimulus in a file, its method if its parameters lie beside it, and a note if they no longer fit."""
    from ...analysis.division import one_channel
    from ...core import InputError, Signal, read_audio
    from ...core.errors import blame
    from ..stimulus_file import made_by, parameters_path, read_parameters

    signal = read_audio(path)
    with blame(path):
        if channel and channel > signal.channels:
            raise InputError(f"--stimulus-channel is {channel}, and it has {signal.channels} channel(s)")
        chosen = Signal(signal.samples[channel - 1], signal.rate) if channel else signal
        signal = Signal(one_channel(chosen, remedy="Choose one with --stimulus-channel"), signal.rate)
    method = read_parameters(path)
    if method is None or made_by(method, signal):
        return signal, method, []
    return signal, None, [f"{parameters_path(path).name} describes another signal than {path.name}, and was ignored."]
