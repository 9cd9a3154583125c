"""Finding a user's code, by its entry point or as module:name, and keeping its failures apart from ours.

A user's modules that lie in a folder, read once and run from memory.

So a file that is edited during a run changes nothing, another machine needs no disk, two folders may use one module
name, and nothing in the folder shadows a module of sweeprig's or of a library's.
"""

import ast
import builtins
import hashlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, reduce
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeVar

from .errors import InputError, SweeprigError, unknown
from .model import Model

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


M = TypeVar("M", bound=Model)
Role = Literal["method", "estimator", "stage", "metric"]

_REFERENCE = re.compile(r"\w+(\.\w+)*:\w+(\.\w+)*")


class PluginError(SweeprigError):
    """A user's code failed. In a run that fails one trial."""


@contextmanager
def guarded(name: str, *, may_refuse: bool = False) -> Iterator[None]:
    """For a user's code. Whatever it raises becomes a PluginError, but for an InputError if it `may_refuse`."""
    try:
        with redirect_stdout(sys.stderr):  # standard output may be our JSON
            yield
    except (KeyboardInterrupt, PluginError):
        raise
    except BaseException as error:
        if may_refuse and isinstance(error, InputError):
            raise
        last = traceback.extract_tb(error.__traceback__)[-1]
        place = f" ({Path(last.filename).name}, line {last.lineno})" * (not last.filename.startswith("<"))
        raise PluginError(f"{name} failed with {type(error).__name__}: {error}{place}") from error


@dataclass(frozen=True)
class Plugin:
    """Code that a user has named. It can be sent to another process, with its `sources` if it is not installed."""

    name: str
    target: str  # module:name
    digest: str  # of its code
    sources: Sources | None = None

    def load(self) -> Any:
        """The class or function."""
        module, _, path = self.target.partition(":")
        with guarded(f"importing {self.target}"):
            found = self.sources.module(module) if self.sources else import_module(module)
            return reduce(getattr, filter(None, path.split(".")), found)

    def same_here(self) -> bool:
        """Whether this process would run the code that was found."""
        return bool(self.sources) or self.digest == _installed_digest(self.target.partition(":")[0], tuple(sys.path))


def is_reference(name: str) -> bool:
    """Whether it has the form module:name."""
    return bool(_REFERENCE.fullmatch(name))


def installed(role: Role) -> Mapping[str, list[str]]:
    """The targets of the entry points, by name. None of them is imported."""
    return _entry_points(role, tuple(sys.path))


def find(role: Role, name: str, folder: Path | None) -> Plugin | None:
    """The plugin of this name, if there is one. With no `folder`, only an entry point counts."""
    if folder is not None:
        refuse_file_name(name, folder)
    if folder is not None and is_reference(name):
        target, files = name, module_files(folder, name.partition(":")[0])
        sources = Sources(str(folder.absolute()), files) if files else None
    elif targets := installed(role).get(name := name.strip().lower()):
        if len(targets) > 1:
            raise InputError(f"the {role} {name!r} is installed as {' and '.join(targets)}. Name one of those instead")
        target, sources = targets[0], None
    else:
        return None
    module = target.partition(":")[0]
    try:
        Plugin(name, target, "", sources).load()
    except PluginError as error:
        absent = isinstance(error.__cause__, ModuleNotFoundError) and error.__cause__.name == module.partition(".")[0]
        remedy = f". Install it, or put it in {folder.absolute()}" if absent and folder and name == target else ""
        raise InputError(f"the {role} {name!r} cannot be loaded: {error}{remedy}") from error
    digest = digest_of(sources.files) if sources else _installed_digest(module, tuple(sys.path))
    return Plugin(name, target, digest, sources)


def refuse_file_name(name: str, folder: Path) -> None:
    """A plugin is named by its module, and mine.py:Click is a likely first try."""
    file, colon, member = name.rpartition(":") if ".py:" in name else (name, ":", "NAME")
    if file.endswith(".py") and (path := folder / file).is_file():
        where = f", from the folder {path.parent}" * (path.parent.resolve() != folder.resolve())
        raise InputError(f"{name!r} names a file. Name its module, with no .py: {path.stem}{colon}{member}{where}")


def choose_model(
    role: Role, name: object, built_in: Mapping[str, type[M]], base: type, folder: Path | None, *, what: str = ""
) -> type[M]:
    """One of our own classes, which no plugin can replace, or else a plugin's."""
    if own := built_in.get(str(name).strip().lower()):
        return own
    if (plugin := find(role, str(name), folder)) is None:
        raise unknown(what or role, str(name), {**built_in, **installed(role)})
    found = plugin.load()
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{plugin.target} is no {role}. It must be a class that derives from one of sweeprig's")
    if inspect.isabstract(found):
        raise InputError(f"{plugin.target} must define {', '.join(sorted(vars(found)['__abstractmethods__']))}")
    named: type[M] = _named(plugin, plugin.load())
    return named


def plugin_of(model: object) -> Plugin | None:
    """Where a method or a stage came from, unless it is ours or was made in Python."""
    return getattr(model, "__plugin__", None)


@lru_cache(maxsize=256)
def _named(plugin: Plugin, model: Any) -> Any:
    """The class with the name that chose it as its `kind`, so that no result takes it for the one it derives from."""

    def initialise(self: Model, /, **values: Any) -> None:
        with guarded(plugin.name, may_refuse=True):
            model.__init__(self, **values)

    members = {
        "kind": plugin.name,
        "__plugin__": plugin,
        "__doc__": model.__doc__,
        "__module__": model.__module__,
        "__init__": initialise,
        "__reduce__": lambda self: (_blank, (plugin,), self.__getstate__()),
    }
    return type(model)(model.__name__, (model,), members)


def _blank(plugin: Plugin) -> Any:
    return object.__new__(_named(plugin, plugin.load()))


@lru_cache(maxsize=16)
def _entry_points(role: Role, _: tuple[str, ...]) -> dict[str, list[str]]:
    from importlib.metadata import distributions

    found: dict[str, list[str]] = {}
    for distribution in distributions():
        try:
            points = [(p.name, p.value) for p in distribution.entry_points if p.group == f"sweeprig.{role}s"]
        except Exception:  # another package's damaged metadata
            continue
        for name, value in points:
            target = "".join(value.partition("[")[0].split())
            found[name.lower()] = sorted({target, *found.get(name.lower(), ())})
    return dict(sorted(found.items()))


@lru_cache(maxsize=64)
def _installed_digest(module: str, _: tuple[str, ...]) -> str:
    """Of its whole package. It is kept, since the process goes on running what it has imported."""
    steps = module.split(".")
    for count in range(1, len(steps) + 1):  # a namespace package has no file
        if file := getattr(import_module(".".join(steps[:count])), "__file__", None):
            path = Path(file).parent if Path(file).stem == "__init__" else Path(file)
            shared = path.parent.name in ("site-packages", "dist-packages") or steps[0] in sys.stdlib_module_names
            return digest_of(module_files(path.parent, path.name.partition(".")[0], follow=not shared and count == 1))
    return ""
