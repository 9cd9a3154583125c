"""Running trials in this process or in several."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from itertools import islice

from threadpoolctl import threadpool_limits

from ...core import SweeprigError
from ...core.plugins import Plugin, PluginError
from .trial import Outcome, Record, Trial, failure, play, run_trial

WAITING = 4  # trials for each process, so that none idles and memory does not grow

# It runs trials, one at a time if told so, until a process dies. Then it returns those that may have killed it.
Attempt = Callable[[Iterator[Trial], bool], Generator[tuple[Trial, Outcome], None, list[Trial]]]


class WorkerError(SweeprigError):
    """The processes that run the trials cannot be used. The finished trials are kept."""


def in_this_process(trials: Iterable[Trial], record: Record = play) -> Iterator[tuple[Trial, Outcome]]:
    """One after another. Sums come out alike everywhere only with one thread of linear algebra."""
    with threadpool_limits(1):
        for trial in trials:
            yield trial, run_trial(trial, record)


def in_processes(trials: Iterable[Trial], jobs: int) -> Iterator[tuple[Trial, Outcome]]:
    """In any order."""
    return surviving(trials, partial(_until_broken, jobs))


def surviving(trials: Iterable[Trial], attempt: Attempt) -> Iterator[tuple[Trial, Outcome]]:
    """A trial that kills its process fails alone, and one that only died with it runs again."""
    waiting = iter(trials)
    while suspects := (yield from attempt(waiting, False)):
        left = iter(suspects)
        while guilty := (yield from attempt(left, True)):
            error = ChildProcessError("the trial's process died, by a crash or for lack of memory")
            yield guilty[0], failure(guilty[0], error)


def require_same(plugins: Iterable[Plugin]) -> None:
    """One run never mixes two versions of an installed plugin."""
    for plugin in plugins:
        try:
            plugin.load()
        except PluginError as error:
            raise WorkerError(f"a worker cannot load {plugin.name}: {error}. Install it on every worker") from None
        if not plugin.same_here():
            raise WorkerError(
                f"a worker has other code for {plugin.name} than this run began with. "
                "Install one version everywhere, and restart the workers"
            )


def plugins_of(trial: Trial) -> list[Plugin]:
    """Those that a process must load before it can read the trial."""
    return [code for code in trial.setup.code if isinstance(code, Plugin)]


def _until_broken(
    jobs: int, trials: Iterator[Trial], alone: bool
) -> Generator[tuple[Trial, Outcome], None, list[Trial]]:
    running: dict[Future[Outcome], Trial] = {}
    with _pool(1 if alone else jobs) as pool:
        while True:
            for trial in islice(trials, (1 if alone else WAITING * jobs) - len(running)):
                try:
                    running[pool.submit(_work, plugins_of(trial), pickle.dumps(trial))] = trial
                except BrokenProcessPool:
                    return [*running.values(), trial]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(future.exception(), BrokenProcessPool):
                    return list(running.values())
                yield running.pop(future), future.result()


def _work(plugins: list[Plugin], trial: bytes) -> Outcome:
    require_same(plugins)
    return run_trial(pickle.loads(trial))


@contextmanager
def _pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    if sys.platform == "win32":
        jobs = min(jobs, 61)  # it refuses more
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_start_worker)
    try:
        yield pool
    except BaseException:  # a trial may run for minutes, and nothing waits for it
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Ctrl-C is the parent's to handle, and a worker does not outlive a parent that was killed."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1)
    threading.Thread(target=follow_parent, daemon=True).start()
