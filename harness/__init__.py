"""Scenarios, results, reports and the command line."""

from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command `sweeprig`, and return its exit status: 0 done, 1 a check failed, 2 bad input, 3 device fault."""
    from . import cli  # not before, since pytest imports this package whenever it starts

    return cli.main(arguments)
