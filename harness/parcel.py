"""A trial with the files that it names, for a machine that has none of them."""

import hashlib
import io
import json
import os
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

from ..core import InputError
from ..core.files import reading, writing
from ..core.model import Model
from ..core.plugins import Plugin
from .plugins.program import Program
from .scenario import Setup
from .trial import Outcome, Trial, run_trial
from .workers import plugins_of, require_same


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
