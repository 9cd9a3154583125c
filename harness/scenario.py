"""Scenario files: rigs x methods x parameters x seeds, with metrics and limits."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..analysis import Method
from ..analysis.methods import METHODS
from ..analysis.metrics import METRICS
from ..analysis.scoring import check_band
from ..core.builtin import locate
from ..core.errors import InputError, blame, unknown
from ..core.files import read_table
from ..core.limits import MAX_TRIALS
from ..core.model import AnyCase, Model, Rate, Seed, choose
from ..sim import Rig, load_rig
from ..sim.rig import rig_from_table, rig_to_table
from .measurement import scoring_band
from .results import Case, Equal, ScenarioFacts

_AS_LIST = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Names = Annotated[tuple[str, ...], _AS_LIST]
_SET_BY_SCENARIO = ("rate", "level_db")


class Check(Model):
    """Limits for one metric, which every seed of every case that it names must keep."""

    metric: str
    min: float | None = None
    max: float | None = None
    methods: Names | None = Field(default=None, min_length=1)
    rigs: Names | None = Field(default=None, min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.metric not in METRICS:
            raise unknown("metric", self.metric, METRICS)
        if self.min is None and self.max is None:
            raise InputError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self

    def covers(self, case: Case) -> bool:
        """Whether the check applies to this case."""
        wanted = ((self.methods, case.method), (self.rigs, case.rig))
        return all(names is None or name.lower() in map(str.lower, names) for names, name in wanted)


class ScenarioFile(Model):
    """The keys of a scenario file."""

    title: str = ""
    description: str = ""
    rate: Rate
    rigs: Names = ()
    rig: tuple[dict[str, Any], ...] = ()
    stimulus: dict[str, Any] = Field(default_factory=dict)
    method: tuple[dict[str, Any], ...] = Field(min_length=1)
    equal: Annotated[Equal, AnyCase] = "peak"
    level_db: Annotated[tuple[Annotated[float, Field(ge=-150, le=20)], ...], _AS_LIST] = Field(
        default=(-12.0,), min_length=1
    )
    band_hz: tuple[float, float] | None = None
    tail_s: tuple[float, float] | None = None
    seed: Seed = 0
    seeds: int = Field(default=1, ge=1)
    metrics: Names = Field(default=("complex_error_db", "tail_rms_db", "tail_peak_db"), min_length=1)
    explain: bool = False
    check: tuple[Check, ...] = ()


@dataclass(frozen=True)
class Setup:
    """A case, with the objects that run it. The method's level is still to be set."""

    case: Case
    rig: Rig
    method: Method
    own_seed: bool  # whether the file fixes the method's seed


@dataclass(frozen=True)
class Scenario:
    """A scenario file, checked and multiplied out."""

    file: ScenarioFile
    facts: ScenarioFacts
    setups: list[Setup]


def load_scenario(name: str | os.PathLike[str], *, rig: Rig | None = None, seed: int | None = None) -> Scenario:
    """The scenario with this built-in name or in this file. `rig` and `seed` replace its own."""
    path = locate("scenario", name)
    table = read_table(path, syntax="TOML")
    with blame(path):
        file = ScenarioFile(**table)
        rigs, methods = _rigs(file, path.parent), _methods(file)
        _check_names(file, rigs, methods)
        rigs = [rig] if rig else rigs
        if not rigs:
            raise InputError('it names no rig. Add rigs = ["NAME"] or a [[rig]] table, or run it with --device')
        band_hz = file.band_hz or scoring_band(None, file.rate)
        with blame("band_hz"):
            check_band(band_hz, file.rate)
        if file.tail_s and not 0 <= file.tail_s[0] < file.tail_s[1]:
            raise InputError(f"tail_s is {list(file.tail_s)}; give a start and a later end, in seconds after the peak")
        levels_db = list(dict.fromkeys(file.level_db))
        variants = sum(math.prod(map(len, entry.vary.values())) for entry in methods)
        if (trials := len(rigs) * len(levels_db) * variants * file.seeds) > MAX_TRIALS:
            raise InputError(f"it has {trials} trials, and the limit is {MAX_TRIALS}. Use fewer seeds or values")
        setups = [
            Setup(
                Case(scenario=path.stem, rig=each.name, method=entry.name, level_db=level_db, varied=varied),
                each,
                method,
                "seed" in entry.fixed | varied,
            )
            for each, level_db, entry in itertools.product(rigs, levels_db, methods)
            for varied, method in entry.variants(file.rate)
        ]
    first = file.seed if seed is None else seed
    facts = ScenarioFacts(
        name=path.stem,
        title=file.title or path.stem,
        description=" ".join(file.description.split()),
        rate=file.rate,
        equal=file.equal,
        band_hz=band_hz,
        seeds=tuple(range(first, first + file.seeds)),
        metrics=tuple(dict.fromkeys([*file.metrics, *(check.metric for check in file.check)])),
        rigs={each.name: rig_to_table(each) for each in rigs},
    )
    return Scenario(file, facts, setups)


@dataclass(frozen=True)
class _MethodEntry:
    name: str
    kind: type[Method]
    fixed: dict[str, Any]
    vary: dict[str, list[Any]]

    def variants(self, rate: int) -> Iterator[tuple[dict[str, Any], Method]]:
        for values in itertools.product(*self.vary.values()):
            varied = dict(zip(self.vary, values, strict=True))
            with blame(f"method {self.name!r}"):
                yield varied, self.kind(rate=rate, **(self.fixed | varied))


def _methods(file: ScenarioFile) -> list[_MethodEntry]:
    with blame("stimulus"):
        shared, shared_vary = _split(file.stimulus)
    entries = []
    for number, table in enumerate(file.method, 1):
        with blame(f"method {number}"):
            fixed, vary = _split(table)
            if "kind" not in fixed:
                raise InputError(f"the key 'kind' is missing (it has {', '.join(table) or 'no key'})")
            kind = choose("method", fixed.pop("kind"), METHODS)
        name = str(fixed.pop("name", kind.kind))
        vary = {key: values for key, values in shared_vary.items() if key not in fixed} | vary
        entries.append(_MethodEntry(name, kind, shared | fixed, vary))
    return entries


def _split(table: dict[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    fixed = dict(table)
    vary = fixed.pop("vary", {})
    if not isinstance(vary, dict) or not all(isinstance(values, list) and values for values in vary.values()):
        raise InputError("vary must hold a list of values for each key, such as vary = { repeats = [1, 4] }")
    for key in _SET_BY_SCENARIO:
        if key in fixed or key in vary:
            raise InputError(f"{key} belongs at the top of the scenario, so that all methods are compared alike")
    return fixed, {
        key: [v for index, v in enumerate(values) if v not in values[:index]] for key, values in vary.items()
    }


def _rigs(file: ScenarioFile, folder: Path) -> list[Rig]:
    rigs = [load_rig(locate("rig", name, folder=folder)) for name in file.rigs]
    for number, table in enumerate(file.rig, 1):
        with blame(f"rig {number}"):
            rigs.append(rig_from_table({"name": f"rig-{number}", **table}, folder))
    return rigs


def _check_names(file: ScenarioFile, rigs: list[Rig], methods: list[_MethodEntry]) -> None:
    known = {"rig": [rig.name.lower() for rig in rigs], "method": [entry.name.lower() for entry in methods]}
    for what, names in known.items():
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two {what}s are called {repeated[0]!r}. Give each its own 'name'")
    for metric in file.metrics:
        if metric not in METRICS:
            raise unknown("metric", metric, METRICS)
    for number, check in enumerate(file.check, 1):
        for what, wanted in (("rig", check.rigs), ("method", check.methods)):
            for name in wanted or ():
                if name.lower() not in known[what]:
                    raise InputError(f"check #{number}: {unknown(what, name, known[what])}")
