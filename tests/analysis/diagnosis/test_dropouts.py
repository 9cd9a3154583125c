"""Lost, inserted and muted samples. A repair must come within 3 dB of the error with no fault."""

import pytest

from helpers import codes
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine

from .rigs import HISS, SPEAKER, capture_and_truth, error_db, faultless_error_db, repair_codes, short_method


@pytest.mark.parametrize(
    ("kind", "repeats", "type", "samples", "times_s"),
    [
        ("ess", 2, "lost", 256, [0.7]),
        ("ess", 2, "lost", 1, [2.1]),
        ("ess", 2, "lost", 512, [1.2]),
        ("ess", 2, "muted", 100, [2.1]),
        ("ess", 3, "inserted", 64, [0.6, 2.1, 3.1]),
        ("mls", 3, "lost", 128, [0.8]),
        ("rpms", 1, "inserted", 32, [0.7]),
    ],
)
def test_dropouts_are_located_and_filled_from_other_repeats(kind, repeats, type, samples, times_s):
    method = short_method(kind, repeats=repeats)
    capture, truth = capture_and_truth(
        method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=samples, times_s=times_s)
    )
    estimate = examine(capture, method)
    assert codes(estimate) == repair_codes(estimate) == ["dropout"]
    assert f"{samples} sample" in estimate.findings[0].message
    assert error_db(estimate, truth) < faultless_error_db(method, *SPEAKER, HISS) + 3


@pytest.mark.parametrize(("kind", "type"), [("ess", "lost"), ("ess", "inserted"), ("noise", "lost")])
def test_a_dropout_with_no_repeat_is_reported(kind, type):
    method = short_method(kind)
    estimate = examine(
        capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=100, times_s=[0.6]))[0], method
    )
    assert ("dropout" in codes(estimate), "dropout" in repair_codes(estimate)) == (True, False)
    assert estimate.spoiled_hz[-1][1] == pytest.approx(estimate.band_hz[1], rel=0.05)  # the frequency is read in frames


def test_a_slip_of_one_sample_in_a_noisy_bass():
    method = short_method(repeats=3, duration_s=1.6)
    stages = (*SPEAKER, sim.Noise(spectrum="speech", level_db=-52))
    capture, truth = capture_and_truth(method, *stages, sim.Dropouts(type="lost", samples=1, times_s=[0.7]))
    estimate = examine(capture, method)
    assert codes(estimate) == ["dropout"]
    assert error_db(estimate, truth) < faultless_error_db(method, *stages) + 3


def test_two_repeats_that_lie_whole_samples_off_say_so():
    method = short_method(repeats=2)
    (finding,) = examine(
        capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(samples=2, times_s=[1.2]))[0], method
    ).findings
    assert finding.code == "dropout" or "a whole 2 sample(s) off" in finding.message
