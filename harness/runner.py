"""Running scenarios."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..core import Capture, Device, Finding, InputError
from ..core.errors import blame
from ..sim import Rig
from .checks import judge, overall
from .devices import open_device
from .folder import ResultFolder
from .measurement import store
from .plan import Plan
from .results import CheckResult, Detail, Run, TrialMetrics
from .scenario import Scenario, Setup
from .stimulus_file import describe
from .takes import LevelCheck, Takes, retake_note, take
from .trial import Drive, Outcome, causes_db, drive, play, run_trial, seeded

MAX_STORED = 24  # cases of one scenario whose first trial is kept as a measurement, and plotted


@dataclass
class Runner:
    """Runs every trial, judges the checks, and stores what the report shows."""

    folder: ResultFolder
    takes: Takes
    on_trial: Callable[[str], None]
    say: Callable[[str], None]
    _details: list[Detail] = field(default_factory=list)
    _findings: list[Finding] = field(default_factory=list)
    _notes: list[str] = field(default_factory=list)
    _captures: int = 0

    def run(self, scenarios: Sequence[Scenario]) -> Run:
        """The result of them all."""
        names = [scenario.facts.name for scenario in scenarios]
        if len(set(names)) < len(names):
            raise InputError(f"two of the scenarios have the same name ({', '.join(names)}). Rename one file")
        for scenario in scenarios:  # so that a bad rig is refused before the first trial, not after an hour
            self._prepare(scenario)
        metrics: list[TrialMetrics] = []
        checks: list[CheckResult] = []
        for scenario in scenarios:
            for index, setup in enumerate(scenario.setups):
                trials = list(self._trials(scenario, setup, stored=index < MAX_STORED))
                metrics += trials
                checks += [judge(check, trials) for check in scenario.file.check if check.covers(setup.case)]
        return Run(
            status=overall(checks, declared=any(scenario.file.check for scenario in scenarios)),
            scenarios=tuple(scenario.facts for scenario in scenarios),
            metrics=tuple(metrics),
            checks=tuple(checks),
            details=tuple(self._details),
            findings=tuple(self._findings),
            notes=tuple(self._notes),
        )

    def _prepare(self, scenario: Scenario) -> None:
        for name, spec in {setup.case.rig: setup.device for setup in scenario.setups}.items():
            if isinstance(spec, Rig):
                with blame(f"rig {name!r}"):
                    open_device(spec, rate=scenario.facts.rate, options=scenario.options)
                continue
            with open_device(spec, rate=scenario.facts.rate, options=scenario.options) as device:
                self._check_levels(scenario, device)

    def _check_levels(self, scenario: Scenario, device: Device) -> None:
        """No case is too loud to play, and the loudest comes back at a good level."""
        loudest = None
        for setup in scenario.setups:
            with blame(setup.case.label):
                driven = drive(seeded(setup, scenario.facts.seeds[0]), scenario.facts.equal, setup.case.level_db)
                device.check(scenario.plan.turns.spread(driven.stimulus))
            loudest = max(loudest or driven, driven, key=lambda each: each.facts.true_peak_db)
        if loudest and self.takes.level_check:
            advice = LevelCheck(device, scenario.plan, loudest.method).advice(loudest.stimulus)
            self._notes += advice
            for line in advice:
                self.say(line)

    def _trials(self, scenario: Scenario, setup: Setup, *, stored: bool) -> Iterator[TrialMetrics]:
        place, facts = f"{setup.case.label} on {setup.case.rig}", scenario.facts
        codes, driven, made_for = set[str](), None, None

        def record(device: Device, plan: Plan, what: Drive) -> Capture:
            if isinstance(setup.device, Rig):
                return play(device, plan, what)
            self._captures += 1
            raw = self.folder.part(f"captures/{self._captures}")
            capture, retakes = take(device, plan.turns.spread(what.stimulus), plan, raw, self.takes.retakes)
            self._notes += [f"{place}: {note}" for note in retake_note(capture, retakes)]
            return capture

        for seed in facts.seeds:
            with blame(place):
                if driven is None or seeded(setup, seed) != made_for:
                    made_for = seeded(setup, seed)
                    driven = drive(made_for, facts.equal, setup.case.level_db)
                outcome = run_trial(scenario, setup, driven, seed, record)
                if seed == facts.seeds[0]:
                    self._details.append(self._detail(scenario, setup, driven, outcome, stored))
            new = [finding for finding in outcome.analysis.measured.estimate.findings if finding.code not in codes]
            self._findings += [Finding(finding.code, f"{place}, seed {seed}: {finding.message}") for finding in new]
            codes |= {finding.code for finding in new}
            self.on_trial(place)
            values, absent = (
                {name: found[name] for name in facts.metrics if name in found}
                for found in vars(outcome.scores).values()
            )
            yield TrialMetrics(case=setup.case, seed=seed, stimulus=driven.facts, values=values, absent=absent)

    def _detail(self, scenario: Scenario, setup: Setup, driven: Drive, outcome: Outcome, stored: bool) -> Detail:
        seed, name = scenario.facts.seeds[0], f"cases/{len(self._details) + 1}" if stored else None
        if name:
            part, source = self.folder.part(name), f"{setup.case.label} on {setup.case.rig}"
            scoring: dict[str, Any] = {"band_hz": scenario.facts.band_hz, "tail_s": scenario.file.tail_s}
            part.write(store(part, outcome.analysis, stimulus=driven.facts, source=source, seed=seed, **scoring))
        explain = scenario.file.explain and isinstance(setup.device, Rig)
        return Detail(
            case=setup.case,
            parameters=describe(driven.method),
            folder=name,
            causes_db=causes_db(scenario, setup, driven, seed, outcome.faults) if explain else {},
        )
