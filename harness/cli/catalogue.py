"""What sweeprig offers: scenarios, rigs, methods, stages and metrics."""

import inspect
import re
from pathlib import Path
from typing import Any, get_args

from ...analysis import Method
from ...analysis.methods import METHODS
from ...analysis.scoring import METRICS
from ...core import InputError
from ...core.builtin import Kind, built_in
from ...core.errors import unknown
from ...core.files import read_table
from ...core.model import Model, explain, summary_of
from ...core.plugins import Role, choose_model, find, installed, is_reference
from ...sim.stage import Stage
from ...sim.stages import KINDS


def catalogue() -> dict[str, dict[str, str]]:
    """For each group, a line about each name."""
    metrics = {re.sub(r"^h\d", "hN", re.sub(r"\d+hz", "OCTAVEhz", name)): m.meaning for name, m in METRICS.items()}
    groups = {
        "scenarios": _files("scenario", "title"),
        "rigs": _files("rig", "description"),
        "methods": {name: summary_of(method) for name, method in METHODS.items()},
        "stages": {name: summary_of(stage) for name, stage in KINDS.items()},
        "metrics": {
            name: re.sub(r"the \d+ Hz octave", "one octave", re.sub(r"order \d", "order N", text))
            for name, text in metrics.items()
        },
    }
    for role in get_args(Role):
        for name in installed(role):
            own = groups.setdefault(f"{role}s", {})
            own[name] = f"{own[name]} A plugin of this name is ignored." if name in own else _plugin_line(role, name)
    return groups


def keys_of(name: str) -> dict[str, dict[str, str]]:
    """A line about each key of the method or stage called `name`. A name may be both."""
    groups: dict[Role, tuple[dict[str, Any], type[Model]]] = {"method": (METHODS, Method), "stage": (KINDS, Stage)}
    known = {role: [*own, *installed(role)] for role, (own, _) in groups.items()}
    roles = [role for role in groups if name.strip().lower() in known[role]]
    if is_reference(name) and (plugin := find("method", name, Path())):
        roles = ["stage" if Stage in getattr(plugin.load(), "__mro__", ()) else "method"]
    if not roles:
        raise unknown("method or stage", name, dict.fromkeys(kind for kinds in known.values() for kind in kinds))
    models: dict[Role, Any] = {role: choose_model(role, name, *groups[role], Path()) for role in roles}
    return {
        f"{role} {model.kind}": {key: explain(field) for key, field in model.model_fields.items()}
        for role, model in models.items()
    }


def _plugin_line(role: Role, name: str) -> str:
    try:
        plugin = find(role, name, None)
    except InputError as error:
        return f"Broken: {error}"
    assert plugin
    summary = inspect.cleandoc(plugin.load().__doc__ or "").partition("\n")[0]
    return f"{summary} From {plugin.target}.".strip()


def _files(kind: Kind, key: str) -> dict[str, str]:
    return {name: " ".join(read_table(path, syntax="TOML")[key].split()) for name, path in built_in(kind).items()}
