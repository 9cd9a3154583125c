"""From the finished trials to a run's statistics, checks and verdicts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..core import Finding
from .checks import judge, overall
from .claims import Claims
from .journal import Journal
from .results import CaseResult, Failure, Paired, Run, TrialMetrics
from .scenario import Scenario, Setup
from .series import Series, statistic
from .stimulus_file import describe

_TRACEBACKS = 20  # that result.json holds. errors.txt has all.


def case_folder(number: int) -> str:
    """Where a case's first trial is stored."""
    return f"cases/{number}"


class _Case:
    """What the journal holds of one case."""

    def __init__(self, scenario: Scenario, setup: Setup, number: int, journal: Journal) -> None:
        self.setup, self._number, self._first = setup, number, dict[str, Any]()
        self.findings: dict[str, Finding] = {}
        self.failures: list[Failure] = []
        seeds = range(scenario.facts.seed, scenario.facts.seed + scenario.facts.seeds)
        self.series = Series(setup.case, seeds, setup.metrics, self._trials(journal))

    def result(self, paired: Paired | None) -> CaseResult:
        return CaseResult(
            case=self.setup.case,
            number=self.setup.number,
            definition=self.setup.definition,
            parameters=describe(self.setup.method),
            stimulus=self.series.stimulus,
            statistics=self.series.statistics(),
            absent={name: reason for name, (_, reason) in self.series.lacking.items()},
            paired=paired,
            folder=case_folder(self._number) if self._first["stored"] else None,
            causes_db=self._first["causes_db"],
        )

    def _trials(self, journal: Journal) -> Iterator[TrialMetrics]:
        for trial, extras in journal.trials(self._number):
            self._first = self._first or extras
            for found in extras["findings"]:
                message = f"{trial.case.title}, seed {trial.seed}: {found['message']}"
                self.findings.setdefault(found["code"], Finding(found["code"], message))
            if trial.failed and len(self.failures) < _TRACEBACKS:
                self.failures.append(Failure(case=trial.case, seed=trial.seed, traceback=extras["traceback"]))
            yield trial


def conclude(scenarios: Sequence[Scenario], journal: Journal, notes: Sequence[str]) -> Run:
    """The result of a run whose trials are all in the journal."""
    numbers, failed = itertools.count(1), 0
    parts: dict[str, Any] = {key: [] for key in ("cases", "checks", "figures", "claims", "findings", "failures")}
    for scenario in scenarios:
        file, facts = scenario.file, scenario.facts
        cases = [_Case(scenario, setup, next(numbers), journal) for setup in scenario.setups]
        series = [case.series for case in cases]
        for _, group in itertools.groupby(cases, key=lambda case: case.setup.case.place):
            rivals = list(group)
            pairs = _paired([case.series for case in rivals], next(iter(facts.metrics), None))
            parts["cases"] += [case.result(paired) for case, paired in zip(rivals, pairs, strict=True)]
        parts["checks"] += [judge(check, each) for each in series for check in file.check if check.covers(each.case)]
        claims = Claims(file, [each.case for each in series], facts.seeds, series, narrowed=scenario.narrowed)
        figures, verdicts = claims.results(facts.name, figures=not scenario.ablated, ablated=scenario.ablated)
        parts["figures"] += figures
        parts["claims"] += verdicts
        parts["findings"] += [finding for case in cases for finding in case.findings.values()]
        parts["failures"] = [*parts["failures"], *(each for case in cases for each in case.failures)][:_TRACEBACKS]
        failed += sum(each.errors for each in series)
    declared = any(scenario.file.check or scenario.file.claim for scenario in scenarios)
    status = overall((each.status for each in (*parts["checks"], *parts["claims"])), declared=declared)
    return Run(
        status="failed" if failed else status,
        scenarios=tuple(scenario.facts for scenario in scenarios),
        failed_trials=failed,
        notes=tuple(notes),
        **parts,
    )


def _paired(series: Sequence[Series], metric: str | None) -> list[Paired | None]:
    """Each case's first metric less the lowest case's, seed by seed. A seed gives both the same noise."""
    whole = [each for each in series if metric is not None and metric not in each.lacking]
    if metric is None or len(whole) < 2:
        return [None] * len(series)
    best = min(whole, key=lambda each: each.values[metric].mean())
    return [
        Paired(against=best.case.label, difference=statistic(each.values[metric] - best.values[metric]))
        if each in whole and each is not best
        else None
        for each in series
    ]
