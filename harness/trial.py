"""One method on one device with one seed."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from ..analysis import Method, Scores
from ..analysis.metrics import METRICS
from ..analysis.scoring_parts import unscored
from ..core import Capture, Device, InputError, Signal
from ..core.arrays import amplitude
from ..core.levels import levels
from ..sim import VirtualDevice
from ..sim.stage import Fault
from .devices import open_device
from .plan import Analysis, Plan
from .results import Equal, StimulusFacts
from .scenario import Scenario, Setup
from .scores import difference, scores_of


@dataclass(frozen=True)
class Drive:
    """A method at the level that makes it comparable with the others, and its stimulus."""

    method: Method
    stimulus: Signal
    facts: StimulusFacts


@dataclass(frozen=True)
class Outcome:
    """What a trial gave."""

    analysis: Analysis
    scores: Scores
    faults: frozenset[Fault]


Record = Callable[[Device, Plan, Drive], Capture]


def play(device: Device, plan: Plan, driven: Drive) -> Capture:
    """The plain way to record, which suits a virtual rig."""
    return device.play_record(plan.turns.spread(driven.stimulus))


def seeded(setup: Setup, seed: int) -> Method:
    """The setup's method, with the trial's seed if it draws random numbers and has no seed of its own."""
    follows = "seed" in type(setup.method).model_fields and not setup.own_seed
    return setup.method.model_copy(update={"seed": seed}) if follows else setup.method


def drive(method: Method, equal: Equal, level_db: float) -> Drive:
    """Set the method's true peak, or its RMS while it sounds, to `level_db`."""
    stimulus = method.stimulus()
    now = levels(stimulus)
    change_db = level_db - (now.true_peak_db if equal == "peak" else now.rms_db)
    if now.peak_db + change_db > 1e-9:
        raise InputError(
            f"at equal {equal} and level_db = {level_db:g} its samples would peak at "
            f"{now.peak_db + change_db:+.1f} dBFS. Lower level_db"
        )
    facts = StimulusFacts(duration_s=stimulus.duration_s, **{key: db + change_db for key, db in vars(now).items()})
    method = method.model_copy(update={"level_db": min(method.level_db + change_db, 0.0)})
    return Drive(method, Signal(stimulus.samples * amplitude(change_db), stimulus.rate), facts)


def run_trial(scenario: Scenario, setup: Setup, driven: Drive, seed: int, record: Record = play) -> Outcome:
    """Play, estimate and score. Repeatability and agreement each take one more capture, so that trials stay apart."""
    facts, groups = scenario.facts, {METRICS[name].group for name in scenario.facts.metrics}
    with _opened(scenario, setup, seed) as device:

        def analysed(what: Drive) -> Analysis:
            plan = replace(scenario.plan, method=what.method)
            return Analysis(plan, record(device, plan, what), device)

        analysis = analysed(driven)
        scores, estimate = scores_of(analysis, groups, facts.band_hz, scenario.file.tail_s), analysis.measured.estimate
        if "repeatability" in groups:
            scores |= difference("repeatability", analysed(driven).measured.estimate, estimate, facts.band_hz)
        if "agreement" in groups and (rival := scenario.rival_of(setup)):
            other = analysed(drive(seeded(rival, seed), facts.equal, rival.case.level_db))
            scores |= difference("agreement", estimate, other.measured.estimate, facts.band_hz)
        elif "agreement" in groups:
            scores |= unscored("agreement", "the scenario has no other method", has_truth=True)
    return Outcome(analysis, scores, device.faults if isinstance(device, VirtualDevice) else frozenset())


def causes_db(
    scenario: Scenario, setup: Setup, driven: Drive, seed: int, faults: Collection[Fault]
) -> dict[str, float]:
    """The complex error with each kind of fault alone, and with none, which is the method's own."""
    linear = {"orders": 1} if "orders" in type(driven.method).model_fields else {}
    plan, errors = replace(scenario.plan, method=driven.method.model_copy(update=linear)), {}
    for cause in (*sorted(faults), "method"):
        device = _opened(scenario, setup, seed, [fault for fault in faults if fault != cause])
        scores = scores_of(Analysis(plan, play(device, plan, driven), device), (), scenario.facts.band_hz)
        if "complex_error_db" in scores.values:
            errors[cause] = scores.values["complex_error_db"]
    return errors


def _opened(scenario: Scenario, setup: Setup, seed: int, without: Collection[Fault] = ()) -> Device:
    return open_device(setup.device, rate=scenario.facts.rate, seed=seed, options=scenario.options, without=without)
