"""Lost, inserted and muted samples. A repair must come within 3 dB of the error with no fault."""

import numpy as np
import pytest

from helpers import codes
from sweeprig import sim
from sweeprig.analysis.diagnosis import REPAIRS, examine
from sweeprig.core import Capture, Signal

from .rigs import (
    HISS,
    RATE,
    SPEAKER,
    capture_and_truth,
    error_db,
    faultless_error_db,
    repair_codes,
    short_method,
    worst_valid_error,
)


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


@pytest.mark.parametrize(
    ("kind", "type", "repair"), [("ess", "lost", REPAIRS), ("ess", "inserted", ()), ("noise", "lost", ())]
)
def test_a_slip_that_stays_is_reported(kind, type, repair):
    method = short_method(kind)
    capture, _ = capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=100, times_s=[0.6]))
    estimate = examine(capture, method, repair=repair)
    assert ("dropout" in codes(estimate), "dropout" in repair_codes(estimate)) == (True, False)
    assert estimate.spoiled_hz[-1][1] == pytest.approx(estimate.band_hz[1], rel=0.05)  # the frequency is read in frames


@pytest.mark.parametrize(("kind", "type"), [("ess", "inserted"), ("noise", "lost")])
def test_a_slip_is_undone_with_no_repeat(kind, type):
    method = short_method(kind)
    capture, truth = capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(type=type, samples=100, times_s=[0.6]))
    estimate = examine(capture, method)
    assert (codes(estimate), repair_codes(estimate), estimate.spoiled_hz) == (["dropout"], ["dropout"], ())
    assert f"100 samples were {type}" in estimate.findings[0].message
    assert error_db(estimate, truth) < faultless_error_db(method, *SPEAKER, HISS) + 3


def test_a_small_slip_under_noise_corrupts_only_the_treble():
    method = short_method("noise")
    capture, _ = capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(samples=3, times_s=[1.0]))
    ((low_hz, _),) = examine(capture, method, repair=()).spoiled_hz
    # Two equal parts that lie k samples apart add up to cos(pi f k), which is -0.5 dB here.
    assert low_hz == pytest.approx(np.arccos(10 ** (-0.5 / 20)) / (3 * np.pi) * RATE, rel=0.1)  # the place is rough


def test_a_silence_that_moved_nothing_corrupts_only_what_was_playing():
    method = short_method()
    capture, truth = capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(type="muted", samples=300, times_s=[0.6]))
    estimate = examine(capture, method)
    ((low_hz, high_hz),) = estimate.spoiled_hz
    assert high_hz / 2 < low_hz < 30 * (11520 / 30) ** 0.6 < high_hz
    assert worst_valid_error(estimate, truth) < 0.12  # the least harm, from each of two edges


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


def test_a_slip_in_the_bass_of_one_sweep_is_no_clipping():
    method = short_method(rate=48000, f1_hz=20, duration_s=2)
    samples = np.pad(method.stimulus().samples[0], (1500, 9000))
    samples = np.insert(samples, 20000, samples[19520:20000])  # a buffer that is played twice
    samples += 1e-5 * np.random.default_rng(0).standard_normal(len(samples))
    assert codes(examine(Capture(Signal(samples, 48000), method.stimulus()), method)) == ["dropout"]
