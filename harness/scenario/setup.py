"""A case, with all that a trial of it needs."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

from ...analysis import Method
from ...analysis.estimate import Band
from ...core.model import Model
from ...core.plugins import Plugin, plugin_of
from ...core.recordings import stamp
from ...sim import Rig
from ..devices import DeviceOptions
from ..folder import IR
from ..plan import Plan
from ..plugins.program import Program
from ..results import Case, Equal
from ..stimulus_file import describe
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
