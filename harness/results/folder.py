"""A measurement, read back from its folder.

The result folder, which overwrites nothing unless asked and loses nothing when it does.
"""

import copy
import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self, TypeVar, cast

import numpy as np

from ...analysis import Estimate
from ...core import InputError, Signal, read_audio, write_audio
from ...core.files import write_json
from .atomic import inside, restore, staging, swap
from .schema import RESULT, AnyResult, Measurement, StoredResponse, read_result

R = TypeVar("R", bound=AnyResult)
ReportWriter = Callable[[Path, AnyResult], object]  # writes report.html into the folder of a result

UNFINISHED = "unfinished-run"
REPORT, RAW_STIMULUS, RAW_CAPTURE, IR = "report.html", "stimulus.wav", "capture.wav", "ir.wav"
_CURVES = ("response", "gated", "spliced", "mls", "sensitivity", "level", "first", "second", "difference")
_TABLES = ("harmonics", "harmonics-floor", "harmonics-truth", "curves", "room", "room-truth", "decay")
_INTERVALS = ("response-intervals", "harmonics-intervals", "room-intervals")
_OWN = (
    *(
        RESULT,
        REPORT,
        f"{RAW_STIMULUS}*",
        RAW_CAPTURE,
        IR,
        "cases",
        "captures",
        "cases.csv",
        "trials.csv",
        "errors.txt",
    ),
    *(f"{stem}.wav" for stem in ("truth", "gated", "spliced", "mls", "kernel-[0-9]*", "spoiled-[0-9]*")),
    *(f"{stem}{channel}.frd" for stem in _CURVES for channel in ("", "-[0-9]*")),
    *(f"{stem}.csv" for stem in (*_TABLES, *_INTERVALS, "group-delay", "etc", "csd", "spectrogram")),
)


class ResultFolder:
    """Where one result goes. If it replaces another, its files wait in a subfolder until they are all there.

    Those of a `resumable` one always do, and that subfolder always has the same name.
    """

    def __init__(self, path: Path, *, overwrite: bool, resumable: bool = False) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder for the result")
        restore(path)
        taken = [found.name for pattern in _OWN for found in path.glob(pattern)]
        if taken and not overwrite:
            raise InputError(f"{path} already holds {taken[0]}. Choose another folder, or add --overwrite")
        self.path, self.overwrite = path, overwrite
        self.writing_to = staging(path) if taken else path
        if resumable:
            self.writing_to = path / UNFINISHED
        self._existed, self._replaces = path.exists(), bool(taken)
        self._files: list[str] = []
        self._prefix = ""

    def part(self, name: str) -> Self:
        """A subfolder, whose files belong to this result too."""
        part = copy.copy(self)
        part._prefix = f"{self._prefix}{name}/"
        return part

    @property
    def location(self) -> Path:
        """Where its files are now."""
        return self.writing_to / self._prefix

    def reserve(self) -> None:
        """Refuse a folder that cannot be written, before a capture that could then not be kept."""
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(f"{self.path}: cannot be written. Choose another folder")

    def file(self, name: str) -> Path:
        """The path at which to write one of the result's files."""
        self._files.append(self._prefix + name)
        return self.writing_to / self._files[-1]

    def store_raw(self, name: str, signal: Signal) -> None:
        """Write a signal with no loss."""
        with np.errstate(over="ignore"):
            fits = all(np.array_equal(row.astype(np.float32), row) for row in signal.samples)
        write_audio(self.file(name), signal, encoding="float32" if fits else "float64")

    def store_response(self, name: str, response: Signal) -> StoredResponse:
        """Write an impulse response as 32-bit float."""
        write_audio(self.file(name), response)
        return StoredResponse(file=name, start_s=response.start_s)

    def write(self, result: R) -> R:
        """Write result.json, which lists the files beside it."""
        own = (name.removeprefix(self._prefix) for name in self._files if name.startswith(self._prefix))
        result = cast(R, result.model_copy(update={"files": tuple(own)}))
        write_json(self.file(RESULT), result.to_json())
        return result

    def finish(self, result: R, *, write_report: ReportWriter | None) -> R:
        """Write the result, put everything in place of what an earlier one wrote, and add the report."""
        return self.place(self.write(result), write_report=write_report)

    def adopt(self, *, but: Collection[str]) -> tuple[str, ...]:
        """Take as the result's own all the files that were written for it, now or by an earlier try."""
        found = (path for path in self.writing_to.rglob("*") if path.is_file() and not any(map(path.match, but)))
        self._files[:] = sorted(path.relative_to(self.writing_to).as_posix() for path in found)
        return tuple(self._files)

    def discard_unfinished(self) -> None:
        """Remove the subfolder of a resumable result."""
        shutil.rmtree(self.path / UNFINISHED, ignore_errors=True)
        if not self._existed:
            with suppress(OSError):
                self.path.rmdir()

    def place(self, result: R, *, write_report: ReportWriter | None) -> R:
        """The second half of `finish`."""
        if write_report and self._replaces:  # the earlier result stays until there has been room for all of this one
            write_report(self.writing_to, result)
            self._files.insert(0, REPORT)
        if self.writing_to != self.path:
            self._replace_earlier()
        self._files.clear()
        if write_report and not self._replaces:
            write_report(self.path, result)
        return result

    @contextmanager
    def discarded_on_error(self) -> Iterator[None]:
        """For work that can be done again from its inputs: a failure leaves no half of a result in the way."""
        try:
            yield
        except BaseException:
            _remove(self.writing_to, self._files)
            if self.writing_to != self.path or not self._existed:
                with suppress(OSError):
                    self.writing_to.rmdir()
            raise

    def _replace_earlier(self) -> None:
        earlier = [REPORT]
        with suppress(OSError, ValueError, KeyError, TypeError):
            earlier += [str(name) for name in json.loads((self.path / RESULT).read_bytes())["files"]]
        own = [name for name in earlier if any(Path(name.partition("/")[0]).match(p) for p in _OWN)]
        swap(self.writing_to, self._files, own)


def load_response(folder: Path, stored: StoredResponse) -> Signal:
    """A stored impulse response, on its time axis."""
    signal = read_audio(member(folder, stored.file))
    return Signal(signal.samples, signal.rate, stored.start_s)


def member(folder: Path, name: str) -> Path:
    """The path of a file or subfolder that a result names."""
    if not inside(folder, name):
        raise InputError(f"{folder / RESULT} names {name!r}, which lies outside the folder")
    return folder / name


def _remove(folder: Path, names: list[str]) -> None:
    for name in names:
        if inside(folder, name):
            with suppress(OSError):
                (folder / name).unlink()
                for parent in Path(name).parents[:-1]:
                    (folder / parent).rmdir()


def measurement_in(folder: Path) -> Measurement:
    """The result of `measure` or `analyze` that a folder must hold."""
    if not isinstance(result := read_result(folder), Measurement):
        raise InputError(f"{folder} holds a result of the kind {result.kind!r}. Name one of `measure` or `analyze`")
    return result


def stored_estimate(folder: Path, result: Measurement) -> Estimate:
    """Its linear part."""
    response = load_response(folder, StoredResponse(file=IR, start_s=result.ir_start_s))
    facts = {key: getattr(result, key) for key in ("band_hz", "delay_s", "onset_s", "silent_channels", "referenced")}
    return Estimate(response, **facts)
