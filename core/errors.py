"""The errors that sweeprig raises on purpose."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SweeprigError(Exception):
    """The root of all errors."""


class InputError(SweeprigError, ValueError):
    """A file, option or signal cannot be used. The command line exits with 2."""


class WriteError(InputError):
    """A file cannot be written, as on a full disk. The same work may succeed once that is put right."""


class DeviceError(SweeprigError):
    """A device failed. The command line exits with 3."""


def unknown(what: str, given: str, allowed: Iterable[str]) -> InputError:
    """The error for a name that is not among `allowed`, with the nearest one as a suggestion."""
    names = list(allowed)
    word = given.lower()
    near = [name for name in names if name.startswith(f"{word}_")] or difflib.get_close_matches(word, names, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"unknown {what} {given!r}. {hint}Allowed: {', '.join(names) or 'none'}")


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Put `place` (a file, a stage, a key) in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        kind = WriteError if isinstance(error, WriteError) else InputError
        raise kind(f"{place}: {error}") from error
