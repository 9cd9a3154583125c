"""Running trials in this process or in several."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice

from threadpoolctl import threadpool_limits

from .trial import Outcome, Record, Trial, failure, play, run_trial

_WAITING = 4  # trials for each process, so that none idles and memory does not grow


def in_this_process(trials: Iterable[Trial], record: Record = play) -> Iterator[tuple[Trial, Outcome]]:
    """One after another. Sums come out alike everywhere only with one thread of linear algebra."""
    with threadpool_limits(1):
        for trial in trials:
            yield trial, run_trial(trial, record)


def in_processes(trials: Iterable[Trial], jobs: int) -> Iterator[tuple[Trial, Outcome]]:
    """In any order. A trial that kills its process fails alone."""
    waiting = iter(trials)
    while suspects := (yield from _until_broken(waiting, jobs)):
        for trial in suspects:
            if (yield from _until_broken(iter([trial]), 1)):
                yield (
                    trial,
                    failure(trial, ChildProcessError("the trial's process died, by a crash or for lack of memory")),
                )


def _until_broken(trials: Iterator[Trial], jobs: int) -> Generator[tuple[Trial, Outcome], None, list[Trial]]:
    """It returns the trials that were under way when a process died."""
    running: dict[Future[Outcome], Trial] = {}
    with _pool(jobs) as pool:
        while True:
            for trial in islice(trials, _WAITING * jobs - len(running)):
                try:
                    running[pool.submit(run_trial, trial)] = trial
                except BrokenProcessPool:
                    return [*running.values(), trial]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(future.exception(), BrokenProcessPool):
                    return list(running.values())
                yield running.pop(future), future.result()


@contextmanager
def _pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_start_worker)
    try:
        yield pool
    except BaseException:  # a trial may run for minutes, and nothing waits for it
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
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
