"""Notes on how a file was read, such as that it is lossy, on their way from the reader to the user.

A reader returns a plain `Signal` or `Curve`, often many calls below the command that wants it. So it leaves its note
here. A command collects the notes, stores them in its result, and prints those that no result took. Where nothing
collects them, as in a user's own call of `read_audio`, each becomes a Python warning.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_taken: ContextVar[dict[str, bool] | None] = ContextVar("notes", default=None)  # by the note's text, in order


def add_note(text: str) -> None:
    """Leave a note of whole sentences. The same note counts once."""
    if (notes := _is_taken.get()) is None:
        warnings.warn(text, stacklevel=2)
    else:
        notes.setdefault(text, False)


def take_notes() -> tuple[str, ...]:
    """Return all notes so far, for a result that will show them. A later result gets them too."""
    notes = _is_taken.get() or {}
    notes.update(dict.fromkeys(notes, True))
    return tuple(notes)


@contextmanager
def collecting_notes(report: Callable[[str], object] = add_note) -> Iterator[None]:
    """Collect the notes of a block or a function. If it succeeds, `report` gets each one that was never taken."""
    notes: dict[str, bool] = {}
    token = _is_taken.set(notes)
    try:
        yield
    finally:
        _is_taken.reset(token)
    for text, is_taken in notes.items():
        if not is_taken:
            report(text)
