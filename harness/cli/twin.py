"""The command that turns a measurement into a rig."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .files import check_output
from .options import Overwrite


def twin(
    folder: Annotated[Path, Argument(metavar="DIR", help="The result of `measure` or `analyze`.", show_default=False)],
    output: Annotated[Path, Option("--output", "-o", metavar="RIG.toml", help="The rig to write.", show_default=False)],
    overwrite: Overwrite = False,
) -> None:
    """Turn a measurement into a rig file, with its kernels in WAV files beside it."""
    from ...core.files import write_text
    from ..measurement.twin import rig_text, twin_of, write_kernels
    from ..results.atomic import together
    from .terminal import say

    check_output(output, overwrite, suffix=".toml")
    made = twin_of(folder, output.stem)
    for name in made.files:
        check_output(output.with_name(name), overwrite)
    with together(output) as staged:
        write_kernels(staged.parent, made.files)
        write_text(staged, rig_text(made))
    say(f"Wrote {output}. Keep its {len(made.files)} WAV file(s) beside it, and use it as --device sim:{output}")
    for note in made.notes:
        say(note)
