"""Finding a user's methods, estimators, stages and metrics, and keeping their failures apart from ours.

A plugin is named in one of two ways. An installed package offers it under an entry point in the group
`sweeprig.<role>s`, or the user writes `module:name` for a module that is installed or lies beside the scenario. Each
plugin carries a digest of its code, so that a resumed run or a worker can tell whether it has the same code.
docs/plugins.md describes plugins for their authors.
"""

import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import lru_cache, reduce
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, TypeVar, cast

from .errors import InputError, SweeprigError, unknown_name
from .model import Model
from .user_modules import UserModules, files_digest, module_files

M = TypeVar("M", bound=Model)
Role = Literal["method", "estimator", "stage", "metric", "device"]


class PluginError(SweeprigError):
    """A user's code failed. In a run, that fails one trial and the others go on."""


@contextmanager
def user_code(name: str, *, may_refuse: bool = False) -> Iterator[None]:
    """Run a user's code in the block: whatever it raises becomes a PluginError that begins with `name`.

    With `may_refuse` an InputError passes unchanged, so that a plugin can refuse its keys as our own classes do.
    """
    try:
        with redirect_stdout(sys.stderr):  # standard output may be our JSON
            yield
    except (KeyboardInterrupt, PluginError):
        raise
    except BaseException as error:
        if may_refuse and isinstance(error, InputError):
            raise
        last = traceback.extract_tb(error.__traceback__)[-1]
        place = f" ({Path(last.filename).name}, line {last.lineno})" if not last.filename.startswith("<") else ""
        raise PluginError(f"{name} failed with {type(error).__name__}: {error}{place}") from error


@dataclass(frozen=True)
class Plugin:
    """A class or function that a user has named, in a form that can be sent to another process.

    `name` is the user's word for it. `sources` holds its files if it lies in a folder and is not installed.
    """

    name: str
    target: str  # module:name
    digest: str  # of its code
    sources: UserModules | None = None

    def load(self) -> Any:
        """Import the class or function, and return it."""
        module, _, path = self.target.partition(":")
        with user_code(f"importing {self.target}"):
            found = self.sources.module(module) if self.sources else import_module(module)
            return reduce(getattr, filter(None, path.split(".")), found)

    def is_same_code_here(self) -> bool:
        """Tell whether this process would run the same code as the process that found the plugin."""
        return bool(self.sources) or self.digest == _installed_digest(self.target.partition(":")[0], tuple(sys.path))


def is_import_path(name: str) -> bool:
    """Tell whether a plugin's name has the form module:name."""
    return bool(re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", name))


def announce_code(path: Path, table: Mapping[str, Any]) -> None:
    """Say in one line on standard error which code and programs a rig or scenario file names, before any is imported.

    Such a file looks like plain data, and may have come from anyone.
    """
    if names := dict.fromkeys(_named_code(table, "")):
        listed = "; ".join(name if name.isprintable() else ascii(name) for name in names)
        print(f"sweeprig: {path} runs code: {listed}", file=sys.stderr)


def _named_code(value: Any, key: str) -> Iterator[str]:
    """Yield the functions, classes and commands within the value of a TOML key."""
    if isinstance(value, Mapping):
        for inner, each in value.items():
            yield from _named_code(each, inner.rpartition(".")[2])
    elif isinstance(value, list) and key == "command" and all(isinstance(word, str) for word in value):
        yield " ".join(value)
    elif isinstance(value, list):
        for each in value:
            yield from _named_code(each, key)
    elif isinstance(value, str) and key in ("device", "rigs"):
        yield from [value] if value.lower().startswith(("py:", "cmd:")) else []
    elif isinstance(value, str) and key in ("kind", "estimator", "metric", "metrics") and is_import_path(value):
        yield value


def installed_plugins(role: Role) -> Mapping[str, list[str]]:
    """Return the module:name targets of the entry points for a role, by their names, and import none of them."""
    return _entry_points(role, tuple(sys.path))


def find_plugin(role: Role, name: str, folder: Path | None) -> Plugin | None:
    """Return the plugin of this name, or None if there is none. One that cannot be imported raises InputError.

    A module:name is looked for in `folder` first. With no `folder` only entry points count, which is how a file that
    may come from anyone is kept from running code.
    """
    if folder is not None:
        refuse_file_name(name, folder)
    if folder is not None and is_import_path(name):
        target = name
        files = module_files(folder, name.partition(":")[0])
        sources = UserModules(str(folder.absolute()), files) if files else None
    elif targets := installed_plugins(role).get(name := name.strip().lower()):
        if len(targets) > 1:
            raise InputError(f"the {role} {name!r} is installed as {' and '.join(targets)}. Name one of those instead")
        target = targets[0]
        sources = None
    else:
        return None
    module = target.partition(":")[0]
    try:
        Plugin(name, target, "", sources).load()
    except PluginError as error:
        absent = isinstance(error.__cause__, ModuleNotFoundError) and error.__cause__.name == module.partition(".")[0]
        remedy = f". Install it, or put it in {folder.absolute()}" if absent and folder and name == target else ""
        cause = re.sub(r"_sweeprig_[0-9a-f]+\.", "", str(error))  # the private package of a folder's modules
        raise InputError(f"the {role} {name!r} cannot be loaded: {cause}{remedy}") from error
    digest = files_digest(sources.files) if sources else _installed_digest(module, tuple(sys.path))
    return Plugin(name, target, digest, sources)


def refuse_file_name(name: str, folder: Path) -> None:
    """Raise InputError, with the right spelling, for a name such as mine.py:Click that should be mine:Click."""
    file, colon, member = name.rpartition(":") if ".py:" in name else (name, ":", "NAME")
    if file.endswith(".py") and (path := folder / file).is_file():
        where = f", from the folder {path.parent}" if path.parent.resolve() != folder.resolve() else ""
        raise InputError(f"{name!r} names a file. Name its module, with no .py: {path.stem}{colon}{member}{where}")


def choose_model(
    role: Role, name: object, built_in: Mapping[str, type[M]], base: type, folder: Path | None, *, what: str = ""
) -> type[M]:
    """Return the method or stage class that `name` stands for.

    The `built_in` classes come first, so no plugin can replace one. A plugin's class must derive from `base`. `what`
    is the word for it in an error, by default the role.
    """
    if ours := built_in.get(str(name).strip().lower()):
        return ours
    if (plugin := find_plugin(role, str(name), folder)) is None:
        raise unknown_name(what or role, str(name), {**built_in, **installed_plugins(role)})
    found = plugin.load()
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"{plugin.target} is no {role}. It must be a class that derives from one of sweeprig's")
    if inspect.isabstract(found):
        raise InputError(f"{plugin.target} must define {', '.join(sorted(vars(found)['__abstractmethods__']))}")
    return cast(type[M], _named_subclass(plugin, plugin.load()))


def plugin_of(model: object) -> Plugin | None:
    """Return the plugin that a method or a stage came from, or None if it is built in or was made in Python."""
    return getattr(model, "__plugin__", None)


@lru_cache(maxsize=256)
def _named_subclass(plugin: Plugin, model: Any) -> Any:
    """Derive a class from a plugin's, whose `kind` is the name by which the user chose it.

    Results then never take it for the built-in class that it derives from. Its instances pickle through the plugin,
    since another process may be unable to import the class by name.
    """

    def initialise(self: Model, /, **values: Any) -> None:
        with user_code(plugin.name, may_refuse=True):
            model.__init__(self, **values)

    members = {
        "kind": plugin.name,
        "__plugin__": plugin,
        "__doc__": model.__doc__,
        "__module__": model.__module__,
        "__init__": initialise,
        "__reduce__": lambda self: (_blank_instance, (plugin,), self.__getstate__()),
    }
    return type(model)(model.__name__, (model,), members)


def _blank_instance(plugin: Plugin) -> Any:
    return object.__new__(_named_subclass(plugin, plugin.load()))


@lru_cache(maxsize=16)
def _entry_points(role: Role, _: tuple[str, ...]) -> dict[str, list[str]]:
    """Read the installed packages' entry points. The second argument is `sys.path`, which keys the cache."""
    from importlib.metadata import distributions

    found: dict[str, list[str]] = {}
    for distribution in distributions():
        with suppress(Exception):  # another package's damaged metadata
            for point in distribution.entry_points.select(group=f"sweeprig.{role}s"):
                target = "".join(point.value.partition("[")[0].split())
                found[point.name.lower()] = sorted({target, *found.get(point.name.lower(), ())})
    return dict(sorted(found.items()))


@lru_cache(maxsize=64)
def _installed_digest(module: str, _: tuple[str, ...]) -> str:
    """Return a digest of the code of the package that holds an installed module.

    It is cached for each `sys.path`, since a process goes on running what it has imported even if the files change.
    """
    steps = module.split(".")
    for count in range(1, len(steps) + 1):  # a namespace package has no file
        if file := getattr(import_module(".".join(steps[:count])), "__file__", None):
            path = Path(file).parent if Path(file).stem == "__init__" else Path(file)
            shared = path.parent.name in ("site-packages", "dist-packages") or steps[0] in sys.stdlib_module_names
            files = module_files(path.parent, path.name.partition(".")[0], follow=not shared and count == 1)
            return files_digest(files)
    return ""
