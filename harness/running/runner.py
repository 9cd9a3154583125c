"""Running scenarios into a result folder.

From the finished trials to a run's statistics, checks and verdicts.
"""

import hashlib
import itertools
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from typing import Any

from ...core import Capture, Device, Finding, InputError
from ...core.errors import blame
from ...core.files import UNWRITABLE, writing
from ...core.plugins import PluginError
from ...sim import Rig
from ..checks.limits import judge, overall
from ..checks.ranking import winner_maps
from ..checks.regression import Gate, Observed
from ..measurement.devices import open_device
from ..measurement.pipeline import Plan
from ..measurement.recording import LevelCheck, Takes, retake_note, take
from ..metrics.statistics import Series, statistic
from ..results.folder import ResultFolder
from ..results.schema import CaseResult, Failure, Paired, Run, TrialMetrics
from ..scenario import Scenario, Setup
from ..scenario.claims import Claims
from . import cluster, workers
from .checkpoint import Journal, write_run
from .trial import Drive, Outcome, Trial, drive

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


@dataclass
class Runner:
    """Runs the trials that the folder does not hold yet, and concludes from all of them."""

    scenarios: Sequence[Scenario]
    folder: ResultFolder
    takes: Takes = field(default_factory=Takes)
    jobs: int = 1
    on_trial: Callable[[str], None] = lambda _: None
    say: Callable[[str], None] = lambda _: None
    gate: Gate | None = None
    scheduler: str | None = None  # the address of a Dask cluster
    _refused: bool = False  # whether a trial met bad input
    _notes: list[str] = field(default_factory=list)

    def run(self) -> Run:
        """The result, written but not yet in place. If it is cut short, what was done stays for the next run."""
        if self.scheduler is not None and (self.jobs > 1 or not self.scheduler.strip()):
            raise InputError("give --scheduler an address, such as tcp://HOST:8786, and leave --jobs out")
        for scenario in self.scenarios:  # so that a bad rig is refused before the first trial, not after an hour
            self._prepare(scenario)
        with closing(self._journal()) as journal:
            try:
                self._run_trials(journal)
            except BaseException:
                self._abandon(journal)
                raise
            result = conclude(self.scenarios, journal, self._notes, self.gate)
            return write_run(self.folder, result, self.scenarios, journal)

    @property
    def _setups(self) -> list[tuple[Scenario, Setup]]:
        return [(scenario, setup) for scenario in self.scenarios for setup in scenario.setups]

    @property
    def _on_hardware(self) -> bool:
        return any(isinstance(setup.device, str) for _, setup in self._setups)

    def _journal(self) -> Journal:
        parts = [
            (
                (s.case, s.definition, s.metrics, s.stored, s.explain, scenario.facts.seed, scenario.facts.seeds),
                (s.options, s.rival and s.rival.definition, [code.digest for code in s.code]),
            )
            for scenario, s in self._setups
        ]
        versions = [version(name) for name in ("sweeprig", "numpy", "scipy")]
        fingerprint = hashlib.sha256(repr([versions, parts]).encode()).hexdigest()
        journal = Journal(self.folder.location, fingerprint)
        if journal.matches:
            return journal
        journal.close()
        if not self.folder.overwrite:
            raise InputError(
                f"{self.folder.location} holds another run, which was not finished: its scenario, options or code "
                "differ. Run that one again to finish it, choose another folder, or add --overwrite"
            )
        self.folder.discard_unfinished()
        return Journal(self.folder.location, fingerprint)

    def _run_trials(self, journal: Journal) -> None:
        if done := len(journal):
            self.say(f"Going on with the unfinished run, which has {done} trial(s).")
        places = {id(setup): (number, scenario.facts.seed) for number, (scenario, setup) in enumerate(self._setups, 1)}
        with closing(self._outcomes(self._waiting(journal))) as outcomes:
            for trial, outcome in outcomes:
                number, first = places[id(trial.setup)]
                for name, content in outcome.files.items():
                    with writing(self.folder.location / case_folder(number) / name) as partial:
                        partial.write_bytes(content)
                findings = [asdict(finding) for finding in outcome.findings]
                extras = {"findings": findings, "causes_db": outcome.causes_db, "traceback": outcome.traceback}
                journal.add(number, trial.seed - first, outcome.metrics, extras | {"stored": bool(outcome.files)})
                self.on_trial(trial.setup.case.title)

    def _waiting(self, journal: Journal) -> Iterator[Trial]:
        for number, (scenario, setup) in enumerate(self._setups, 1):
            for place in range(scenario.facts.seeds):
                if journal.has(number, place):
                    self.on_trial(setup.case.title)
                else:
                    yield Trial(setup, scenario.facts.seed + place, first=place == 0)

    def _outcomes(self, trials: Iterator[Trial]) -> Generator[tuple[Trial, Outcome], None, None]:
        try:
            if self._on_hardware:
                if self.scheduler or self.jobs > 1:
                    self.say("Trials on a soundcard run here, one at a time.")
                yield from workers.in_this_process(trials, self._record)
            elif self.scheduler:
                yield from cluster.on_cluster(trials, self.scheduler, self.say)
            elif self.jobs > 1:
                yield from workers.in_processes(trials, self.jobs)
            else:
                yield from workers.in_this_process(trials)
        except InputError as error:
            self._refused = UNWRITABLE not in str(error)
            raise

    def _abandon(self, journal: Journal) -> None:
        """Bad input will be mended, which makes it another run. A soundcard's captures stay in any case."""
        if (self.folder.location / "captures").exists() or (len(journal) and not self._refused):
            again = f"To go on, run the same command with --out {self.folder.path}"
            print(f"sweeprig: {len(journal)} trial(s) are kept in {self.folder.location}. {again}", file=sys.stderr)
        else:
            journal.close()
            self.folder.discard_unfinished()

    def _record(self, device: Device, plan: Plan, driven: Drive) -> Capture:
        earlier = self.folder.location.glob("captures/*")
        raw = self.folder.part(f"captures/{1 + sum(1 for _ in earlier)}")
        capture, retakes = take(device, plan.turns.spread(driven.stimulus), plan, raw, self.takes.retakes)
        self._notes += [f"Capture {raw.location.name}: {note}" for note in retake_note(capture, retakes)]
        return capture

    def _prepare(self, scenario: Scenario) -> None:
        for name, setup in {setup.case.rig: setup for setup in scenario.setups}.items():
            if isinstance(setup.device, Rig):
                with blame(f"rig {name!r}"), suppress(PluginError):  # that fails its own trials
                    open_device(setup.device, rate=scenario.facts.rate, options=setup.options)
            else:
                with open_device(setup.device, rate=scenario.facts.rate, options=setup.options) as device:
                    self._check_levels(scenario, device)

    def _check_levels(self, scenario: Scenario, device: Device) -> None:
        """No case is too loud to play, and the loudest comes back at a good level."""
        peaks_db = []
        for setup in scenario.setups:
            with blame(setup.case.label):
                driven = drive(setup, scenario.facts.seed)
                device.check(setup.plan.turns.spread(driven.stimulus))
            peaks_db.append(driven.facts.true_peak_db)
        if self.takes.level_check:
            setup = scenario.setups[peaks_db.index(max(peaks_db))]
            driven = drive(setup, scenario.facts.seed)
            for line in LevelCheck(device, setup.plan, driven.method).advice(driven.stimulus):
                self._notes.append(line)
                self.say(line)
