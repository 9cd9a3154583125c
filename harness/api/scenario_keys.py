"""Turning Python objects into the keys of a scenario file, so that a study in Python runs as its TOML would.

A rig, a function or a device becomes a [[rig]] table, and a method becomes a [[method]] table. Two keys of a method
belong to the whole scenario, so that all methods are compared alike: the sample rate and the level. On a method
`level_db` is the sample peak, and in a scenario it is the true peak or the RMS. The scenario's meaning holds here.
"""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...analysis import Method
from ...core import InputError
from ...core.errors import errors_in
from ...sim import Rig
from .devices import find_device

RIG_KEYS = ("rigs", "device", "rig")  # in the order in which a scenario lists their rigs
_METHOD_KEYS = ("methods", "method")
_CALLER = 6  # the frames from `_common_level` up to the line that called `run`, for a warning to point at
_TWO_LEVELS = (
    "On a method level_db is the sample peak, and in a run it is the true peak (or the RMS, with equal='power'), "
    "which for an MLS is about 8 dB higher"
)


def scenario_table(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys as `ScenarioFile` takes them. Any rigs are under `rig`, and any methods under `method`."""
    table = {key: _plain(value) for key, value in keys.items() if key not in ("format", *RIG_KEYS, *_METHOD_KEYS)}
    if any(key in keys for key in RIG_KEYS):
        rigs = [entry for key in RIG_KEYS for entry in _entries(keys.get(key, ()), table_key="stage")]
        with errors_in("rigs"):
            table |= {"rigs": (), "device": (), "rig": _with_distinct_names(rigs, map(_rig_table, rigs))}
    if any(key in keys for key in _METHOD_KEYS):
        methods = [entry for key in _METHOD_KEYS for entry in _entries(keys.get(key, ()), table_key="kind")]
        if not methods:
            raise InputError('methods is empty. Give at least one, such as methods=["ess"]')
        table["method"] = _with_distinct_names(methods, map(_method_table, methods))
        objects = [method for _, method in methods if isinstance(method, Method)]
        table |= _common_rate(objects, table.get("rate")) | _common_level(objects, "level_db" in table)
    return table


def _entries(value: Any, table_key: str) -> list[tuple[str | None, Any]]:
    """Return each item with its name, if it has one, from a single item, a list of them, or a dict of them by name."""
    if isinstance(value, Mapping) and not value.keys() & {table_key, "like"}:
        return [(str(name), item) for name, item in value.items()]
    is_one = isinstance(value, str | Mapping | Rig | Method) or callable(value) or not isinstance(value, Iterable)
    return [(None, item) for item in ([value] if is_one else value)]


def _rig_table(entry: tuple[str | None, Any]) -> dict[str, Any]:
    if isinstance(item := entry[1], Mapping):
        return dict(_plain(item))
    device = find_device(item, {})
    return {"name": device.name, "like" if isinstance(device, Rig) else "device": device}


def _method_table(entry: tuple[str | None, Any]) -> dict[str, Any]:
    if isinstance(item := entry[1], Mapping):
        return dict(_plain(item))
    if isinstance(item, str):
        return {"kind": item}
    if isinstance(item, type) and issubclass(item, Method):
        return {"name": _class_name(item), "kind": item}
    if not isinstance(item, Method):
        raise InputError(
            f'one of the methods is a {type(item).__name__}. Give a Method, a name such as "ess", or a dict'
        )
    keys = {key: getattr(item, key) for key in item.model_fields_set - {"rate", "level_db"}}
    return {"name": _class_name(type(item)), "kind": type(item), **keys}


def _class_name(method: type[Method]) -> str:
    """Name a method by its kind, or a user's class that has set no kind of its own by the class's name."""
    return method.kind if "kind" in vars(method) else method.__name__


def _with_distinct_names(
    entries: list[tuple[str | None, Any]], tables: Iterable[dict[str, Any]]
) -> list[dict[str, Any]]:
    """Give each table the name that the caller chose. Objects that share a name are numbered: rig, rig-2."""
    counts = Counter[str]()
    named = []
    for (name, item), table in zip(entries, tables, strict=True):
        if name is None and "name" in table and not isinstance(item, Mapping):
            counts[table["name"]] += 1
            name = table["name"] + (f"-{counts[table['name']]}" if counts[table["name"]] > 1 else "")
        named.append(table if name is None else table | {"name": name})
    return named


def _common_rate(methods: list[Method], rate: int | None) -> dict[str, int]:
    rates = {method.rate for method in methods} | ({rate} if rate is not None and methods else set())
    if len(rates) > 1:
        raise InputError(
            f"the sample rates differ: {', '.join(map(str, rates))}. A run has one rate for all its methods"
        )
    return {"rate": rates.pop()} if rates else {}


def _common_level(methods: list[Method], has_level: bool) -> dict[str, float]:
    """Take a level that the methods were given as the run's, unless that has one, and warn that its meaning changes."""
    levels_db = sorted({method.level_db for method in methods if "level_db" in method.model_fields_set})
    if not levels_db:
        return {}
    if len(levels_db) > 1 and not has_level:
        raise InputError(f"the methods have the levels {levels_db}. Give level_db to run() instead. {_TWO_LEVELS}")
    outcome = "is replaced by the run's" if has_level else "is taken as the run's"
    warnings.warn(f"A method's level_db {outcome}. {_TWO_LEVELS}. Give level_db to run() alone.", stacklevel=_CALLER)
    return {} if has_level else {"level_db": levels_db[0]}


def _plain(value: Any) -> Any:
    """Turn arrays, ranges, tuples, NumPy's numbers and paths into what TOML would give."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
