"""The files that commands write: checks that come before the work, and the HTML report that comes after it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..results.schema import AnyResult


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


def report_writer(no_report: bool) -> Callable[[Path, "AnyResult"], Path] | None:
    """Return the function with which a result folder writes report.html, or None for --no-report."""
    return None if no_report else _write_report


def _write_report(folder: Path, result: "AnyResult") -> Path:
    from ..report.pages import write_report  # matplotlib is slow to import, so the result is stored first

    return write_report(folder, result)
