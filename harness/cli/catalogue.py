"""The texts that `sweeprig list` prints: a line on each scenario, rig, method, stage, metric and plugin, or key.

They are the docstrings and descriptions of the things themselves, so a new one is listed with no further code.

A rig is a simulated device, made of stages such as a filter or noise. A scenario is a file that says which methods
measure which rigs. A key is a parameter of a method or a stage.
"""

import inspect
import re
from pathlib import Path
from typing import Any, get_args

from ...analysis import Method
from ...analysis.methods import METHODS
from ...analysis.scoring import METRICS
from ...core.builtin import Kind, built_in
from ...core.errors import InputError, unknown_name
from ...core.files import read_table
from ...core.model import Model, describe_field, summary_line
from ...core.plugins import Role, choose_model, find_plugin, installed_plugins, is_import_path, refuse_file_name
from ...sim.stage import Stage
from ...sim.stages import KINDS

_REGISTRIES: dict[Role, tuple[dict[str, Any], type[Model]]] = {"method": (METHODS, Method), "stage": (KINDS, Stage)}


def build_catalogue() -> dict[str, dict[str, str]]:
    """Return a line on each name, under the title of its kind. Metrics of one family share a line, as hN_error_db.

    A family is the same metric for each harmonic order N, or for each octave band.
    """
    sections = {
        "scenarios": _describe_files("scenario", "title"),
        "rigs": _describe_files("rig", "description"),
        "methods": {name: summary_line(method) for name, method in METHODS.items()},
        "stages": {name: summary_line(stage) for name, stage in KINDS.items()},
        "metrics": {},
    }
    for name, metric in METRICS.items():
        family = re.sub(r"^h\d", "hN", re.sub(r"\d+hz", "OCTAVEhz", name))
        meaning = re.sub(r"the \d+ Hz octave", "one octave", metric.meaning)
        sections["metrics"][family] = re.sub(r"order \d", "order N", meaning)
    for role in get_args(Role):
        for name in installed_plugins(role):
            lines = sections.setdefault(f"{role}s", {})
            if name in lines:
                lines[name] += " A plugin of this name is ignored."
            else:
                lines[name] = _describe_plugin(role, name)
    return sections


def built_in_file(name: str) -> Path | None:
    """Return the file of a built-in rig or scenario, or None if there is none of this name.

    A name that is also a method's, such as silence-sweep, means the method. Its file is then named silence-sweep.toml.
    """
    files = built_in("rig") | built_in("scenario")
    return None if name.lower() in METHODS else files.get(name.lower().removesuffix(".toml"))


def describe_keys(name: str) -> dict[str, dict[str, str]]:
    """Return a line on each key of the method or stage called `name`. A name such as noise is both, and gets both."""
    refuse_file_name(name, Path())
    known = {role: [*registry, *installed_plugins(role)] for role, (registry, _) in _REGISTRIES.items()}
    roles = [role for role in known if name.strip().lower() in known[role]]
    if is_import_path(name) and (plugin := find_plugin("method", name, Path())):
        roles = ["stage" if Stage in getattr(plugin.load(), "__mro__", ()) else "method"]
    if not roles:
        raise unknown_name("method or stage", name, dict.fromkeys(kind for kinds in known.values() for kind in kinds))
    models: dict[Role, Any] = {role: choose_model(role, name, *_REGISTRIES[role], Path()) for role in roles}
    return {
        f"{role} {model.kind}": {key: describe_field(field) for key, field in model.model_fields.items()}
        for role, model in models.items()
    }


def _describe_plugin(role: Role, name: str) -> str:
    try:
        plugin = find_plugin(role, name, None)
    except InputError as error:
        return f"Broken: {error}"
    assert plugin
    summary = inspect.cleandoc(plugin.load().__doc__ or "").partition("\n")[0]
    return f"{summary} From {plugin.target}.".strip()


def _describe_files(kind: Kind, key: str) -> dict[str, str]:
    """Return the text of `key` in each built-in file of a kind, on one line."""
    return {name: " ".join(read_table(path, syntax="TOML")[key].split()) for name, path in built_in(kind).items()}
