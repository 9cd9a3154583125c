"""Expand the methods of a scenario into their variants, each with a plan for its measurement.

A [[method]] table mixes the method's parameters with three sections: `channels` (outputs and inputs), `analysis`
(corrections, gating and exports) and `arguments` (for a user's estimator). Here they all become one flat table with
dotted keys, such as `analysis.gate_s`, so that any of them can be shared between methods, varied or overridden alike.

A variant has one value for each varied key. A plan says how it is played and analysed. A claim's cause is what makes a
statement about the results true, and ablation removes it, to show that the claim can fail.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from ...analysis import Method, Turns
from ...analysis.methods import METHODS
from ...core.errors import InputError, errors_in, unknown_name
from ...core.model import Model, contains_path
from ...core.plugins import choose_model, plugin_of
from ..measurement.devices import DeviceOptions, Inputs
from ..measurement.estimator import Estimator, EstimatorKeys
from ..measurement.pipeline import Plan
from ..measurement.processing import Processing, Processor
from .schema import Cause, Keys, ScenarioFile, Variations, combinations, flatten_keys, parse_variations

_SET_BY_SCENARIO = ("rate", "level_db")
_SECTIONS = ("channels", "analysis", "arguments")


class MethodVariant(NamedTuple):
    """A method with one value for each varied key."""

    name: str
    varied: Keys
    plan: Plan
    device_options: DeviceOptions
    fixed_seed: bool  # whether the file gives the stimulus a seed; if not, each trial's seed is used


@dataclass(frozen=True)
class MethodEntry:
    """One [[method]] table, with the keys that the file gives to all methods merged in."""

    name: str
    kind: type[Method]
    fixed: Keys
    vary: Variations
    only: Keys  # selects the cases in which the method runs
    forced: Keys = field(default_factory=dict)  # these replace even the varied keys, to remove a claim's cause

    def variants(self, rate: int, folder: Path, overrides: Keys) -> Iterator[MethodVariant]:
        """Yield a variant for each combination of the varied keys.

        File names are relative to `folder`. `overrides` are the command line's keys for `channels` and `analysis`.

        The key `repair` is short for `analysis.repair`.
        """
        for varied in combinations(self.vary):
            keys = self.fixed | varied | self.forced
            if "repair" in keys:
                keys["analysis.repair"] = keys.pop("repair")
            with errors_in(f"method {self.name!r}"):
                method, estimator = self._build_method(keys, rate, folder)
            with errors_in("channels"):
                turns, options = _parse_channels(_section(keys, "channels"), _section(overrides, "channels"))
            with errors_in("analysis"):
                analysis = _resolve_paths(Processing, _section(keys, "analysis"), folder)
                analysis |= _section(overrides, "analysis") | ({"repair": False} if estimator else {})
                processor = Processor(Processing(**analysis), rate)
                if estimator and "kernels" in (processor.options.export or ()):
                    raise InputError(f"the kernels come from our own estimator, and {self.name!r} has another")
            plan = Plan(method, turns, options, processor, estimator)
            yield MethodVariant(self.name, varied, plan, options, fixed_seed="seed" in keys)

    def _build_method(self, keys: Keys, rate: int, folder: Path) -> tuple[Method, Estimator | None]:
        """Build the method, and the user's estimator if the keys name one. A key that both have is the method's."""
        parameters = {key: value for key, value in keys.items() if key.partition(".")[0] not in _SECTIONS}
        estimator_only = EstimatorKeys.model_fields.keys() - self.kind.model_fields.keys()
        estimator_keys = {key: parameters.pop(key) for key in list(parameters) if key in estimator_only}
        if arguments := _section(keys, "arguments"):
            estimator_keys["arguments"] = arguments
        estimator = Estimator.from_keys(EstimatorKeys(**estimator_keys), folder) if estimator_keys else None
        return self.kind(rate=rate, **_resolve_paths(self.kind, parameters, folder)), estimator


def method_entries(file: ScenarioFile, folder: Path) -> list[MethodEntry]:
    """Parse a scenario's [[method]] tables. A table's keys take precedence over those that the file gives to all."""
    with errors_in("stimulus"):
        shared, shared_vary = _fixed_and_varied({"channels": file.channels, "analysis": file.analysis} | file.stimulus)
    shared = {"analysis.repair": file.repair} | shared
    entries = []
    for number, table in enumerate(map(dict, file.method), 1):
        with errors_in(f"method {number}"):
            only = table.pop("only", {})
            if not isinstance(only, dict):
                raise InputError('only must be a table, such as only = { rig = "hall", level_db = -6 }')
            fixed, vary = _fixed_and_varied(table)
            if "kind" not in fixed:
                raise InputError(f"the key 'kind' is missing (it has {', '.join(table) or 'no key'})")
            if not isinstance(kind := fixed.pop("kind"), type):  # from Python it may be the class itself
                kind = choose_model("method", kind, METHODS, Method, folder)
            repairs = any(fixed.get(key) or any(vary.get(key, ())) for key in ("repair", "analysis.repair"))
            if repairs and (plugin_of(kind) or {"estimator", "command"} & {*fixed, *vary}):
                raise InputError("repair goes with our own estimators. A plugin's response is scored unchanged")
        name = str(fixed.pop("name", _default_name(kind, fixed)))
        vary = {key: values for key, values in shared_vary.items() if key not in fixed} | vary
        entries.append(MethodEntry(name, kind, shared | fixed, vary, flatten_keys(only)))
    return entries


def ablate_methods(entries: list[MethodEntry], cause: Cause) -> list[MethodEntry]:
    """Force the keys that remove a claim's cause: KEY on every method that has it, and NAME.KEY on one method."""
    keys = flatten_keys(cause.method)
    unused = set(keys)
    ablated = []
    for entry in entries:
        forced = {}
        for full_key, value in keys.items():
            key = full_key.removeprefix(f"{entry.name}.")
            if key in (*entry.kind.model_fields, "repair") or key.partition(".")[0] in _SECTIONS:
                forced[key] = value
                unused.discard(full_key)
        ablated.append(replace(entry, forced=forced))
    if unused:
        raise InputError(f"cause: no method has the key {min(unused)}")
    return ablated


def _default_name(kind: type[Method], keys: Keys) -> str:
    """Name a method after its kind and any user's estimator, so that "ess+deconvolve" can stand beside "ess"."""
    if "estimator" in keys:
        return f"{kind.kind}+{str(keys['estimator']).rpartition(':')[2]}"
    return f"{kind.kind}+command" if "command" in keys else kind.kind


def _fixed_and_varied(table: Keys) -> tuple[Keys, Variations]:
    """Split a method's table into its fixed keys and its varied keys. A section's keys get its name in front."""
    fixed = {key: value for key, value in table.items() if key not in ("vary", *_SECTIONS)}
    for section in _SECTIONS:
        if not isinstance(table.get(section, {}), dict):
            raise InputError(f"{section} must be a table of keys")
        fixed |= {f"{section}.{key}": value for key, value in table.get(section, {}).items()}
    vary = parse_variations(table.get("vary", {}))
    for key in _SET_BY_SCENARIO:
        if key in fixed or key in vary:
            raise InputError(f"{key} belongs at the top of the scenario, so that all methods are compared alike")
    return fixed, vary


def _section(keys: Mapping[str, Any], name: str) -> Keys:
    """Return the keys of one section, without its name in front."""
    return {key.partition(".")[2]: value for key, value in keys.items() if key.startswith(f"{name}.")}


def _parse_channels(keys: Keys, overrides: Keys) -> tuple[Turns, DeviceOptions]:
    """Parse the section `channels`. Only the command line's `overrides` may choose a soundcard or its level limit."""
    allowed = [*Turns.model_fields, *Inputs.model_fields, "tail_s", "timeout_s"]
    if unknown_keys := [key for key in keys if key not in allowed]:
        raise unknown_name("key", unknown_keys[0], allowed)
    values = keys | overrides
    turns = Turns(**{key: values.pop(key) for key in Turns.model_fields if key in values})
    return turns, DeviceOptions(**values)


def _resolve_paths(model: type[Model], table: Keys, folder: Path) -> Keys:
    """Make the values of a model's path fields absolute. They are relative to the scenario's folder."""

    def resolve(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(resolve, value))
        return str((folder / value).absolute()) if isinstance(value, str) else value

    path_keys = [key for key, info in model.model_fields.items() if contains_path(info.annotation)]
    return {key: resolve(value) if key in path_keys else value for key, value in table.items()}
