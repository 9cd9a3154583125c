"""PortAudio at arm's length.

When a sound server dies, a call can hang for minutes or abort the process. So all calls run on one daemon thread, which
can be left behind. It is always the same thread, because Windows drivers belong to the one that loaded them.
"""

import atexit
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

from .errors import StreamError

T = TypeVar("T")

ANSWER_S = 5.0
CLOSE_S = 1.5
_SCAN_S = 30.0  # starting probes every driver on the machine
_POLL_S = 0.05  # on Windows, Ctrl-C does not end a wait

_lost: list[object] = []


def load(host_api: str | None = None) -> Any:
    """The module sounddevice. Its first import starts PortAudio, and fixes the list of cards."""
    if host_api and "asio" in host_api.lower():
        os.environ.setdefault("SD_ENABLE_ASIO", "1")
    return call(_import, "start", timeout_s=_SCAN_S)


def call(work: Callable[[], T], what: str, *, timeout_s: float | None = None) -> T:
    """The result of `work`, from PortAudio's thread. Work that is given up on still runs if that thread recovers."""
    future: Future[T] = Future()
    timeout_s = timeout_s or ANSWER_S
    with _quiet():
        _jobs().put((work, future))
        for _ in range(round(timeout_s / _POLL_S)):
            if wait([future], _POLL_S).done:
                return future.result()
    abandon(work)
    raise StreamError(
        f"PortAudio did not {what} within {timeout_s:g} s. Check that the card is connected and that its sound server "
        "runs, then start this program again"
    )


def abandon(thing: object) -> None:
    """Keep `thing` for good, as PortAudio may still call into it, and leave PortAudio alone at exit."""
    _lost.append(thing)


def _import() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise StreamError(
            f"soundcards need PortAudio, which cannot be loaded ({error}). On Debian or Ubuntu run 'sudo apt install "
            "libportaudio2', on Fedora 'sudo dnf install portaudio', and on macOS or Windows 'pip install "
            "--force-reinstall sounddevice'"
        ) from error
    except Exception as error:  # its own PortAudioError, which a failed import leaves no way to name
        raise StreamError(f"PortAudio did not start ({error}). Check that the sound server runs") from error
    if hasattr(sounddevice, "_exit_handler"):
        _take_over(sounddevice)
    return sounddevice


@cache
def _take_over(sd: Any) -> None:
    """Run sounddevice's own exit handler only while PortAudio is sound, and never wait long for it."""

    def stop() -> None:
        # Stopping aborts the process if JACK has died meanwhile. Opening a stream then fails first.
        for host in sd.query_hostapis():
            if host["name"].startswith("JACK") and host["devices"]:
                card = sd.query_devices(host["devices"][0])
                (sd.RawInputStream if card["max_input_channels"] else sd.RawOutputStream)(
                    device=host["devices"][0], channels=1
                ).close()
        sd._exit_handler()

    def leave() -> None:
        if not _lost:
            with suppress(Exception):
                call(stop, "stop", timeout_s=CLOSE_S)

    atexit.unregister(sd._exit_handler)
    atexit.register(leave)


@cache
def _jobs() -> "queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]]":
    jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = queue.SimpleQueue()

    def serve() -> None:
        if sys.platform == "win32":
            import ctypes

            ctypes.windll.ole32.CoInitialize(None)  # PortAudio does so only on the thread that starts it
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
def _quiet() -> Iterator[None]:
    """Drop what PortAudio, ALSA and JACK write to the standard error."""
    try:
        saved = os.dup(2)
    except OSError:  # the process has none
        yield
        return
    try:
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
