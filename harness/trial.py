"""One method on one rig with one seed."""

from collections.abc import Collection
from dataclasses import dataclass

from ..analysis import Estimate, Method, Scores, score
from ..core import InputError, Signal
from ..core.arrays import amplitude
from ..core.levels import levels
from ..sim import VirtualDevice
from ..sim.stage import Fault
from .devices import truth_for
from .results import Equal, StimulusFacts
from .scenario import Scenario, Setup


@dataclass(frozen=True)
class Drive:
    """A method at the level that makes it comparable with the others, and its stimulus."""

    method: Method
    stimulus: Signal
    facts: StimulusFacts


@dataclass(frozen=True)
class Outcome:
    """What a trial gave."""

    estimate: Estimate
    truth: Signal
    truth_meaning: str
    scores: Scores
    faults: frozenset[Fault]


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


def run_trial(scenario: Scenario, setup: Setup, driven: Drive, seed: int, without: Collection[Fault] = ()) -> Outcome:
    """Play, estimate and score."""
    device = VirtualDevice(setup.rig, rate=scenario.facts.rate, seed=seed, without=without)
    estimate = driven.method.estimate(device.play_record(driven.stimulus))
    truth, meaning = truth_for(device.truth(), driven.method, driven.stimulus)
    scores = score(estimate, truth, band_hz=scenario.facts.band_hz, tail_s=scenario.file.tail_s)
    return Outcome(estimate, truth, meaning, scores, device.faults)


def causes_db(
    scenario: Scenario, setup: Setup, driven: Drive, seed: int, faults: Collection[Fault]
) -> dict[str, float]:
    """The complex error with each kind of fault alone, and with none, which is the method's own."""
    errors = {}
    for cause in (*sorted(faults), "method"):
        scores = run_trial(scenario, setup, driven, seed, [fault for fault in faults if fault != cause]).scores
        if "complex_error_db" in scores.values:
            errors[cause] = scores.values["complex_error_db"]
    return errors
