"""A scenario's rigs: named, written out, or made from another, with keys that vary or are drawn at random."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from ...core import InputError
from ...core.builtin import locate
from ...core.errors import blame, unknown
from ...core.model import Model
from ...core.seeds import generator
from ...sim import Rig, load_rig
from ...sim.rig import rig_from_table
from .schema import Keys, Names, ScenarioFile, flattened, value_lists


class Draw(Model):
    """A value that each seed draws anew: evenly, evenly in its logarithm, or from a list."""

    uniform: tuple[float, float] | None = None
    log: tuple[float, float] | None = None
    choice: tuple[Any, ...] | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(value is not None for _, value in self) != 1 or (self.log and self.log[0] * self.log[1] <= 0):
            raise InputError("give one of uniform = [A, B], log = [A, B] with A and B of one sign, or choice = [...]")
        return self

    def value(self, share: float) -> Any:
        """For a share from 0 to 1."""
        if self.choice:
            return self.choice[min(int(share * len(self.choice)), len(self.choice) - 1)]
        low, high = self.uniform or self.log or (0, 0)
        return low * (high / low) ** share if self.log else low + (high - low) * share


class _Derivation(Model):
    like: str | None = None
    without: Names = ()
    set: Keys = Field(default_factory=dict)
    vary: Keys = Field(default_factory=dict)
    draw: Keys = Field(default_factory=dict)


@dataclass(frozen=True)
class RigEntry:
    """A rig, and its keys that vary or are drawn. Each key is STAGE.KEY."""

    rig: Rig
    vary: dict[str, list[Any]] = field(default_factory=dict)
    draw: dict[str, Draw] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """Of its variants."""
        return math.prod(map(len, self.vary.values()))

    def variants(self, folder: Path) -> Iterator[tuple[Keys, Rig]]:
        """Each combination of the varied keys, with its rig."""
        for values in itertools.product(*self.vary.values()):
            conditions = dict(zip(self.vary, values, strict=True))
            with blame(f"rig {self.rig.name!r}"):
                yield conditions, changed(self.rig, located(conditions, folder))


def drawn(draws: Mapping[str, Draw], seed: int) -> Keys:
    """The values for one seed. They depend on the key alone, so that rigs which share it draw alike."""
    return {key: draw.value(generator(seed, "draw", key).random()) for key, draw in draws.items()}


def located(keys: Keys, folder: Path) -> Keys:
    """The files that a scenario names lie beside it."""
    files = {key: value for key, value in keys.items() if key.endswith(".file") and isinstance(value, str)}
    return keys | {key: (folder / name).absolute() for key, name in files.items()}


def drawn_files(draws: Mapping[str, Draw], folder: Path) -> dict[str, Path]:
    """Those that may be drawn, by their names in the scenario."""
    paths = {
        name: located({key: name}, folder)[key]
        for key, draw in draws.items()
        for name in draw.choice or ()
        if isinstance(name, str)
    }
    return {name: path for name, path in paths.items() if isinstance(path, Path)}


def stage_names(rig: Rig) -> list[str]:
    """By default a stage is named after its kind."""
    return [stage.name or stage.kind for stage in rig.stages]


def own_keys(rig: Rig, keys: Mapping[str, Any]) -> Keys:
    """Those that belong to a stage of this rig."""
    return {key: value for key, value in keys.items() if key.partition(".")[0] in stage_names(rig)}


def changed(rig: Rig, keys: Mapping[str, Any], without: Collection[str] = ()) -> Rig:
    """The rig with other values, and without some stages."""
    stages = dict(zip(stage_names(rig), rig.stages, strict=True))
    updates: dict[str, Keys] = {}
    for name in (*without, *(key.partition(".")[0] for key in keys)):
        if name not in stages:
            raise InputError(f"{unknown('stage', name, stages)}. A rig's key is written STAGE.KEY")
    for key, value in keys.items():
        name, *path = key.split(".")
        table = updates.setdefault(name, stages[name].model_dump(exclude_unset=True))
        for step in path[:-1]:
            table = table.setdefault(step, {})
        if not path or not isinstance(table, dict):
            raise InputError(f"{key} names no key of the stage {name!r}")
        table[path[-1]] = value
    for name, values in updates.items():
        with blame(f"stage {name!r}"):
            stages[name] = type(stages[name])(**values)
    return rig.model_copy(update={"stages": tuple(stage for name, stage in stages.items() if name not in without)})


def rig_entries(file: ScenarioFile, folder: Path) -> list[RigEntry]:
    """The rigs that the file names, and then those that it holds."""
    entries = [RigEntry(load_rig(locate("rig", name, folder=folder))) for name in file.rigs]
    for number, table in enumerate(file.rig, 1):
        with blame(f"rig {number}"):
            entries.append(_entry({"name": f"rig-{number}", **table}, entries, folder))
    return entries


def with_shared(entries: Sequence[RigEntry], file: ScenarioFile, *, strict: bool) -> list[RigEntry]:
    """The keys that the whole file varies or draws go to each rig that has their stage."""
    vary, draw = value_lists(file.vary), _draws(file.draw)
    for key in (*vary, *draw) if strict else ():
        if not any(own_keys(entry.rig, {key: None}) for entry in entries):
            raise InputError(f"no rig has the stage of {key}. A rig's key is written STAGE.KEY")
    shared = [RigEntry(e.rig, own_keys(e.rig, vary) | e.vary, own_keys(e.rig, draw) | e.draw) for e in entries]
    for entry, share in itertools.product(shared, (0, 1)):  # a bad key is refused now, not in some trial
        with blame(f"rig {entry.rig.name!r}: draw"):
            changed(entry.rig, {key: each.value(share) for key, each in entry.draw.items()})
    return [RigEntry(e.rig, e.vary, {k: v for k, v in e.draw.items() if k not in e.vary}) for e in shared]


def _entry(table: Keys, earlier: Sequence[RigEntry], folder: Path) -> RigEntry:
    how = _Derivation(**{key: table.pop(key) for key in _Derivation.model_fields if key in table})
    rig = rig_from_table(table, folder)
    if how.like:
        known = {entry.rig.name.lower(): entry.rig for entry in earlier}
        base = known.get(how.like.lower()) or load_rig(locate("rig", how.like, folder=folder))
        own = {key: getattr(rig, key) for key in rig.model_fields_set - {"stages"}}
        rig = Rig([*base.stages, *rig.stages], **{"full_scale_spl_db": base.full_scale_spl_db} | own)
    rig = changed(rig, located(flattened(how.set), folder), how.without)
    return RigEntry(rig, value_lists(how.vary), _draws(how.draw))


def _draws(table: Keys) -> dict[str, Draw]:
    draws = {}
    for key, value in flattened(table, leaves=tuple(Draw.model_fields)).items():
        with blame(f"draw: {key}"):
            draws[key] = Draw(**value if isinstance(value, dict) else {})
    return draws
