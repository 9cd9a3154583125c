"""Running a user's external program: with no shell, within a time limit, and leaving no process behind."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import InputError

_OUTPUT_TAIL_BYTES = 8000  # of what a program printed, the end is kept: enough for a traceback
# This script leads the program's process group, and kills the group when its input closes, even if sweeprig is killed.
_WATCHDOG = "import os; os.read(0, 1); os.killpg(0, 9)"


def run_program(words: Sequence[str], folder: Path, timeout_s: float) -> tuple[str, str]:
    """Run a program in `folder`, and return what went wrong (empty if nothing did) and the end of what it printed.

    The first of `words` names the program, as for `find_program`, and the others are its arguments.
    """
    with tempfile.TemporaryFile() as log:
        try:
            command = [find_program(words[0], folder), *words[1:]]
            with _process_tree(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process:
                status = process.wait(timeout_s)
            problem = f"it exited with status {status}" if status else ""
        except subprocess.TimeoutExpired:
            problem = f"it was stopped after timeout_s = {timeout_s:g}"
        except (InputError, OSError) as error:
            problem = f"it cannot be started: {error}"
        log.seek(max(log.seek(0, os.SEEK_END) - _OUTPUT_TAIL_BYTES, 0))
        return problem, log.read().decode(errors="replace").strip()


def find_program(name: str, folder: Path) -> str:
    """Return the absolute path of a program in `folder` or else on the PATH, or raise InputError."""
    found = shutil.which(str(folder / name)) or (shutil.which(name) if Path(name).name == name else None)
    if not found:
        raise InputError(f"{name!r} is no program in {folder} or on the PATH. A script there must be executable")
    if sys.platform == "win32" and Path(found).suffix.lower() in (".bat", ".cmd"):
        raise InputError(f"{name!r} is a batch file, which would start a shell. Name the program that it calls")
    return str(Path(found).absolute())


@contextmanager
def _process_tree(words: list[str], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Start a process, and kill it and all that it has started when the block ends."""
    if sys.platform == "win32":
        with subprocess.Popen(words, **options) as process:
            try:
                yield process
            finally:
                if process.poll() is None:
                    subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
                    process.kill()
    else:
        with (
            subprocess.Popen([sys.executable, "-IS", "-c", _WATCHDOG], stdin=subprocess.PIPE, process_group=0) as guard,
            subprocess.Popen(words, process_group=guard.pid, **options) as process,
        ):
            try:
                yield process
            finally:
                with suppress(OSError):
                    os.killpg(guard.pid, signal.SIGKILL)
                process.kill()  # it may have left the group
