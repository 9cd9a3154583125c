"""Standard output and standard error, made safe for any text, code page and reader.

A scenario's title, a file's name or a program's last words may hold control characters, with which a terminal can be
cleared or retitled. They are shown as escapes, such as \\x1b. A character that the console's code page lacks becomes a
question mark. When the reader of a pipe has gone, as `head` does, the rest is dropped: the command finishes its work,
and exits with the status that the work deserves.
"""

import errno
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO, cast

# C0 but tab and line feed, DEL, C1, and Unicode's overrides of the writing direction
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def escape_controls(text: str) -> str:
    """Replace each control character with its escape. Tabs and line ends stay."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text.replace("\r\n", "\n"))


class _SafeStream:
    """A text stream that survives a narrow code page and a closed pipe, and that may escape control characters."""

    def __init__(self, stream: TextIO, *, escape: bool) -> None:
        self.stream: TextIO = stream.stream if isinstance(stream, _SafeStream) else stream
        self._escape = escape

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # typer tells a text stream by this error
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        encoding = getattr(self.stream, "encoding", None) or "utf-8"
        shown = escape_controls(text) if self._escape else text
        with _ignoring_closed_pipe(self.stream):
            self.stream.write(shown.encode(encoding, "replace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with _ignoring_closed_pipe(self.stream):
            self.stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _ignoring_closed_pipe(stream: TextIO) -> Iterator[None]:
    """After a failed write, send the stream's remainder nowhere, or Python would fail again on it when it exits."""
    try:
        yield
    except OSError as error:
        with suppress(OSError, ValueError), open(os.devnull, "wb") as null:  # noqa: PTH123
            os.dup2(null.fileno(), stream.fileno())
        if not isinstance(error, ConnectionError) and error.errno != errno.EINVAL:  # Windows gives the latter
            raise


@contextmanager
def safe_streams(*, escape: bool) -> Iterator[None]:
    """Make `sys.stdout` and `sys.stderr` safe within the block. Without `escape`, colours can pass, as for the help."""
    before = (sys.stdout, sys.stderr)
    with open(os.devnull, "w") as null:  # noqa: PTH123 (stands in for a stream that was closed from the start)
        safe = [cast(TextIO, _SafeStream(stream or null, escape=escape)) for stream in before]
        sys.stdout, sys.stderr = safe
        try:
            yield
            safe[0].flush()
        finally:
            sys.stdout, sys.stderr = before
            with suppress(OSError):
                safe[0].flush()


def keep_streams_safe() -> None:
    """Make `sys.stdout` and `sys.stderr` safe for good, in a worker process that shares them with its command."""
    sys.stdout, sys.stderr = (
        each and cast(TextIO, _SafeStream(each, escape=True)) for each in (sys.stdout, sys.stderr)
    )


def print_status(text: str) -> None:
    """Print a line on standard error at once, such as the outcome of a soundcard's level check."""
    print(escape_controls(text), file=sys.stderr, flush=True)


def with_colours(stream: TextIO) -> TextIO:
    """Return the same safe stream with no escaping, for a writer that escapes the text itself and adds colours."""
    return cast(TextIO, _SafeStream(stream, escape=False))


def print_utf8(text: str) -> None:
    """Print in UTF-8 whatever the code page, so that the output can be saved as a TOML file."""
    sys.stdout.flush()
    if buffer := getattr(sys.stdout, "buffer", None):
        with _ignoring_closed_pipe(sys.stdout):
            buffer.write(escape_controls(text).encode("utf-8", "replace"))
            buffer.flush()
    else:
        sys.stdout.write(text)
