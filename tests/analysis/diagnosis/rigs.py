"""Short stimuli and small rigs for the tests of diagnosis and repair."""

from sweeprig import sim
from sweeprig.analysis import score
from sweeprig.analysis.methods import METHODS

RATE = 24000
SHORT = {
    "mls": {"order": 13},
    "irs": {"order": 13},
    "rpms": {"duration_s": 0.4},
    "noise": {"duration_s": 2, "gap_s": 0.2},
    "stepped": {"duration_s": 1, "f1_hz": 30, "gap_s": 0.3, "frequencies_hz": [200, 1000]},
    "silence-sweep": {"duration_s": 1, "f1_hz": 30, "gap_s": 0.3, "carrier_periods": 3},
}
SPEAKER = (sim.Delay(delay_samples=300.37), sim.Filter(type="highpass", frequency_hz=60))
HISS = sim.Noise(spectrum="pink", level_db=-70)


def short(kind="ess", **values):
    sweep = {"duration_s": 1, "f1_hz": 30, "gap_s": 0.3}
    return METHODS[kind](**{"rate": RATE, "level_db": -12, **SHORT.get(kind, sweep), **values})


def run(method, *stages, seed=0, **options):
    """The capture, and the rig's true response."""
    device = sim.VirtualDevice(sim.Rig(stages), rate=method.rate, seed=seed, **options)
    return device.play_record(method.stimulus()), device.truth().small_signal_response()


def error(estimate, truth):
    return score(estimate, truth, band_hz=(100, truth.rate / 3)).values["complex_error_db"]


def faultless(method, *stages, **options):
    """The error of the plain estimator on a rig."""
    capture, truth = run(method, *stages, **options)
    return error(method.estimate(capture), truth)


def repaired(estimate):
    return [made.code for made in estimate.repairs]
