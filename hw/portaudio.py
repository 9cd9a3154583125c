"""Calling PortAudio so that it can neither hang nor abort the program.

When a sound server dies, a call can hang for minutes or abort the process. So every call runs on one daemon thread,
with a timeout, and the thread is left behind if it does not return. It is always the same thread, because Windows
drivers belong to the one that loaded them.

PortAudio is the audio library behind the Python module sounddevice, which is `sd` here.
"""

import atexit
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from .errors import StreamError

T = TypeVar("T")
_Job = tuple[Callable[[], Any], Future[Any]]

CLOSE_TIMEOUT_S = 1.5  # short, since closing may follow a failure that has already been waited for
_CALL_TIMEOUT_S = 5.0  # for a call that a working driver completes at once
_START_TIMEOUT_S = 30.0  # starting probes every driver on the machine
_POLL_S = 0.05  # on Windows Ctrl-C does not end a wait, so waits are short

_abandoned: list[object] = []  # see `abandon`; any entry means that PortAudio is no longer safe to stop


def load(host_api: str | None = None) -> Any:
    """Import and return the module sounddevice, or raise StreamError.

    Its first import starts PortAudio and fixes the list of cards. ASIO is loaded only if `host_api` names it by then.
    """
    if host_api and "asio" in host_api.lower():
        os.environ.setdefault("SD_ENABLE_ASIO", "1")
    return call(_import_sounddevice, "start", timeout_s=_START_TIMEOUT_S)


def call(work: Callable[[], T], action: str, *, timeout_s: float = _CALL_TIMEOUT_S) -> T:
    """Run `work` on PortAudio's thread, and return its result or raise its exception.

    After `timeout_s`, raise a StreamError that says that PortAudio did not do the `action`, such as "start". The work
    still runs if the thread recovers.
    """
    future: Future[T] = Future()
    with _stderr_silenced():
        _job_queue().put((work, future))
        for _ in range(round(timeout_s / _POLL_S)):
            if wait([future], _POLL_S).done:
                return future.result()
    abandon(work)
    raise StreamError(
        f"PortAudio did not {action} within {timeout_s:g} s. Check that the card is connected and that its sound "
        "server runs, then start this program again"
    )


def abandon(resource: object) -> None:
    """Keep a `resource` alive for good, as PortAudio may still call into it, and do not stop PortAudio at exit."""
    _abandoned.append(resource)


def _import_sounddevice() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise StreamError(
            f"soundcards need PortAudio, which cannot be loaded ({error}). On Debian or Ubuntu run 'sudo apt install "
            "libportaudio2', on Fedora 'sudo dnf install portaudio', and on macOS or Windows 'pip install "
            "--force-reinstall sounddevice'"
        ) from error
    except Exception as error:  # sounddevice's PortAudioError, which a failed import leaves no way to name
        raise StreamError(f"PortAudio did not start ({error}). Check that the sound server runs") from error
    if hasattr(sounddevice, "_exit_handler"):
        _replace_exit_handler(sounddevice)
    return sounddevice


@cache
def _replace_exit_handler(sd: Any) -> None:
    """Make sounddevice's exit handler run with a timeout, and only if PortAudio still works."""

    def stop() -> None:
        # If JACK has died, stopping aborts the process. Opening a stream only raises, so that is tried first.
        for host in sd.query_hostapis():
            if host["name"].startswith("JACK") and host["devices"]:
                index = host["devices"][0]
                open_stream = sd.RawInputStream if sd.query_devices(index)["max_input_channels"] else sd.RawOutputStream
                open_stream(device=index, channels=1).close()
        sd._exit_handler()

    @atexit.register
    def stop_if_safe() -> None:
        if not _abandoned:
            with suppress(Exception):
                call(stop, "stop", timeout_s=CLOSE_TIMEOUT_S)

    atexit.unregister(sd._exit_handler)


@cache
def _job_queue() -> queue.SimpleQueue[_Job]:
    """Start PortAudio's thread on first use, and return the queue that it serves."""
    jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()

    def serve() -> None:
        if sys.platform == "win32":
            import ctypes

            ctypes.windll.ole32.CoInitialize(None)  # PortAudio initialises COM only on the thread that starts it
        while True:
            work, future = jobs.get()
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)
            del work, future  # they hold a capture's buffers

    threading.Thread(target=serve, name="PortAudio", daemon=True).start()
    return jobs


@contextmanager
def _stderr_silenced() -> Iterator[None]:
    """Discard what PortAudio, ALSA and JACK write to the standard error's file descriptor."""
    with ExitStack() as restore:
        with suppress(OSError):  # the process may have no standard error
            saved = os.dup(2)
            restore.callback(os.close, saved)
            restore.callback(os.dup2, saved, 2)
            with open(os.devnull, "wb") as null:  # noqa: PTH123
                os.dup2(null.fileno(), 2)
        yield
