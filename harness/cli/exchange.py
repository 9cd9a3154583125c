"""The commands that take results, impulse responses and curves alike."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .files import check_output
from .options import AsJson, Edges, NoReport, OutFolder, Overwrite, band_option

_SOURCE = "A result folder, an impulse response or a curve."
Channel = Annotated[int, Option(min=1, metavar="N", help="Which channel of a response gives the curve.")]


def compare(
    first: Annotated[Path, Argument(metavar="A", help=_SOURCE, show_default=False)],
    second: Annotated[Path, Argument(metavar="B", help="Another, from which A is subtracted.", show_default=False)],
    out: OutFolder,
    channel: Channel = 1,
    band: Annotated[Edges, band_option("The band to compare, in Hz.")] = None,
    smoothing: Annotated[float | None, Option(min=1, max=96, metavar="N", help="Smooth over 1/N octave first.")] = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
) -> None:
    """Compare two results or curves in one report."""
    from ..measurement.compare import store_comparison
    from ..results.folder import ResultFolder
    from .terminal import show, write_report

    folder = ResultFolder(out, overwrite=overwrite)
    with folder.discarded_on_error():
        result = folder.finish(
            store_comparison(folder, (first, second), channel, band, smoothing),
            write_report=None if no_report else write_report,
        )
    for source in () if as_json else dict.fromkeys((first, second)):
        _say_channel(source, channel)
    show(result, out, as_json=as_json)


def convert(
    source: Annotated[Path, Argument(metavar="SOURCE", help=_SOURCE, show_default=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="Ends in .wav, .frd or .sofa.")],
    channel: Annotated[
        int | None, Option(min=1, metavar="N", help="Which channel gives the FRD file; by default the first.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a response as WAV or SOFA, or a response or a curve as FRD."""
    from ...core import InputError, write_audio
    from ...core.curves import write_curve
    from ..measurement.compare import curve_from, estimate_from
    from ..results.folder import measurement_in
    from ..results.sofa import write_sofa
    from .terminal import say

    if (suffix := output.suffix.lower()) not in (".wav", ".frd", ".sofa"):
        raise InputError(f"{output}: the output must be a file whose name ends in .wav, .frd or .sofa")
    if channel and suffix != ".frd":
        raise InputError(f"--channel goes with a .frd file. A {suffix} file gets all channels")
    check_output(output, overwrite, suffix)
    if suffix == ".frd":
        write_curve(output, curve_from(source, channel or 1))
        say(f"Wrote {output}.")
        _say_channel(source, channel or 1)
        return
    response = estimate_from(source).response
    if suffix == ".wav":
        write_audio(output, response)
    else:
        inputs = {origin.input for origin in measurement_in(source).origins} if source.is_dir() else None
        write_sofa(output, response, len(inputs) if inputs else response.channels, source.name)
    say(f"Wrote {output}. Its first sample is at {response.start_s:z.9f} s.")


def _say_channel(source: Path, channel: int) -> None:
    """A curve is of one channel, so the others are left out."""
    from ...core import read_response
    from ...core.audio import is_response
    from ..results.folder import measurement_in
    from .terminal import say

    whole = measurement_in(source) if source.is_dir() else read_response(source) if is_response(source) else None
    if whole and whole.channels > 1:
        say(f"{source} has {whole.channels} channels, and this is channel {channel}. --channel chooses another.")
