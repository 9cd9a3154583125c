"""Multiplying a scenario file out into its cases.

Taking a claim's cause out of a scenario, to show that the claim can fail.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ...analysis.scoring import check_band
from ...core import InputError
from ...core.builtin import locate
from ...core.errors import blame, unknown
from ...core.files import read_table
from ...core.limits import MAX_TRIALS
from ...sim import Rig
from ...sim.rig import rig_to_table
from ..measurement.pipeline import scoring_band
from ..metrics.registry import find_metric, metric_facts
from ..results.schema import Case, ScenarioFacts
from .case import Setup, matching
from .claims import Claims
from .methods import MethodEntry, method_entries
from .rigs import RigEntry, changed, drawn_files, own_keys, rig_entries, stage_names, with_shared
from .schema import Cause, Claim, Group, Keys, ScenarioFile, flattened


def methods_without(cause: Cause, methods: list[MethodEntry]) -> list[MethodEntry]:
    """A key is set for every method that has it, or as NAME.KEY for one."""
    keys, used, changed_methods = flattened(cause.method), set[str](), []
    for entry in methods:
        own = {}
        for key, value in keys.items():
            bare = key.removeprefix(f"{entry.name}.")
            if bare in (*entry.kind.model_fields, "repair") or bare.partition(".")[0] in (
                "analysis",
                "channels",
                "arguments",
            ):
                own[bare] = value
                used.add(key)
        changed_methods.append(replace(entry, forced=own))
    if unused := keys.keys() - used:
        raise InputError(f"cause: no method has the key {min(unused)}")
    return changed_methods


def rigs_without(cause: Cause, setups: list[Setup]) -> list[Setup]:
    """Each rig loses the stages, and takes the keys, that it has."""
    keys, stages, ablated = flattened(cause.rig), set[str](), []
    for setup in setups:
        if not isinstance(rig := setup.device, Rig):
            raise InputError("a cause can be taken out of a virtual rig only")
        stages |= set(stage_names(rig))
        own = own_keys(rig, keys)
        with blame("cause"):
            rig = changed(rig, own, [name for name in cause.without if name in stage_names(rig)])
        ablated.append(
            replace(setup, device=rig, draw={k: v for k, v in own_keys(rig, setup.draw).items() if k not in own})
        )
    for name in (*cause.without, *(key.partition(".")[0] for key in keys)):
        if name not in stages:
            raise InputError(f"cause: {unknown('stage', name, sorted(stages))}")
    return ablated


_DEEPEST = 8  # groups within groups


@dataclass(frozen=True)
class Overrides:
    """What the command line replaces. `keys` are such as analysis.gate_s."""

    device: Rig | str | None = None
    seed: int | None = None
    seeds: int | None = None
    cases: tuple[int, ...] = ()
    keys: Keys = field(default_factory=dict)
    without_causes: bool = False


@dataclass(frozen=True)
class Scenario:
    """A scenario file, checked and multiplied out. If it is `ablated`, its claims' cause is gone and none may hold."""

    file: ScenarioFile
    facts: ScenarioFacts
    setups: list[Setup]
    ablated: bool = False
    narrowed: bool = False  # whether one device has replaced its rigs


def load_scenarios(names: Sequence[str | os.PathLike[str]], overrides: Overrides | None = None) -> list[Scenario]:
    """The scenarios with these built-in names or in these files, and those that they include."""
    overrides, scenarios = overrides or Overrides(), []
    for path, file in dict(pair for name in names for pair in _files(name, Path(), _DEEPEST, set())).items():
        with blame(path):
            scenarios += (
                _ablations(path, file, overrides) if overrides.without_causes else [_load(path, file, overrides)]
            )
    known = [scenario.facts.name for scenario in scenarios]
    if not known:
        raise InputError("no claim names its cause, so there is nothing to take out")
    if len(set(known)) < len(known):
        raise InputError(f"two of the scenarios have the same name ({', '.join(known)}). Rename one file")
    return scenarios


def _files(
    name: str | os.PathLike[str], folder: Path, depth: int, seen: set[tuple[str, int]]
) -> Iterator[tuple[Path, ScenarioFile]]:
    path = locate("scenario", name, folder=folder)
    if (visit := (os.path.realpath(path), depth)) in seen:  # or groups that share groups would multiply
        return
    seen.add(visit)
    table = read_table(path, syntax="TOML")
    with blame(path):
        if "include" not in table:
            yield path, ScenarioFile(**table)
            return
        if not depth:
            raise InputError(f"groups include each other more than {_DEEPEST} deep. Does one include itself?")
        included = Group(**table).include
    for each in included:
        yield from _files(each, path.parent, depth - 1, seen)


def _ablations(path: Path, file: ScenarioFile, overrides: Overrides) -> list[Scenario]:
    """For each cause, the cases that its claims need, without it."""
    by_cause: dict[str, list[Claim]] = {}
    for claim in (claim for claim in file.claim if claim.cause):
        by_cause.setdefault(repr(claim.cause), []).append(claim)
    own = {"check": (), "metrics": (), "plots": 0, "explain": False}
    return [
        _load(path, file.model_copy(update=own | {"claim": tuple(claims)}), overrides, claims[0].cause, number)
        for number, claims in enumerate(by_cause.values(), 1)
    ]


def _load(
    path: Path, file: ScenarioFile, overrides: Overrides, cause: Cause | None = None, number: int = 0
) -> Scenario:
    name, first = (
        f"{path.stem}-without-{number}" if cause else path.stem,
        file.seed if overrides.seed is None else overrides.seed,
    )
    seeds, own, methods = (
        overrides.seeds or file.seeds,
        rig_entries(file, path.parent),
        method_entries(file, path.parent),
    )
    _check_names(file, own, methods)
    rigs = with_shared(own, file, strict=bool(own))
    if isinstance(overrides.device, Rig):
        rigs = with_shared([RigEntry(overrides.device)], file, strict=False)
    if not rigs and not overrides.device:
        raise InputError('it names no rig. Add rigs = ["NAME"] or a [[rig]] table, or run it with --device')
    devices = 1 if isinstance(overrides.device, str) else sum(each.count for each in rigs)
    count = devices * len(set(file.level_db)) * sum(each.count for each in methods) * seeds
    if count > MAX_TRIALS:
        raise InputError(f"it has {count} trials, and the limit is {MAX_TRIALS}. Use fewer seeds or values")
    with blame("band_hz"):
        check_band(band_hz := file.band_hz or scoring_band(None, file.rate), file.rate)
    declared = {
        each: metric_facts(each, path.parent) for each in (*file.metrics, *(check.metric for check in file.check))
    }
    if cause:
        methods = methods_without(cause, methods)
    setups = list(_setups(name, path.parent, file, rigs, methods, overrides, band_hz, tuple(declared)))
    if not overrides.device:
        _check_covered(file, setups)
    setups = _completed(setups, file, seeds, narrowed=bool(overrides.device), ablated=bool(cause))
    if cause:
        setups = rigs_without(cause, setups)
    setups = _with_plugins(setups, path.parent)
    if overrides.cases:
        if max(overrides.cases) > len(setups):
            raise InputError(f"--case is {max(overrides.cases)}, and it has {len(setups)} cases")
        setups = [setup for setup in setups if setup.number in overrides.cases]
        file = file.model_copy(update={"figure": (), "claim": ()})
    facts = ScenarioFacts(
        name=name,
        file=path.stem if path == locate("scenario", "quickstart").with_name(path.name) else str(path),
        title=(file.title or path.stem) + f", without cause {number}" * bool(cause),
        description=" ".join(file.description.split()),
        source=" ".join(file.source.split()),
        rate=file.rate,
        equal=file.equal,
        band_hz=band_hz,
        seed=first,
        seeds=seeds,
        metrics=declared,
        constants=file.constants,
        rigs={} if isinstance(overrides.device, str) else {each.rig.name: rig_to_table(each.rig) for each in rigs},
    )
    return Scenario(file, facts, setups, ablated=bool(cause), narrowed=bool(overrides.device))


def _setups(
    name: str,
    folder: Path,
    file: ScenarioFile,
    rigs: list[RigEntry],
    methods: list[MethodEntry],
    overrides: Overrides,
    band_hz: tuple[float, float],
    metrics: tuple[str, ...],
) -> Iterator[Setup]:
    """By rig, its varied keys, level, method and its varied keys."""
    plans = [(entry, *variant) for entry in methods for variant in entry.variants(file.rate, folder, overrides.keys)]
    devices: list[tuple[str, Keys, Rig | str, Keys]] = [
        (entry.rig.name, conditions, rig, entry.draw) for entry in rigs for conditions, rig in entry.variants(folder)
    ]
    if isinstance(overrides.device, str):
        devices = [(overrides.device, {}, overrides.device, {})]
    rows = [
        (
            Case(scenario=name, rig=rig, conditions=conditions, level_db=db, method=entry.name, varied=varied),
            entry.only,
            (device, draw, options, plan, own_seed),
        )
        for rig, conditions, device, draw in devices
        for db in dict.fromkeys(file.level_db)
        for entry, varied, plan, options, own_seed in plans
    ]
    kept = set[int]()
    for entry in methods:
        indices = [index for index, row in enumerate(rows) if row[0].method == entry.name]
        only = {key: value for key, value in entry.only.items() if key == "level_db" or not overrides.device}
        with blame(f"method {entry.name!r}: only"):
            kept |= {indices[at] for at in matching([rows[index][0] for index in indices], only)}
    for number, index in enumerate(sorted(kept), 1):
        case, _, parts = rows[index]
        files = drawn_files(parts[1], folder)
        yield Setup(case, number, *parts, file.equal, band_hz, file.tail_s, metrics, file.explain, drawn_files=files)


def _completed(setups: list[Setup], file: ScenarioFile, seeds: int, *, narrowed: bool, ablated: bool) -> list[Setup]:
    """With the readings that figures and claims ask of each, its rival, and whether it is plotted."""
    cases = [setup.case for setup in setups]
    wanted = Claims(file, cases, seeds, narrowed=narrowed).wanted(figures=not ablated)
    if isinstance(file.plots, int) or narrowed:
        plotted = set(range(file.plots if isinstance(file.plots, int) else len(file.plots)))
    else:
        with blame("plots"):
            plotted = {index for keys in file.plots for index in matching(cases, flattened(keys))}
    groups: dict[str, dict[str, Setup]] = {}
    for setup in setups:
        groups.setdefault(setup.case.place, {}).setdefault(setup.case.method, setup)
    completed = []
    for index, setup in enumerate(setups):
        metrics = tuple(dict.fromkeys([*setup.metrics, *wanted.get(index, ())]))
        others = (each for method, each in groups[setup.case.place].items() if method != setup.case.method)
        rival = next(others, None) if "agreement_db" in metrics else None
        if metrics or not ablated:
            completed.append(replace(setup, metrics=metrics, stored=index in plotted, rival=rival))
    return completed


def _with_plugins(setups: list[Setup], folder: Path) -> list[Setup]:
    names = dict.fromkeys(name for setup in setups for name in setup.metrics)
    found = {name: plugin for name in names if (plugin := find_metric(name, folder))}
    for name in (name for name in names if name not in found):  # a claim may name one that does not exist
        metric_facts(name)
    return [replace(s, scorers={name: found[name] for name in s.metrics if name in found}) for s in setups]


def _check_names(file: ScenarioFile, rigs: list[RigEntry], methods: list[MethodEntry]) -> None:
    known = {"rig": [each.rig.name.lower() for each in rigs], "method": [entry.name.lower() for entry in methods]}
    for what, names in known.items():
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two {what}s are called {repeated[0]!r}. Give each its own 'name'")
    for number, check in enumerate(file.check, 1):
        for what, wanted in (("rig", check.rigs), ("method", check.methods)):
            for name in wanted or ():
                if name.lower() not in known[what]:
                    raise InputError(f"check #{number}: {unknown(what, name, known[what])}")


def _check_covered(file: ScenarioFile, setups: list[Setup]) -> None:
    """A check of no case could never fail."""
    for number, check in enumerate(file.check, 1):
        if not any(check.covers(setup.case) for setup in setups):
            raise InputError(
                f"check #{number} applies to no case, since `only` keeps its methods off its rigs. Change one of them"
            )
