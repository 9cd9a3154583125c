"""A scenario's methods, each with its channels and analysis, and the keys that vary."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...analysis import Method, Turns
from ...analysis.methods import METHODS
from ...core import InputError
from ...core.errors import blame, unknown
from ...core.model import Model
from ...core.plugins import choose_model, plugin_of
from ..measurement.devices import DeviceOptions, Inputs
from ..measurement.estimator import Estimator, EstimatorKeys
from ..measurement.pipeline import Plan
from ..measurement.processing import Processing, Processor
from .schema import Keys, ScenarioFile, flattened, value_lists

_SET_BY_SCENARIO = ("rate", "level_db")
_SECTIONS = ("channels", "analysis", "arguments")


@dataclass(frozen=True)
class MethodEntry:
    """A [[method]] table. Keys of its channels and its analysis have the section's name in front."""

    name: str
    kind: type[Method]
    fixed: Keys
    vary: dict[str, list[Any]]
    only: Keys  # the cases that it runs in
    forced: Keys = field(default_factory=dict)  # keys that replace even the varied ones

    @property
    def count(self) -> int:
        """Of its variants."""
        return math.prod(map(len, self.vary.values()))

    def variants(self, rate: int, folder: Path, given: Keys) -> Iterator[tuple[Keys, Plan, DeviceOptions, bool]]:
        """The varied keys, the plan, how to open the device, and whether the method has its own seed."""
        for values in itertools.product(*self.vary.values()):
            varied = dict(zip(self.vary, values, strict=True))
            keys = self.fixed | varied | self.forced
            if "repair" in keys:
                keys["analysis.repair"] = keys.pop("repair")
            with blame(f"method {self.name!r}"):
                own = {key: value for key, value in keys.items() if key.partition(".")[0] not in _SECTIONS}
                replacing = [key for key in own if key in EstimatorKeys.model_fields]
                theirs = {key: own.pop(key) for key in replacing if key not in self.kind.model_fields}
                theirs |= {"arguments": arguments} if (arguments := _section(keys, "arguments")) else {}
                estimator = Estimator.of(EstimatorKeys(**theirs), folder) if theirs else None
                method = self.kind(rate=rate, **_with_paths(self.kind, own, folder))
            with blame("channels"):
                turns, options = _channels(_section(keys, "channels"), _section(given, "channels"))
            with blame("analysis"):
                analysis = _with_paths(Processing, _section(keys, "analysis"), folder) | _section(given, "analysis")
                analysis |= {"repair": False} if estimator else {}
                processor = Processor(Processing(**analysis), rate)
                if estimator and "kernels" in (processor.options.export or ()):
                    raise InputError(f"the kernels come from our own estimator, and {self.name!r} has another")
            yield varied, Plan(method, turns, options, processor, estimator), options, "seed" in own


def method_entries(file: ScenarioFile, folder: Path) -> list[MethodEntry]:
    """Each table's own keys come first, and then those that the file gives to all."""
    with blame("stimulus"):
        shared, shared_vary = _split({"channels": file.channels, "analysis": file.analysis} | file.stimulus)
    shared = {"analysis.repair": file.repair} | shared
    entries = []
    for number, table in enumerate(file.method, 1):
        with blame(f"method {number}"):
            table = dict(table)
            if not isinstance(only := table.pop("only", {}), dict):
                raise InputError('only must be a table, such as only = { rig = "hall", level_db = -6 }')
            fixed, vary = _split(table)
            if "kind" not in fixed:
                raise InputError(f"the key 'kind' is missing (it has {', '.join(table) or 'no key'})")
            kind = choose_model("method", fixed.pop("kind"), METHODS, Method, folder)
            asked = [each for key in ("repair", "analysis.repair") for each in (fixed.get(key), *vary.get(key, ()))]
            if any(asked) and (plugin_of(kind) or {"estimator", "command"} & {*fixed, *vary}):
                raise InputError("repair goes with our own estimators. Another is scored exactly as it answers")
        name = str(fixed.pop("name", _default_name(kind, fixed)))
        vary = {key: values for key, values in shared_vary.items() if key not in fixed} | vary
        entries.append(MethodEntry(name, kind, shared | fixed, vary, flattened(only)))
    return entries


def _default_name(kind: type[Method], keys: Keys) -> str:
    """Such as ess+deconvolve, so that it can stand beside ess."""
    if "estimator" in keys:
        return f"{kind.kind}+{str(keys['estimator']).rpartition(':')[2]}"
    return f"{kind.kind}+command" if "command" in keys else kind.kind


def _split(table: Keys) -> tuple[Keys, dict[str, list[Any]]]:
    fixed = {key: value for key, value in table.items() if key not in ("vary", *_SECTIONS)}
    for section in _SECTIONS:
        if not isinstance(keys := table.get(section, {}), dict):
            raise InputError(f"{section} must be a table of keys")
        fixed |= {f"{section}.{key}": value for key, value in keys.items()}
    vary = value_lists(table.get("vary", {}))
    for key in _SET_BY_SCENARIO:
        if key in fixed or key in vary:
            raise InputError(f"{key} belongs at the top of the scenario, so that all methods are compared alike")
    return fixed, vary


def _section(keys: Mapping[str, Any], name: str) -> Keys:
    return {key.partition(".")[2]: value for key, value in keys.items() if key.startswith(f"{name}.")}


def _channels(own: Keys, given: Keys) -> tuple[Turns, DeviceOptions]:
    """Which card plays, and how loud it may, is for the command line alone to say."""
    allowed = [*Turns.model_fields, *Inputs.model_fields]
    if strange := [key for key in own if key not in allowed]:
        raise unknown("key", strange[0], allowed)
    values = own | given
    return Turns(**{key: values.pop(key) for key in Turns.model_fields if key in values}), DeviceOptions(**values)


def _with_paths(model: type[Model], table: Keys, folder: Path) -> Keys:
    """The files that a scenario names lie beside it."""

    def located(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(located, value))
        return str((folder / value).absolute()) if isinstance(value, str) else value

    paths = [key for key, info in model.model_fields.items() if "Path" in str(info.annotation)]
    return {key: located(value) if key in paths else value for key, value in table.items()}
