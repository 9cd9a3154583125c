"""Scenarios, stored results, reports and the command line: all that joins devices to the analysis.

pytest imports this package whenever it starts, so the names below load only when they are used.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .api import Result, analyze
    from .cli import main

__all__ = ["Result", "analyze", "main"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(".cli" if name == "main" else ".api", __name__), name)
