"""A user's modules that lie in a folder, read once and run from memory.

So a file that is edited during a run changes nothing, another machine needs no disk, two folders may use one module
name, and nothing in the folder shadows a module of sweeprig's or of a library's.
"""

import ast
import builtins
import hashlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any

_SUFFIXES = (".py", *EXTENSION_SUFFIXES)


def module_files(folder: Path, module: str, *, follow: bool = True) -> dict[str, bytes]:
    """A module in `folder`, with the rest of its package and what it imports from there. Empty if it is elsewhere."""
    files: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        for path in _paths(folder, waiting.pop().split(".")):
            if (name := path.relative_to(folder).as_posix()) not in files:
                files[name] = path.read_bytes()
                waiting += _imports(name, files[name]) if follow and path.suffix == ".py" else ()
    return dict(sorted(files.items()))


def digest_of(files: Mapping[str, bytes]) -> str:
    """Of their names and contents."""
    parts = [(name, hashlib.sha256(content).hexdigest()) for name, content in files.items()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _paths(folder: Path, steps: Sequence[str]) -> list[Path]:
    for step in steps:
        if (folder / step / "__init__.py").is_file():
            return [path for path in (folder / step).rglob("*") if path.name.endswith(_SUFFIXES) and path.is_file()]
        if found := [path for suffix in _SUFFIXES if (path := folder / f"{step}{suffix}").is_file()]:
            return found
        folder /= step
    return []


def _imports(name: str, source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # running it tells more
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                above = name.split("/")[: -node.level] if node.level else []
                yield from (".".join(filter(None, [*above, node.module, alias.name])) for alias in node.names)


@dataclass(frozen=True)
class Sources(MetaPathFinder, Loader):
    """The files of `module_files`, as a private package."""

    folder: str
    files: Mapping[str, bytes] = field(hash=False, repr=False)

    def module(self, name: str) -> ModuleType:
        """One of them, run on first use."""
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        return import_module(f"{self._package}.{name}")

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """A compiled module is left to Python, which reads it from the folder."""
        package, *steps = fullname.split(".")
        if package != self._package:
            return None
        below, file = "".join(f"{step}/" for step in steps), self._file(fullname)
        is_package = file != f"{below[:-1]}.py" and any(name.startswith(below) for name in self.files)
        if not (file or is_package):
            return None
        spec = ModuleSpec(fullname, self, origin=str(Path(self.folder, file or below)))
        spec.has_location = bool(file)
        spec.submodule_search_locations = [str(Path(self.folder, below))] if is_package else None
        return spec

    def exec_module(self, module: ModuleType) -> None:
        """Its own `import` statements look in the folder first, as a script's do."""
        if file := self._file(module.__name__):
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
            exec(compile(self.files[file], str(Path(self.folder, file)), "exec", dont_inherit=True), vars(module))

    def get_source(self, fullname: str) -> str | None:
        """For tracebacks on a machine without the files."""
        return decode_source(self.files[file]) if (file := self._file(fullname)) else None

    @cached_property
    def _package(self) -> str:
        return f"_sweeprig_{digest_of({**self.files, self.folder: b''})}"

    def _file(self, fullname: str) -> str | None:
        stem = "/".join(fullname.split(".")[1:])
        return next((name for name in (f"{stem}/__init__.py", f"{stem}.py") if name in self.files), None)

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        top = name.partition(".")[0]
        if level or not any(file.startswith((f"{top}.", f"{top}/")) for file in self.files):
            return builtins.__import__(name, globals, locals, fromlist, level)
        found = builtins.__import__(f"{self._package}.{name}", globals, locals, fromlist)
        return found if fromlist else sys.modules[f"{self._package}.{top}"]
