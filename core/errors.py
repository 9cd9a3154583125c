"""The errors that sweeprig raises on purpose, and two helpers that make their messages useful.

A message says what was received, what is allowed and what to do next. The command line prints it as one line.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SweeprigError(Exception):
    """The base class of every error that sweeprig raises on purpose."""


class InputError(SweeprigError, ValueError):
    """A file, option or signal cannot be used. The command line then exits with status 2."""


class WriteError(InputError):
    """A file cannot be written, as on a full disk. The same work may succeed once that is put right."""


class NotEnoughMemoryError(SweeprigError, MemoryError):
    """The work was refused, since it cannot fit in the memory that is free. The command line exits with status 2."""


class DeviceError(SweeprigError):
    """A device failed. The command line then exits with status 3."""


def unknown_name(what: str, given: str, allowed: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `allowed`, with the nearest one as a suggestion.

    `what` says which kind of name it is, such as "method" or "key".
    """
    names = list(allowed)
    word = given.lower()
    near = [name for name in names if name.startswith(f"{word}_")] or difflib.get_close_matches(word, names, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return InputError(f"unknown {what} {given!r}. {hint}Allowed: {', '.join(names) or 'none'}")


@contextmanager
def errors_in(place: object) -> Iterator[None]:
    """Put `place`, such as a file, a stage or a key, in front of the message of any refusal in the block."""
    try:
        yield
    except NotEnoughMemoryError as error:
        raise NotEnoughMemoryError(f"{place}: {error}") from error
    except InputError as error:
        kind = WriteError if isinstance(error, WriteError) else InputError
        raise kind(f"{place}: {error}") from error
