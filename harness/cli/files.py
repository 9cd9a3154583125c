"""The commands that write one WAV file."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from .groups import build, build_method
from .options import MethodName, OutFile, Overwrite, RigName, Seed, StimulusFlags, TurnFlags


def generate(
    method: MethodName,
    output: OutFile,
    encoding: Annotated[Literal["float32", "pcm24", "pcm16"], Option(help="How samples are stored.")] = "float32",
    seed: Seed = 0,
    overwrite: Overwrite = False,
    *,
    stimulus: StimulusFlags,
    turns: TurnFlags,
) -> None:
    """Write a method's stimulus, and its parameters beside it, to play from any program."""
    from ...analysis import Turns
    from ...analysis.methods.turns import check_turns
    from ...core import write_audio
    from ..report.summary import stimulus_text
    from ..results.atomic import together
    from ..results.schema import StimulusFacts
    from ..results.stimulus_file import parameters_path, write_parameters
    from .terminal import say

    chosen, layout = build_method(method, stimulus, seed), build(Turns, turns)
    check_output(output, overwrite)
    check_output(parameters_path(output), overwrite, suffix=".json")
    check_turns(layout, chosen)
    signal = layout.spread(chosen.stimulus())
    with together(output) as staged:
        write_audio(staged, signal, encoding=encoding)
        write_parameters(parameters_path(staged), chosen, layout)
    say(f"Wrote {output}: {stimulus_text(StimulusFacts.of(signal))}. Keep {parameters_path(output).name} beside it.")


def simulate(
    rig: RigName,
    source: Annotated[Path, Argument(metavar="IN.wav", help="The file to play.", show_default=False)],
    output: OutFile,
    seed: Seed = 0,
    tail: Annotated[
        float | None,
        Option(min=0, metavar="SECONDS", help="How long to record on; by default until the answer has died away."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Play an audio file through a virtual rig, and write the recording as 32-bit float."""
    from ...analysis.deconvolution.reference import with_reference_channel
    from ...core import read_audio, write_audio
    from ...sim import VirtualDevice
    from .terminal import say

    check_output(output, overwrite)
    signal = read_audio(source)
    capture = VirtualDevice(rig, rate=signal.rate, seed=seed, tail_s=tail).play_record(signal)
    recording = (with_reference_channel(capture) if capture.reference else capture).recording
    write_audio(output, recording)
    say(f"Wrote {output}: {recording.duration_s:.2f} s, {recording.channels} channel(s) at {recording.rate} Hz.")
    if capture.reference:
        say(f"Channel {recording.channels} is the loopback: analyze takes it as --reference {recording.channels}.")


def check_output(path: Path, overwrite: bool, suffix: str = ".wav", remedy: str = "--overwrite") -> None:
    """Refuse a name of the wrong kind, or one that is taken."""
    from ...core import InputError
    from ..results.atomic import restore

    restore(path.parent)
    if path.is_dir() or path.suffix.lower() != suffix:
        raise InputError(f"{path}: the output must be a file whose name ends in {suffix}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add {remedy}")
