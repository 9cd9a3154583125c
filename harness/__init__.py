"""Scenarios, results, reports and the command line."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import Result, analyze

__all__ = ["Result", "analyze", "main"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import api as notebook

    return getattr(notebook, name)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `sweeprig`, and return its exit status: 0 done, 1 a check failed, 2 bad input, 3 device fault."""
    from . import cli  # not before, since pytest imports this package whenever it starts

    return cli.main(arguments)
