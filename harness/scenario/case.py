"""Choosing cases by their rig, method, level and varied keys.

A case, with all that a trial of it needs.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from ...analysis import Method
from ...core import InputError
from ...core.arrays import Band
from ...core.audio import stamp
from ...core.errors import unknown
from ...core.model import Model
from ...core.plugins import Plugin, plugin_of
from ...sim import Rig
from ..measurement.devices import DeviceOptions
from ..measurement.estimator import Program
from ..measurement.pipeline import Plan
from ..results.folder import IR
from ..results.schema import Case, Equal
from ..results.stimulus_file import describe
from .rigs import Draw, changed, drawn


@dataclass(frozen=True)
class Setup:
    """The method's level and seed are still to be set."""

    case: Case
    number: int  # among its scenario's cases, from 1
    device: Rig | str  # a soundcard is named as on the command line
    draw: dict[str, Draw]
    options: DeviceOptions
    plan: Plan
    own_seed: bool  # whether the file fixes the method's seed
    equal: Equal
    band_hz: Band
    tail_s: Band | None
    metrics: tuple[str, ...]
    explain: bool = False
    stored: bool = False  # whether its first trial is kept as a measurement, and plotted
    rival: "Setup | None" = None  # for agreement
    drawn_files: dict[str, Path] = field(default_factory=dict)  # by the names that `draw` chooses from
    scorers: dict[str, Plugin] = field(default_factory=dict)  # the metrics that are a user's

    @property
    def method(self) -> Method:
        """The plan's."""
        assert self.plan.method
        return self.plan.method

    @property
    def parameters(self) -> dict[str, Any]:
        """The method as it is stored, with any estimator that replaces its own."""
        return describe(self.method) | (self.plan.estimator.described if self.plan.estimator else {})

    @property
    def code(self) -> list[Plugin | Program]:
        """All of a user's that a trial runs."""
        models = [self.method, *(self.device.stages if isinstance(self.device, Rig) else ())]
        found = [*map(plugin_of, models), self.plan.estimator and self.plan.estimator.code, *self.scorers.values()]
        return [each for each in found if isinstance(each, Plugin | Program)] + (self.rival.code if self.rival else [])

    def device_for(self, seed: int) -> Rig | str:
        """With the values that this seed draws."""
        if not isinstance(self.device, Rig):
            return self.device
        keys = drawn(self.draw, seed)
        return changed(self.device, keys | {k: self.drawn_files[v] for k, v in keys.items() if k.endswith(".file")})

    @cached_property
    def definition(self) -> str:
        """A digest of all that the scenario says of this case, seeds apart. Files count by their contents.

        Defaults are left out, so a later version's new keys do not change it. A plugin counts by its name alone.
        """
        device, plan = self.device, self.plan
        rig = [device.full_scale_spl_db, [[s.kind, s] for s in device.stages]] if isinstance(device, Rig) else device
        method = [self.method.kind, self.method, self.case.level_db, self.equal]
        inputs = [self.options.inputs, self.options.reference, self.options.tail_s]
        parts: list[Any] = [
            rig,
            self.draw,
            method,
            plan.turns,
            inputs,
            plan.processor.options,
            self.band_hz,
            self.tail_s,
        ]
        parts += filter(None, [plan.estimator and plan.estimator.described, self.drawn_files, self.own_seed])
        return hashlib.sha256(json.dumps(parts, default=_plain, sort_keys=True).encode()).hexdigest()[:12]


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return value.model_dump(exclude_defaults=True)
    if isinstance(value, Path):
        file = value / IR if value.is_dir() else value
        return _digest(file, stamp(file))
    if isinstance(value, set | frozenset):  # whose order differs from process to process
        return sorted(map(repr, value))
    return value.tolist() if hasattr(value, "tolist") else repr(value)


@lru_cache(maxsize=64)
def _digest(path: Path, _: tuple[int, int]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def keys_of(case: Case) -> dict[str, Any]:
    """STAGE.KEY also goes by STAGE_KEY, and by KEY alone where no other key has that name."""
    dotted = {**case.conditions, **case.varied}
    last = [key.rpartition(".")[2] for key in dotted]
    keys = {short: value for short, value in zip(last, dotted.values(), strict=True) if last.count(short) == 1}
    keys |= {key.replace(".", "_").replace("-", "_"): value for key, value in dotted.items()} | dotted
    return keys | {"rig": case.rig, "method": case.method, "level_db": case.level_db}


def matching(cases: Sequence[Case], wanted: Mapping[str, Any], inherited: Mapping[str, Any] | None = None) -> list[int]:
    """The indices of the cases that have each wanted value, or one of a list of them, in the order of those lists.

    An `inherited` key counts only for a case that has it.
    """
    rows, inherited = [keys_of(case) for case in cases], inherited or {}
    for key in wanted:
        if not any(key in row for row in rows):
            raise unknown("key of a case", key, dict.fromkeys(key for row in rows for key in row if "." not in key))
    found = {}
    for index, row in enumerate(rows):
        own = {key: value for key, value in inherited.items() if key in row} | dict(wanted)
        places = [_place(row[key], value) if key in row else -1 for key, value in own.items()]
        if -1 not in places:
            found[index] = places
    if not found:
        asked = {key: value for key, value in inherited.items() if any(key in row for row in rows)} | dict(wanted)
        raise InputError("no case has " + " and ".join(f"{key} = {value!r}" for key, value in asked.items()))
    return sorted(found, key=found.__getitem__)


def _place(value: Any, wanted: Any) -> int:
    options = wanted if isinstance(wanted, list | tuple) and value != wanted else [wanted]
    plain = [each.lower() if isinstance(each, str) else each for each in (value, *options)]
    return plain[1:].index(plain[0]) if plain[0] in plain[1:] else -1
