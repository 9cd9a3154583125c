"""Running scenarios."""

from collections.abc import Callable, Sequence

from ..core import Finding, InputError
from ..core.errors import blame
from ..sim import VirtualDevice
from .checks import judge, overall
from .folder import ResultFolder
from .results import CheckResult, Detail, Run, TrialMetrics
from .scenario import Scenario, Setup
from .stimulus_file import describe
from .trial import Drive, Outcome, causes_db, drive, run_trial, seeded

MAX_PLOTTED = 24  # cases of one scenario whose responses are kept for the report


def run(scenarios: Sequence[Scenario], folder: ResultFolder, on_trial: Callable[[str], None]) -> Run:
    """Run every trial, judge the checks, and store the responses that the report shows."""
    names = [scenario.facts.name for scenario in scenarios]
    if len(set(names)) < len(names):
        raise InputError(f"two of the scenarios have the same name ({', '.join(names)}). Rename one file")
    for scenario in scenarios:  # so that a bad rig is refused before the first trial, not after an hour
        for rig in {setup.rig.name: setup.rig for setup in scenario.setups}.values():
            with blame(f"rig {rig.name!r}"):
                VirtualDevice(rig, rate=scenario.facts.rate)
    metrics: list[TrialMetrics] = []
    checks: list[CheckResult] = []
    details: list[Detail] = []
    findings: list[Finding] = []
    for scenario in scenarios:
        for index, setup in enumerate(scenario.setups):
            place = f"{setup.case.label} on {setup.case.rig}"
            trials, codes, driven, made_for = [], set(), None, None
            for seed in scenario.facts.seeds:
                with blame(place):
                    if driven is None or seeded(setup, seed) != made_for:
                        made_for = seeded(setup, seed)
                        driven = drive(made_for, scenario.facts.equal, setup.case.level_db)
                    outcome = run_trial(scenario, setup, driven, seed)
                    if seed == scenario.facts.seeds[0]:
                        stem = f"responses/{len(details) + 1}" if index < MAX_PLOTTED else None
                        details.append(_detail(scenario, setup, driven, outcome, folder, stem))
                trials.append(_metrics(scenario, setup, driven, outcome, seed))
                new = [finding for finding in outcome.estimate.findings if finding.code not in codes]
                findings += [Finding(finding.code, f"{place}, seed {seed}: {finding.message}") for finding in new]
                codes |= {finding.code for finding in new}
                on_trial(place)
            metrics += trials
            checks += [judge(check, trials) for check in scenario.file.check if check.covers(setup.case)]
    return Run(
        status=overall(checks, declared=any(scenario.file.check for scenario in scenarios)),
        scenarios=tuple(scenario.facts for scenario in scenarios),
        metrics=tuple(metrics),
        checks=tuple(checks),
        details=tuple(details),
        findings=tuple(findings),
    )


def _metrics(scenario: Scenario, setup: Setup, driven: Drive, outcome: Outcome, seed: int) -> TrialMetrics:
    scores, wanted = outcome.scores, scenario.facts.metrics
    values = {name: scores.values[name] for name in wanted if name in scores.values}
    absent = {name: scores.absent[name] for name in wanted if name in scores.absent}
    return TrialMetrics(case=setup.case, seed=seed, stimulus=driven.facts, values=values, absent=absent)


def _detail(
    scenario: Scenario, setup: Setup, driven: Drive, outcome: Outcome, folder: ResultFolder, stem: str | None
) -> Detail:
    seed = scenario.facts.seeds[0]
    return Detail(
        case=setup.case,
        parameters=describe(driven.method),
        response=folder.store_response(f"{stem}.wav", outcome.estimate.response) if stem else None,
        truth=folder.store_response(f"{stem}-truth.wav", outcome.truth) if stem else None,
        truth_meaning=outcome.truth_meaning,
        delay_s=outcome.estimate.delay_s,
        band_hz=outcome.estimate.band_hz,
        causes_db=causes_db(scenario, setup, driven, seed, outcome.faults) if scenario.file.explain else {},
    )
