"""What every command needs for its output: printing a line, checking a file before the work, and the HTML report.

The modules of the commands import this one at the top, so it imports rich and the rest only when they are used.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import Console

    from ..results.schema import AnyResult


def console() -> "Console":
    """Return a rich console on standard output. It takes no text for markup, since names may come from a file."""
    from rich.console import Console

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy code page must not turn a result into a crash
    return Console(highlight=False, markup=False, emoji=False)


def print_line(text: str = "", style: str = "") -> None:
    """Print text on standard output, unwrapped, in one of rich's styles."""
    console().print(text, style=style or None, soft_wrap=True)


def check_output(path: Path, overwrite: bool, suffix: str = ".wav", remedy: str = "--overwrite") -> None:
    """Refuse an output file whose name lacks `suffix`, or that exists and may not be overwritten.

    `remedy` is the option that the error advises. A replacement that was cut short in the same folder is put right
    first, so that the check sees the files as they should be.
    """
    from ...core import InputError
    from ..results.atomic import roll_back_interrupted

    roll_back_interrupted(path.parent)
    if path.is_dir() or path.suffix.lower() != suffix:
        raise InputError(f"{path}: the output must be a file whose name ends in {suffix}")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or add {remedy}")


def write_report(folder: Path, result: "AnyResult") -> Path:
    """Write a result's report.html, and return its path."""
    from ..report import pages  # matplotlib is slow to import, so the result is stored first

    return pages.write_report(folder, result)
