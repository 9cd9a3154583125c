"""Running trials on dask.distributed, with no shared disk.

A trial with the files that it names, for a machine that has none of them.
"""

import hashlib
import io
import json
import logging
import os
import pickle
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from itertools import islice
from pathlib import Path, PurePath
from queue import Empty, SimpleQueue
from typing import Any

from threadpoolctl import threadpool_limits

from ...core import InputError, SweeprigError
from ...core.files import reading, writing
from ...core.model import Model
from ...core.plugins import Plugin
from ..measurement.estimator import Program
from ..scenario import Setup
from .trial import Outcome, Trial, run_trial
from .workers import WAITING, WorkerError, plugins_of, require_same, surviving


def files_of(setup: Setup) -> dict[Path, list[Path]]:
    """For each path that a trial uses, the files that it stands for. An analysis has read its own already."""
    named = [*_paths([setup.device, setup.method]), *setup.drawn_files.values()]
    files = {path: [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*"))) for path in named}
    for folder, own in (files_of(setup.rival) if setup.rival else {}).items():
        files.setdefault(folder, []).extend(own)
    for program in (code for code in setup.code if isinstance(code, Program)):
        files.setdefault(program.folder, []).extend(program.folder / name for name in program.files)
    return files


def _paths(value: Any) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Model | dict):
        yield from _paths(list(dict(value).values()))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _paths(each)


@dataclass(frozen=True)
class Parcel:
    """The files keep their places relative to each other, under a folder of their own on the worker."""

    plugins: list[Plugin]
    trial: bytes
    places: dict[str, str]  # of each path in the trial, within that folder
    files: dict[str, bool]  # the place of each file, and whether it is executable
    key: str  # which trials with the same files share

    @classmethod
    def of(cls, trial: Trial, files: Mapping[Path, list[Path]]) -> "Parcel":
        """The contents go apart from it, once for all trials, in the order of `files`."""
        stream = io.BytesIO()
        _Packer(stream).dump(trial)
        listed = {_place(file): os.access(file, os.X_OK) for own in files.values() for file in own}
        key = hashlib.sha256(repr(listed).encode()).hexdigest()[:12]
        return cls(plugins_of(trial), stream.getvalue(), {str(path): _place(path) for path in files}, listed, key)

    def run(self, folder: Path, contents: Mapping[str, list[bytes]]) -> Outcome:
        """On the worker. What it gives names the files as the scenario's machine does."""
        require_same(self.plugins)
        folder /= self.key
        for place, executable in self.files.items():
            if not (folder / place).exists():
                with writing(folder / place) as partial, partial.open("wb") as file:
                    file.writelines(contents[place])
                    partial.chmod(0o700 if executable else 0o600)
        here = {path: folder / place for path, place in self.places.items()}
        for path in (path for path in here.values() if not path.exists()):
            path.mkdir(parents=True)

        def at_home(text: str, quoted: bool = False) -> str:
            for home, own in here.items():
                old, new = (json.dumps(name)[1:-1] if quoted else name for name in (str(own), home))
                text = text.replace(old, new)
            return text

        try:
            outcome = run_trial(_Unpacker(self.trial, here).load())
        except InputError as error:
            raise InputError(at_home(str(error))) from None
        texts = {n: at_home(text.decode(), True).encode() for n, text in outcome.files.items() if n.endswith(".json")}
        return replace(outcome, files=outcome.files | texts, traceback=at_home(outcome.traceback))


def contents_of(file: Path, size: int) -> tuple[str, list[bytes]]:
    """A file's place in a parcel, and its contents in pieces."""
    with reading(file), file.open("rb") as stream:
        return _place(file), list(iter(lambda: stream.read(size), b""))


def _place(path: Path) -> str:
    drive, *steps = Path(os.path.abspath(path)).parts  # noqa: PTH100 (it takes ".." out, and follows no link)
    return "/".join(filter(None, ["".join(filter(str.isalnum, drive)), *steps]))


class _Packer(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        return str(value) if isinstance(value, PurePath) else None


class _Unpacker(pickle.Unpickler):
    def __init__(self, data: bytes, here: Mapping[str, Path]) -> None:
        super().__init__(io.BytesIO(data))
        self._here = here

    def persistent_load(self, name: str) -> Path:
        return self._here.get(name) or Path(name)


_CONNECT_S = 10.0
_NO_WORKER_S = 600.0  # a batch system may take minutes to start one
_LOOK_S = 2.0
_PIECE = 2**22  # bytes of a file in one task

_one_at_a_time = threading.Lock()  # the room simulator's settings and seed belong to the whole process


def on_cluster(trials: Iterable[Trial], address: str, say: Callable[[str], None]) -> Iterator[tuple[Trial, Outcome]]:
    """In any order. The scheduler runs a dead worker's trials again."""
    with _connected(address) as client:
        cluster = _Cluster(client, address, say)
        try:
            yield from surviving(trials, cluster.attempt)
        except OSError as error:
            raise cluster.lost(error) from error
        finally:
            with suppress(Exception):
                if client.status == "running":
                    client.run(_tidy, cluster.name, on_error="ignore")


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise WorkerError("--scheduler needs dask.distributed. Install it: pip install 'sweeprig[cluster]'") from None
    connect: Any = distributed.Client
    logger = logging.getLogger("distributed.client")  # it would print a traceback for what we put in one line
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        try:
            client = connect(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise WorkerError(
                f"no Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`, "
                "and give the address that it prints, such as tcp://HOST:8786"
            ) from error
        with client:
            yield client
    finally:
        logger.setLevel(level)


class _Cluster:
    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self._client, self._address, self._say = client, address, say
        self.name, self._version = f"sweeprig-{uuid.uuid4().hex[:12]}", version("sweeprig")
        self._sent: dict[Path, tuple[str, list[Any]]] = {}
        self._workers: set[str] = set()
        self._room, self._looked, self._idle_since = WAITING, -_LOOK_S, 0.0

    def lost(self, error: BaseException | str) -> WorkerError:
        return WorkerError(f"the Dask scheduler at {self._address} was lost: {error}")

    def attempt(self, trials: Iterator[Trial], alone: bool) -> Generator[tuple[Trial, Outcome], None, list[Trial]]:
        """It ends when the scheduler gives a trial up, because one worker after another died with it."""
        from distributed import KilledWorker

        running: dict[str, tuple[Any, Trial]] = {}
        done: SimpleQueue[Any] = SimpleQueue()
        suspects: list[Trial] = []
        while True:
            self._look()
            for trial in islice(trials, 0 if suspects else max((1 if alone else self._room) - len(running), 0)):
                future = self._submit(trial)
                running[future.key] = future, trial
                future.add_done_callback(done.put)
            if not running:
                return suspects
            try:
                future = done.get(timeout=_LOOK_S)
            except Empty:
                continue
            try:
                outcome = future.result(timeout=_LOOK_S)
            except TimeoutError:  # its worker died before it was fetched, so it runs again
                future.add_done_callback(done.put)
            except KilledWorker:
                suspects.append(running.pop(future.key)[1])
                self._sent.clear()  # a piece may have been given up with it
            except SweeprigError:
                raise
            except Exception as error:
                self._look(now=True)  # which may know a better reason
                raise WorkerError(f"the cluster at {self._address} could not run a trial: {error!r}") from error
            else:
                yield running.pop(future.key)[1], outcome

    def _submit(self, trial: Trial) -> Any:
        """A file's pieces are tasks, which the scheduler keeps. Scattered data would die with its worker."""
        files = files_of(trial.setup)
        wanted = [file for own in files.values() for file in own]
        for file in (file for file in wanted if file not in self._sent):
            place, pieces = contents_of(file, _PIECE)
            self._sent[file] = place, [self._client.submit(bytes, piece, pure=False) for piece in pieces]
        contents = dict(self._sent[file] for file in wanted)
        job = _Job(self._version, self.name, Parcel.of(trial, files), [(k, len(v)) for k, v in contents.items()])
        pieces = [piece for own in contents.values() for piece in own]
        return self._client.submit(job, *pieces, key=f"trial-{uuid.uuid4().hex}")

    def _look(self, *, now: bool = False) -> None:
        """Workers come and go."""
        if not now and time.monotonic() < self._looked + _LOOK_S:
            return
        if self._client.status != "running":
            raise self.lost("the connection closed")
        if self._looked < 0:
            try:
                _require_version("the scheduler", self._client.run_on_scheduler(version, "sweeprig"), self._version)
            except ImportError as error:
                _require_version("the scheduler", error, self._version)
        workers, self._looked = set(self._client.nthreads()), time.monotonic()
        if new := list(workers - self._workers):
            with suppress(OSError, KeyError):  # one has died since, and each trial checks too
                for worker, found in self._client.run(version, "sweeprig", workers=new, on_error="return").items():
                    if isinstance(found, str | ImportError):
                        _require_version(f"the worker {worker}", found, self._version)
        self._workers, self._room = workers, WAITING * max(len(workers), 1)
        if workers:
            self._idle_since = 0.0
        elif not self._idle_since:
            self._idle_since = self._looked
            self._say(f"Waiting for a worker to join {self._address}.")
        elif self._looked > self._idle_since + _NO_WORKER_S:
            raise WorkerError(f"{self._address} has had no worker for {_NO_WORKER_S:g} s. Start one with `dask worker`")


class _Job:
    """Dask would look into a dataclass or a list, and take a name in it for a task's."""

    def __init__(self, wanted: str, name: str, parcel: Parcel, counts: list[tuple[str, int]]) -> None:
        self._wanted, self._name, self._parcel, self._counts = wanted, name, parcel, counts

    def __call__(self, *pieces: bytes) -> Outcome:
        from distributed import get_worker

        worker, left = get_worker(), iter(pieces)
        _require_version(f"the worker {worker.address}", version("sweeprig"), self._wanted)
        contents = {place: list(islice(left, count)) for place, count in self._counts}
        with _one_at_a_time, threadpool_limits(1):
            return self._parcel.run(Path(worker.local_directory, self._name), contents)


def _tidy(name: str, dask_worker: Any) -> None:
    shutil.rmtree(Path(dask_worker.local_directory, name), ignore_errors=True)


def _require_version(who: str, found: str | ImportError, wanted: str) -> None:
    if found != wanted:
        has = f"sweeprig {found}" if isinstance(found, str) else "no sweeprig"
        raise WorkerError(f"{who} has {has}, and this is {wanted}. Install the same version there, and restart it")
