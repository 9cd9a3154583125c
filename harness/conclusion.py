"""From the finished trials to a run's statistics, checks and verdicts."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..core import Finding
from .checks import judge, overall
from .claims import Claims
from .gate import Gate, Observed
from .journal import Journal
from .results import CaseResult, Failure, Paired, Run, TrialMetrics
from .scenario import Scenario, Setup
from .series import Series, statistic
from .study import winner_maps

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
            parameters=self.setup.parameters,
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


def conclude(scenarios: Sequence[Scenario], journal: Journal, notes: Sequence[str], gate: Gate | None = None) -> Run:
    """The result of a run whose trials are all in the journal. The `gate` may also write a baseline."""
    numbers, failed, observed = itertools.count(1), 0, list[Observed]()
    lists = ("cases", "maps", "checks", "figures", "claims", "findings", "failures")
    parts: dict[str, Any] = {key: [] for key in lists}
    for scenario in scenarios:
        file, facts = scenario.file, scenario.facts
        cases = [_Case(scenario, setup, next(numbers), journal) for setup in scenario.setups]
        series = [case.series for case in cases]
        for _, group in itertools.groupby(cases, key=lambda case: case.setup.case.place):
            rivals = list(group)
            pairs = _paired([case.series for case in rivals], next(iter(facts.metrics), None))
            parts["cases"] += [case.result(paired) for case, paired in zip(rivals, pairs, strict=True)]
        parts["maps"] += winner_maps(facts, series)
        parts["checks"] += [judge(check, each) for each in series for check in file.check if check.covers(each.case)]
        claims = Claims(file, [each.case for each in series], facts.seeds, series, narrowed=scenario.narrowed)
        figures, verdicts = claims.results(facts.name, figures=not scenario.ablated, ablated=scenario.ablated)
        parts["figures"] += figures
        parts["claims"] += verdicts
        parts["findings"] += [finding for case in cases for finding in case.findings.values()]
        parts["failures"] = [*parts["failures"], *(each for case in cases for each in case.failures)][:_TRACEBACKS]
        failed += sum(each.errors for each in series)
        observed += [Observed(facts, case.setup, case.series) for case in cases if gate]
    declared = any(scenario.file.check or scenario.file.claim for scenario in scenarios)
    statuses = [each.status for each in (*parts["checks"], *parts["claims"])]
    if baseline := gate.judge(observed) if gate else None:
        statuses += [
            "failed" if each.failed else "passed" for each in baseline.compared if each.old is not None or each.failed
        ]
    unwritten, stored = gate.store(observed) if gate else (None, [])
    status = "failed" if failed or unwritten else overall(statuses, declared=declared or bool(baseline))
    return Run(
        status="changed" if baseline and baseline.changes and status != "failed" else status,
        baseline=baseline,
        unwritten=unwritten,
        scenarios=tuple(scenario.facts for scenario in scenarios),
        failed_trials=failed,
        notes=(*notes, *(note for note in stored if not baseline or note not in baseline.notes)),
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
