"""Scenario files: rigs x methods x parameters x seeds, with metrics and limits."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..analysis import Method, Turns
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
from .devices import DeviceOptions, Inputs
from .plan import Plan
from .processing import Processing, Processor
from .results import Case, Equal, ScenarioFacts
from .scores import scoring_band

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
    channels: dict[str, Any] = Field(default_factory=dict)
    analysis: dict[str, Any] = Field(default_factory=dict)
    check: tuple[Check, ...] = ()


@dataclass(frozen=True)
class Setup:
    """A case, with the objects that run it. The method's level is still to be set."""

    case: Case
    device: Rig | str  # a soundcard is named as on the command line
    method: Method
    own_seed: bool  # whether the file fixes the method's seed


@dataclass(frozen=True)
class Scenario:
    """A scenario file, checked and multiplied out."""

    file: ScenarioFile
    facts: ScenarioFacts
    setups: list[Setup]
    options: DeviceOptions
    plan: Plan  # with no method yet

    def rival_of(self, setup: Setup) -> Setup | None:
        """The first case with another method, on the same device and at the same level."""
        case = setup.case
        alike = (each for each in self.setups if (each.case.rig, each.case.level_db) == (case.rig, case.level_db))
        return next((each for each in alike if each.case.method != case.method), None)


def load_scenario(
    name: str | os.PathLike[str],
    *,
    device: Rig | str | None = None,
    seed: int | None = None,
    channels: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
) -> Scenario:
    """The scenario with this built-in name or in this file. What else is given replaces its own."""
    path = locate("scenario", name)
    table = read_table(path, syntax="TOML")
    with blame(path):
        file = ScenarioFile(**table)
        own, methods = _rigs(file, path.parent), _methods(file, path.parent)
        _check_names(file, own, methods)
        options, plan = _plan(file, path.parent, channels or {}, analysis or {})
        rigs = {each if isinstance(each, str) else each.name: each for each in ([device] if device else own)}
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
                Case(scenario=path.stem, rig=name, method=entry.name, level_db=level_db, varied=varied),
                rigs[name],
                method,
                "seed" in entry.fixed | varied,
            )
            for name, level_db, entry in itertools.product(rigs, levels_db, methods)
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
        rigs={name: rig_to_table(each) for name, each in rigs.items() if isinstance(each, Rig)},
    )
    return Scenario(file, facts, setups, options, plan)


def _plan(
    file: ScenarioFile, folder: Path, channels: Mapping[str, Any], analysis: Mapping[str, Any]
) -> tuple[DeviceOptions, Plan]:
    with blame("channels"):
        # Which card plays, and how loud it may, is for the command line alone to say.
        if strange := [key for key in file.channels if key not in (*Turns.model_fields, *Inputs.model_fields)]:
            raise unknown("key", strange[0], [*Turns.model_fields, *Inputs.model_fields])
        values = {**file.channels, **channels}
        turns = Turns(**{key: values.pop(key) for key in Turns.model_fields if key in values})
        options = DeviceOptions(**values)
    with blame("analysis"):
        processor = Processor(Processing(**{**_with_paths(Processing, file.analysis, folder), **analysis}), file.rate)
    return options, Plan(None, turns, options, processor)


def _with_paths(model: type[Model], table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The files that a scenario names lie beside it."""

    def located(value: Any) -> Any:
        return (
            list(map(located, value))
            if isinstance(value, list)
            else str(folder / value)
            if isinstance(value, str)
            else value
        )

    paths = [key for key, field in model.model_fields.items() if "Path" in str(field.annotation)]
    return {key: located(value) if key in paths else value for key, value in table.items()}


@dataclass(frozen=True)
class _MethodEntry:
    name: str
    kind: type[Method]
    fixed: dict[str, Any]
    vary: dict[str, list[Any]]
    folder: Path

    def variants(self, rate: int) -> Iterator[tuple[dict[str, Any], Method]]:
        for values in itertools.product(*self.vary.values()):
            varied = dict(zip(self.vary, values, strict=True))
            with blame(f"method {self.name!r}"):
                yield varied, self.kind(rate=rate, **_with_paths(self.kind, self.fixed | varied, self.folder))


def _methods(file: ScenarioFile, folder: Path) -> list[_MethodEntry]:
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
        entries.append(_MethodEntry(name, kind, shared | fixed, vary, folder))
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
