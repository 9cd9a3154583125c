"""The result folder, which overwrites nothing unless asked and loses nothing when it does."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from ..core import InputError, Signal, read_audio, write_audio
from ..core.files import write_json
from .results import RESULT, Measurement, Run, StoredResponse

R = TypeVar("R", Measurement, Run)

REPORT, RAW_STIMULUS, RAW_CAPTURE = "report.html", "stimulus.wav", "capture.wav"
_OWN = (RESULT, REPORT, f"{RAW_STIMULUS}*", RAW_CAPTURE, "ir.wav", "truth.wav", "response*.frd", "responses")


class ResultFolder:
    """Where one result goes. If it replaces another, its files wait in a subfolder until they are all there."""

    def __init__(self, path: Path, *, overwrite: bool) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder for the result")
        taken = [found.name for pattern in _OWN for found in path.glob(pattern)]
        if taken and not overwrite:
            raise InputError(f"{path} already holds {taken[0]}. Choose another folder, or add --overwrite")
        self.path = path
        self.writing_to = path / f"unfinished-{uuid.uuid4().hex[:8]}" if taken else path
        self._existed = path.exists()
        self._files: list[str] = []

    def file(self, name: str) -> Path:
        """The path at which to write one of the result's files."""
        self._files.append(name)
        return self.writing_to / name

    def store_raw(self, name: str, signal: Signal) -> None:
        """Write a signal with no loss."""
        with np.errstate(over="ignore"):
            fits = np.array_equal(signal.samples.astype(np.float32), signal.samples)
        write_audio(self.file(name), signal, encoding="float32" if fits else "float64")

    def store_response(self, name: str, response: Signal) -> StoredResponse:
        """Write an impulse response as 32-bit float."""
        write_audio(self.file(name), response)
        return StoredResponse(file=name, start_s=response.start_s)

    def finish(self, result: R, *, report: bool) -> R:
        """Write result.json, put everything in place of what an earlier result wrote, and add the report."""
        result = result.model_copy(update={"files": tuple(self._files)})
        write_json(self.file(RESULT), result.to_json())
        if self.writing_to != self.path:
            self._replace_earlier()
        self._files = []
        if report:
            from .report import write_report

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
        own = [name for name in earlier if any(Path(name).match(p) or Path(name).parent == Path(p) for p in _OWN)]
        for name in self._files:
            (self.path / name).parent.mkdir(exist_ok=True)
            (self.writing_to / name).replace(self.path / name)
        _remove(self.path, [name for name in own if name not in self._files])
        shutil.rmtree(self.writing_to)


def load_response(folder: Path, stored: StoredResponse) -> Signal:
    """A stored impulse response, on its time axis."""
    if not _inside(folder, stored.file):
        raise InputError(f"{folder / RESULT} names {stored.file!r}, which lies outside the folder")
    signal = read_audio(folder / stored.file)
    return Signal(signal.samples, signal.rate, stored.start_s)


def _inside(folder: Path, name: str) -> bool:
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _remove(folder: Path, names: list[str]) -> None:
    for name in names:
        if _inside(folder, name):
            with suppress(OSError):
                (folder / name).unlink()
                if (folder / name).parent != folder:
                    (folder / name).parent.rmdir()
