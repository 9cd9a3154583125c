"""The command line. Each command imports what it needs when it runs, so that help comes at once."""

import atexit
import gc
import sys
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from . import calibrating, cards, exchange, files, measuring, responses, scenarios, twin
from .groups import with_groups

_COMMANDS: dict[str, Callable[..., int | None]] = {
    "run": scenarios.run,
    "list": scenarios.list_,
    "measure": measuring.measure,
    "generate": files.generate,
    "simulate": files.simulate,
    "analyze": measuring.analyze,
    "room": responses.room,
    "score": responses.score,
    "compare": exchange.compare,
    "convert": exchange.convert,
    "twin": twin.twin,
    "devices": cards.devices,
    "qualify": cards.qualify,
    "calibrate": calibrating.calibrate,
    "report": scenarios.report,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `sweeprig`, and return its exit status: 0 done, 1 a check failed, 2 bad input, 3 device fault."""
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments is None:
        _own_the_process()
    try:
        if words == ["list"]:  # typer takes longer to parse a command than this one takes to run
            scenarios.list_()
            return 0
        status = _application(words)(words, prog_name="sweeprig", standalone_mode=False)
    except typer.TyperException as error:
        return _fail(f"{error.format_message()} See --help.", 2)
    except (typer.Abort, KeyboardInterrupt):
        return 130
    except Exception as error:
        from ...core import DeviceError, SweeprigError

        if not isinstance(error, SweeprigError | OSError | MemoryError):
            raise
        return _fail(str(error) or "not enough memory", 3 if isinstance(error, DeviceError) else 2)
    return status or 0


def _own_the_process() -> None:
    """Two savings that a library may not impose on its caller."""
    # glibc hands each freed array back to the system, and the next one pays a fault for every page, until a larger
    # block has been freed. This one is just below the most that counts, and is never touched.
    bytes(31 * 2**20)
    atexit.register(gc.freeze)  # nothing needs collecting on the way out


def _application(words: Sequence[str]) -> typer.Typer:
    chosen = words[0]
    application = typer.Typer(
        help="Measure audio systems, and learn how far the result is from the truth. Start with: sweeprig run",
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="rich" if chosen in _COMMANDS else None,  # rich takes longer to import than all the rest
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    application.callback()(_options)
    for name, command in _COMMANDS.items():
        summary = (command.__doc__ or "").partition("\n")[0].partition(". ")[0].removesuffix(".")
        application.command(name, short_help=f"{summary}.")(
            with_groups(command, words) if name == chosen else lambda: None
        )
    return application


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version  # slow to import

        print(f"sweeprig {version('sweeprig')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Those that come before a command."""


def _fail(message: str, status: int) -> int:
    print(f"sweeprig: error: {' '.join(message.split())}", file=sys.stderr)
    return status
