"""One method on one device with one seed."""

import tempfile
import traceback
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...analysis import Method
from ...analysis.scoring import unscored
from ...core import Capture, Device, Finding, InputError, Signal, SweeprigError
from ...core.arrays import amplitude
from ...core.errors import blame
from ...core.levels import levels
from ...core.plugins import PluginError
from ...sim import VirtualDevice
from ...sim.stage import Fault
from ..measurement.devices import open_device
from ..measurement.pipeline import Analysis, Plan, difference, scores_of
from ..measurement.save import store
from ..metrics.registry import values_of
from ..results.folder import ResultFolder
from ..results.schema import StimulusFacts, TrialMetrics
from ..results.stimulus_file import stimulus_of
from ..scenario import Setup
from ..scenario.rigs import drawn


@dataclass(frozen=True)
class Drive:
    """A method at the level that makes it comparable with the others, and its stimulus."""

    method: Method
    stimulus: Signal
    facts: StimulusFacts


@dataclass(frozen=True)
class Trial:
    """The `first` trial of a case also explains its errors, and is stored, if the scenario asks for that."""

    setup: Setup
    seed: int
    first: bool


@dataclass(frozen=True)
class Outcome:
    """What a trial gave. It holds its files, so that it can come from another machine."""

    metrics: TrialMetrics
    findings: tuple[Finding, ...] = ()
    causes_db: dict[str, float] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    traceback: str = ""


Record = Callable[[Device, Plan, Drive], Capture]

_latest: list[tuple[object, Drive]] = []  # seeds share a stimulus, which may take longer to make than to use


def play(device: Device, plan: Plan, driven: Drive) -> Capture:
    """The plain way to record, which suits a virtual rig."""
    return device.play_record(plan.turns.spread(driven.stimulus))


def drive(setup: Setup, seed: int) -> Drive:
    """Set the method's true peak, or its RMS while it sounds, to the case's level.

    A method that draws random numbers, and has no seed of its own, takes the trial's.
    """
    method, level_db = setup.method, setup.case.level_db
    if "seed" in type(method).model_fields and not setup.own_seed:
        method = method.model_copy(update={"seed": seed})
    key = (setup.definition, method)
    if found := [driven for known, driven in _latest[:] if known == key]:
        return found[0]
    stimulus = stimulus_of(method)
    now = levels(stimulus)
    change_db = level_db - (now.true_peak_db if setup.equal == "peak" else now.rms_db)
    if now.peak_db + change_db > 1e-9:
        raise InputError(
            f"at equal {setup.equal} and level_db = {level_db:g} its samples would peak at "
            f"{now.peak_db + change_db:+.1f} dBFS. Lower level_db"
        )
    facts = StimulusFacts(duration_s=stimulus.duration_s, **{key: db + change_db for key, db in vars(now).items()})
    method = method.model_copy(update={"level_db": min(method.level_db + change_db, 0.0)})
    driven = Drive(method, Signal(stimulus.samples * amplitude(change_db), stimulus.rate), facts)
    _latest[:] = [(key, driven)]
    return driven


def run_trial(trial: Trial, record: Record = play) -> Outcome:
    """Play, estimate and score. Bad input and a device's fault end the run, and anything else this trial alone."""
    try:
        with blame(trial.setup.case.title):
            return _run(trial, record)
    except (Exception, SystemExit) as error:
        if isinstance(error, SweeprigError) and not isinstance(error, PluginError):
            raise
        return failure(trial, error)


def failure(trial: Trial, error: BaseException) -> Outcome:
    """The outcome of a trial that could not be finished. All its metrics are missing, so its checks fail."""
    setup, cause = trial.setup, error.__cause__ if isinstance(error, PluginError) else None
    name = type(error if cause is None or isinstance(cause, InputError) else cause).__name__
    absent, draws = dict.fromkeys(setup.metrics, f"the trial failed with {name}"), drawn(setup.draw, trial.seed)
    metrics = TrialMetrics(
        case=setup.case, seed=trial.seed, drawn=draws, stimulus=None, values={}, absent=absent, failed=True
    )
    return Outcome(metrics, traceback="".join(traceback.format_exception(error)))


def _run(trial: Trial, record: Record) -> Outcome:
    """Repeatability and agreement each take one more capture, so that no trial depends on another."""
    setup, driven = trial.setup, drive(trial.setup, trial.seed)
    with _opened(trial) as device:

        def analysed(own: Setup, what: Drive) -> Analysis:
            plan = replace(own.plan, method=what.method)
            return Analysis(plan, record(device, plan, what), device)

        analysis = analysed(setup, driven)
        estimate = analysis.measured.estimate
        scores = values_of(analysis, setup.metrics, driven.facts, setup.band_hz, setup.tail_s, setup.scorers)
        if "repeatability_db" in setup.metrics:
            scores |= difference("repeatability", analysed(setup, driven).measured.estimate, estimate, setup.band_hz)
        if setup.rival:
            try:
                other = analysed(setup.rival, drive(setup.rival, trial.seed)).measured.estimate
                scores |= difference("agreement", estimate, other, setup.band_hz)
            except PluginError:  # which its own trial reports
                scores |= unscored("agreement", "the other method failed", has_truth=True)
        elif "agreement_db" in setup.metrics:
            scores |= unscored("agreement", "the scenario has no other method", has_truth=True)
    values, absent = ({name: found[name] for name in setup.metrics if name in found} for found in vars(scores).values())
    metrics = TrialMetrics(
        case=setup.case,
        seed=trial.seed,
        drawn=drawn(setup.draw, trial.seed),
        stimulus=driven.facts,
        values=values,
        absent=absent,
    )
    explained = trial.first and setup.explain
    return Outcome(
        metrics,
        estimate.findings,
        _causes_db(trial, driven, device.faults) if explained and isinstance(device, VirtualDevice) else {},
        _files(trial, analysis, driven) if trial.first and setup.stored else {},
    )


def _files(trial: Trial, analysis: Analysis, driven: Drive) -> dict[str, bytes]:
    setup = trial.setup
    with tempfile.TemporaryDirectory() as name:
        folder = ResultFolder(Path(name), overwrite=False)
        scoring: dict[str, Any] = {"band_hz": setup.band_hz, "tail_s": setup.tail_s, "stimulus": driven.facts}
        result = store(folder, analysis, source=setup.case.title, seed=trial.seed, **scoring)
        if estimator := setup.plan.estimator:
            result = result.model_copy(update={"method": (result.method or {}) | estimator.described})
        folder.write(result)
        return {path.name: path.read_bytes() for path in sorted(Path(name).iterdir())}


def _causes_db(trial: Trial, driven: Drive, faults: Collection[Fault]) -> dict[str, float]:
    """The complex error with each kind of fault alone, and with none, which is the method's own."""
    linear = {"orders": 1} if "orders" in type(driven.method).model_fields else {}
    plan, errors = replace(trial.setup.plan, method=driven.method.model_copy(update=linear)), {}
    if not plan.processor.options.repairs:  # the diagnosis then changes no error, and takes time
        plan = replace(plan, processor=plan.processor.undiagnosed())
    for cause in (*sorted(faults), "method"):
        device = _opened(trial, [fault for fault in faults if fault != cause])
        scores = scores_of(Analysis(plan, play(device, plan, driven), device), {"response"}, trial.setup.band_hz)
        if "complex_error_db" in scores.values:
            errors[cause] = scores.values["complex_error_db"]
    return errors


def _opened(trial: Trial, without: Collection[Fault] = ()) -> Device:
    setup = trial.setup
    spec = setup.device_for(trial.seed)
    return open_device(spec, rate=setup.method.rate, seed=trial.seed, options=setup.options, without=without)
