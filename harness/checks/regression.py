"""Holding a run against a baseline, and making a baseline of a run.

The baseline file: each case's metrics as they were when someone accepted them.
"""

import json
import os
import re
import shlex
import subprocess
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ...analysis.scoring import NO_TRUTH
from ...core import InputError
from ...core.errors import blame
from ...core.files import FORMAT, read_table, read_text, reading, write_json, write_text
from ...core.model import Model
from ..metrics.statistics import Series, comparable, mean_and_deviation, tolerance, too_loose
from ..results.formatting import shown
from ..results.schema import BaselineResult, Change, Compared, MetricFacts, ScenarioFacts
from ..scenario import Setup

_AGAIN = "Write a baseline with --write-baseline"


class StoredMetric(Model):
    """The mean and standard deviation over the seeds, or why the case has no such value."""

    mean: float | None = None
    deviation: float = Field(default=0.0, ge=0)
    absent: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.mean is None) == (self.absent is None):
            raise InputError("give either mean or absent")
        return self


class StoredCase(Model):
    """A case is found by its scenario and title. Its `definition` tells whether it is still the same."""

    scenario: str
    title: str
    definition: str
    seeds: int = Field(ge=1)
    metrics: dict[str, StoredMetric]


class Baseline(Model):
    """The whole file."""

    kind: Literal["baseline"]
    case: tuple[StoredCase, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        (scenario, title), count = Counter((each.scenario, each.title) for each in self.case).most_common(1)[0]
        if count > 1:
            raise InputError(f"it holds the case {title!r} of {scenario!r} {count} times")
        return self


def read_baseline(path: Path) -> Baseline:
    """Read and check a file that `write_baseline` wrote."""
    try:
        table = read_table(path, syntax="JSON" if _is_json(path) else "TOML")
        with blame(path):
            if table.get("kind") != "baseline":
                raise InputError('this is not a baseline, which has kind = "baseline"')
            return Baseline(**table)
    except InputError as error:
        raise InputError(f"{error}. {_AGAIN}") from error


def require_replaceable(path: Path) -> None:
    """A baseline may take the place of another, even a damaged one, and of nothing else."""
    if path.exists():
        with reading(path):
            text = read_text(path, fallback="latin-1")
            if text.strip() and not re.search(r'^\s*"?kind"? *[=:] *"baseline"', text, re.MULTILINE):
                raise InputError("this is not a baseline, and it would be lost. Name another file, or delete it")


def write_baseline(path: Path, baseline: Baseline) -> None:
    """TOML with one line for each metric, or JSON if the name says so. It holds no date and no version."""
    if _is_json(path):
        write_json(path, {"format": FORMAT, **baseline.model_dump(exclude_defaults=True)})
    else:
        write_text(path, "".join(f"{line}\n" for line in _lines(baseline)))


def _is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def _lines(baseline: Baseline) -> Iterator[str]:
    yield from ("# Written by `sweeprig run --write-baseline`.", f"format = {FORMAT}", 'kind = "baseline"')
    for case in baseline.case:
        yield from ("", "[[case]]")
        yield from (f"{key} = {_toml(value)}" for key, value in case if key != "metrics")
        yield from ["metrics = {}"] * (not case.metrics)
        for name, metric in case.metrics.items():
            pairs = (f"{key} = {_toml(value)}" for key, value in metric.model_dump(exclude_defaults=True).items())
            yield f"metrics.{name if re.fullmatch(r'[A-Za-z0-9_]+', name) else _toml(name)} = {{ {', '.join(pairs)} }}"


def _toml(value: str | float) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


@dataclass(frozen=True)
class Observed:
    """What one case gave in this run."""

    scenario: ScenarioFacts
    setup: Setup
    series: Series

    @property
    def key(self) -> tuple[str, str]:
        """What a baseline knows it by."""
        return self.scenario.name, self.setup.case.title


class Gate:
    """It reads its files when it is made, so that a bad one is refused before the first trial.

    `options` are those that a rerun needs too. A `partial` run has only some of its scenarios' cases.
    """

    def __init__(
        self, compare: Path | None, write: Path | None, options: Sequence[str] = (), *, partial: bool = False
    ) -> None:
        self._compare, self._write, self._options, self._partial = compare, write, options, partial
        self._stored = {(each.scenario, each.title): each for each in read_baseline(compare).case} if compare else {}
        if write:
            require_replaceable(write)

    def judge(self, cases: Sequence[Observed]) -> BaselineResult | None:
        """Compare the cases that are as they were, and list those that are not."""
        if not self._compare:
            return None
        same = [
            (case, stored)
            for case in cases
            if (stored := self._stored.get(case.key)) and stored.definition == case.setup.definition
        ]
        pairs = [
            (case, stored, name) for case, stored in same for name in case.scenario.metrics if name in stored.metrics
        ]
        count = sum(stored.metrics[name].mean is not None for _, stored, name in pairs)
        return BaselineResult(
            file=str(self._compare),
            compared=tuple(self._compared(*pair, count) for pair in pairs),
            changes=tuple(self._changes(cases)),
            notes=tuple(_cautions(same, count)),
        )

    def store(self, cases: Sequence[Observed]) -> tuple[str | None, list[str]]:
        """Write the baseline if one was asked for. It returns why that could not be done, and any notes."""
        if not self._write:
            return None, []
        if obstacle := next(_obstacles(cases), None):
            return f"the baseline {self._write} was not written: {obstacle}.", []
        stored = [_stored(case) for case in cases]
        write_baseline(self._write, Baseline(kind="baseline", case=tuple(stored)))
        means = [metric.mean for case in stored for metric in case.metrics.values()]
        count, absent = (
            len(means) - means.count(None),
            f" {means.count(None)} are absent, as it says." * (None in means),
        )
        written = f"The baseline {self._write} now holds {count} value(s) of {len(stored)} case(s).{absent}"
        return None, [written, *_cautions(list(zip(cases, stored, strict=True)), count)]

    def _compared(self, case: Observed, stored: StoredCase, name: str, count: int) -> Compared:
        facts, old, series = case.scenario.metrics[name], stored.metrics[name], case.series
        known: dict[str, Any] = {"case": series.case, "metric": name, "old": old.mean}
        if name in series.lacking:
            seed, reason = series.lacking[name]
            if old.mean is None and not _is_nan(reason):
                return Compared(outcome="not applicable", reason=reason, **known)
            return Compared(outcome="missing", reason=reason, seed=seed, rerun=self._rerun(case, seed), **known)
        values = comparable(facts, series.values[name], series.values[name][0] if old.mean is None else old.mean)
        known["new"] = new = float(values.mean())
        if old.mean is None:
            return Compared(outcome="better", **known)
        known["tolerance"] = allowed = _allowed(case, stored, name, count)
        if abs(new - old.mean) <= allowed:
            return Compared(outcome="held", **known)
        if new < old.mean and facts.lower_is_better:
            return Compared(outcome="better", **known)
        seed = series.seeds[int(values.argmax() if new > old.mean else values.argmin())]
        rerun = self._rerun(case, seed)
        return Compared(outcome="worse" if facts.lower_is_better else "moved", seed=seed, rerun=rerun, **known)

    def _changes(self, cases: Sequence[Observed]) -> Iterator[Change]:
        for case in cases:
            stored, names, what = self._stored.get(case.key), case.scenario.metrics, []
            if not stored:
                what = ["the case is new"]
            elif stored.definition != case.setup.definition:
                what = ["its rig, method, analysis or band is not as it was"]
            else:
                what += [f"the metric {name} is new" for name in names if name not in stored.metrics]
                what += [f"the metric {name} is gone" for name in stored.metrics if name not in names]
            if what:
                yield Change(scenario=case.key[0], title=case.key[1], what=", and ".join(what))
        present = {case.key for case in cases}
        for scenario, title in () if self._partial else self._stored:
            if (scenario, title) not in present:
                yield Change(scenario=scenario, title=title, what="the case is gone")

    def _rerun(self, case: Observed, seed: int) -> str:
        file = f".{os.sep}" * case.scenario.file.startswith("-") + case.scenario.file
        trial = ["--case", str(case.setup.number), "--seed", str(seed), "--seeds", "1"]
        words = ["sweeprig", "run", file, *trial, *self._options]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _allowed(case: Observed, stored: StoredCase, name: str, count: int) -> float:
    facts, deviation = case.scenario.metrics[name], stored.metrics[name].deviation
    return tolerance(facts, deviation, stored=stored.seeds, new=case.scenario.seeds, compared=count)


def _cautions(cases: Sequence[tuple[Observed, StoredCase]], count: int) -> Iterator[str]:
    """What makes a baseline less than it seems."""
    if any(stored.seeds == 1 for _, stored in cases):
        yield (
            "A baseline of one seed knows no scatter, so its tolerances are the floors, and other noise may fail it. "
            "Write it with --seeds 10 or more."
        )
    loose = [
        (allowed / (facts.floor or allowed), f"{name} of {stored.title} may move by {shown(facts.unit, allowed)}")
        for case, stored in cases
        for name, facts in case.scenario.metrics.items()
        if name in stored.metrics and (mean := stored.metrics[name].mean) is not None
        if too_loose(facts, mean, allowed := _allowed(case, stored, name, count))
    ]
    if loose:
        yield (
            f"{len(loose)} of {count} tolerances are too loose to catch much: {max(loose)[1]}. "
            f"Write the baseline with more than {min(stored.seeds for _, stored in cases)} seeds, and run as many."
        )


def _obstacles(cases: Sequence[Observed]) -> Iterator[str]:
    """A case may lack a metric that is not for it, as an MLS has no harmonics: in every seed, while others have it."""
    if failed := sum(case.series.errors for case in cases):
        yield f"{failed} trial(s) could not be finished"
    found = {
        (case.scenario.name, name) for case in cases for name in case.scenario.metrics if not case.series.reason(name)
    }
    for case in cases:
        for name in (name for name in case.scenario.metrics if name in case.series.lacking):
            seed, reason = case.series.lacking[name]
            elsewhere = (case.scenario.name, name) in found and np.isnan(case.series.values[name]).all()
            if reason != NO_TRUTH and (_is_nan(reason) or not elsewhere):
                yield f"{case.setup.case.title} has no {name} with seed {seed} ({reason}). Mend it, or drop the metric"
    if not found:
        yield "no metric has a value. Name some in the scenario's `metrics` that this device can give"


def _is_nan(reason: str) -> bool:
    return "not a number" in reason


def _stored(case: Observed) -> StoredCase:
    def metric(name: str, facts: MetricFacts) -> StoredMetric:
        if reason := case.series.reason(name):
            return StoredMetric(absent=reason)
        mean, deviation = mean_and_deviation(facts, case.series.values[name])
        return StoredMetric(mean=mean, deviation=deviation)

    return StoredCase(
        scenario=case.key[0],
        title=case.key[1],
        definition=case.setup.definition,
        seeds=case.scenario.seeds,
        metrics={name: metric(name, facts) for name, facts in case.scenario.metrics.items()},
    )
