"""The commands that take an impulse response."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from .options import AsJson, Band, Edges, NoReport, OutFolder, Overwrite, Seed, band_option


def room(
    response: Annotated[
        Path, Argument(metavar="SOURCE", help="An impulse response, or a result folder.", show_default=False)
    ],
    out: OutFolder,
    bands: Annotated[Literal["octave", "third"], Option(case_sensitive=False, help="The bands' width.")] = "octave",
    band: Annotated[Edges, band_option("Where the response is valid. That of a result folder is known.")] = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    as_json: AsJson = False,
) -> None:
    """Find a room's reverberation times, clarity and IACC, after ISO 3382-1."""
    from ..measurement.save import store_room
    from ..results.folder import IR, ResultFolder
    from .terminal import show, write_report

    folder, path = ResultFolder(out, overwrite=overwrite), response / IR if response.is_dir() else response
    with folder.discarded_on_error():
        result = folder.finish(store_room(folder, path, bands, band), write_report=None if no_report else write_report)
    show(result, out, as_json=as_json)


def score(
    response: Annotated[Path, Argument(metavar="IR.wav", help="An impulse response.", show_default=False)],
    rig: Annotated[str, Option("--rig", metavar="RIG", help="The rig that `simulate` was given.")],
    stimulus: Annotated[Path | None, Option(metavar="IN.wav", help="The file that it played, for the drive.")] = None,
    seed: Seed = 0,
    ir_start: Annotated[
        float | None, Option(metavar="S", help="The time of the first sample, from the start of the stimulus.")
    ] = None,
    align: Annotated[bool, Option("--align", help="Or fit that time.")] = False,
    band: Band = None,
    referenced: Annotated[bool, Option("--referenced", help="It is relative to the rig's loopback channel.")] = False,
    as_json: AsJson = False,
) -> None:
    """Score any program's impulse response against a rig's truth."""
    from ...core import InputError, read_response
    from ...sim import load_rig
    from ..measurement.compare import score_response
    from .notes import skew_note, skew_of
    from .terminal import show_scored

    if align == (ir_start is not None):
        raise InputError("give either --ir-start with the time of the response's first sample, or --align to fit it")
    scored = score_response(
        read_response(response),
        loaded := load_rig(rig),
        stimulus=stimulus,
        seed=seed,
        start_s=ir_start,
        band_hz=band,
        referenced=referenced,
    )
    if referenced and not align and (skew := skew_of(loaded)):
        scored = scored.model_copy(update={"notes": (*scored.notes, skew_note(skew))})
    show_scored(scored, as_json=as_json)
