"""Scenarios, stored results, reports and the command line: all that joins devices to the analysis.

pytest imports this package whenever it starts, so the names below load only when they are used.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import Result, analyze

__all__ = ["Result", "analyze", "main"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api

    return getattr(api, name)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `sweeprig` in this process.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after `sweeprig`. By default they are those of this program's command line.

    Returns
    -------
    int
        The exit status: 0 if done, 1 if a check failed, 2 for bad input, and 3 for a device's fault.
    """
    from . import cli

    return cli.main(arguments)
