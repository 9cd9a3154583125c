"""Importing a user's Python modules from a folder: they are read once, and then run from memory.

This has four advantages over adding the folder to `sys.path`. A file that is edited during a run changes nothing.
The code can be sent to a process on another machine, with no shared disk. Two folders may use the same module name.
And nothing in the folder can shadow a module of sweeprig's or of a library's.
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

from .guard import note_input

_SUFFIXES = (".py", *EXTENSION_SUFFIXES)


def module_files(folder: Path, module: str, *, follow: bool = True) -> dict[str, bytes]:
    """Read a module in `folder` with the rest of its package, and return the contents by relative path.

    With `follow`, the modules that it imports from the folder are read too. The result is empty if the folder has
    no such module.
    """
    files: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        for path in _module_paths(folder, waiting.pop().split(".")):
            if (name := path.relative_to(folder).as_posix()) not in files:
                note_input(path)
                files[name] = path.read_bytes()
                waiting += _imported_names(name, files[name]) if follow and path.suffix == ".py" else ()
    return dict(sorted(files.items()))


def files_digest(files: Mapping[str, bytes]) -> str:
    """Return a short hash of some files' names and contents."""
    parts = [(name, hashlib.sha256(content).hexdigest()) for name, content in files.items()]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _module_paths(folder: Path, steps: Sequence[str]) -> list[Path]:
    """Return the files of the first module or package along a dotted name, which `steps` holds in parts."""
    for step in steps:
        if (folder / step / "__init__.py").is_file():
            return [path for path in (folder / step).rglob("*") if path.name.endswith(_SUFFIXES) and path.is_file()]
        if found := [path for suffix in _SUFFIXES if (path := folder / f"{step}{suffix}").is_file()]:
            return found
        folder /= step
    return []


def _imported_names(name: str, source: bytes) -> Iterator[str]:
    """Yield the absolute dotted names that a file's import statements mention. `name` is its relative path."""
    with suppress(SyntaxError, ValueError):  # importing the file will report this better
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                above = name.split("/")[: -node.level] if node.level else []
                yield from (".".join(filter(None, [*above, node.module, alias.name])) for alias in node.names)


@dataclass(frozen=True)
class UserModules(MetaPathFinder, Loader):
    """The files from `module_files`, which Python's import system loads as a package with a private name."""

    folder: str
    files: Mapping[str, bytes] = field(hash=False, repr=False)

    def module(self, name: str) -> ModuleType:
        """Import one of the modules, by the name that the user knows."""
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        return import_module(f"{self._package}.{name}")

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        """Claim the modules of the private package. Python itself reads a compiled one from the folder."""
        package, *steps = fullname.split(".")
        if package != self._package:
            return None
        below = "".join(f"{step}/" for step in steps)
        file = self._file(fullname)
        is_package = file != f"{below[:-1]}.py" and any(name.startswith(below) for name in self.files)
        if not (file or is_package):
            return None
        spec = ModuleSpec(fullname, self, origin=str(Path(self.folder, file or below)))
        spec.has_location = bool(file)
        spec.submodule_search_locations = [str(Path(self.folder, below))] if is_package else None
        return spec

    def exec_module(self, module: ModuleType) -> None:
        """Run a module, whose own `import` statements look in the folder first, as a script's do."""
        if file := self._file(module.__name__):
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
            exec(compile(self.files[file], str(Path(self.folder, file)), "exec", dont_inherit=True), vars(module))

    def get_source(self, fullname: str) -> str | None:
        """Return a module's text, for tracebacks on a machine that lacks the files."""
        return decode_source(self.files[file]) if (file := self._file(fullname)) else None

    @cached_property
    def _package(self) -> str:
        """The private package's name. It hashes the folder's path and the files, so different code never shares it."""
        return f"_sweeprig_{files_digest({**self.files, self.folder: b''})}"

    def _file(self, fullname: str) -> str | None:
        """Return the key in `files` of a module's source, given its dotted name within the private package."""
        stem = "/".join(fullname.split(".")[1:])
        return next((name for name in (f"{stem}/__init__.py", f"{stem}.py") if name in self.files), None)

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        """Stand in for `__import__`, and redirect absolute imports of the folder's modules to the private package."""
        top = name.partition(".")[0]
        if level or not any(file.startswith((f"{top}.", f"{top}/")) for file in self.files):
            return builtins.__import__(name, globals, locals, fromlist, level)
        found = builtins.__import__(f"{self._package}.{name}", globals, locals, fromlist)
        return found if fromlist else sys.modules[f"{self._package}.{top}"]
