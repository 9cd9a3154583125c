"""Faults that resemble each other, and what only resembles a fault."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import codes
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Signal

from .rigs import HISS, RATE, SPEAKER, capture_and_truth, repair_codes, short_method

CUBIC = sim.Polynomial(coefficients=[1, 0.1, 0.2])


def test_even_orders_under_an_irs_are_no_click():
    method = short_method("irs", rate=16000, order=11, level_db=-6)
    stages = (CUBIC, sim.Delay(delay_samples=37.3), sim.Noise(spectrum="pink", level_db=-80))
    assert codes(examine(capture_and_truth(method, *stages)[0], method)) == []
    clicked = capture_and_truth(method, *stages, sim.Clicks(times_s=[0.2], peak_db=-3))[0]
    assert "impulsive_noise" in codes(examine(clicked, method))


@pytest.mark.parametrize("kind", ["ess", "mls"])
def test_two_muted_samples_are_a_dropout(kind):
    method = short_method(kind, repeats=2)
    capture, _ = capture_and_truth(method, *SPEAKER, HISS, sim.Dropouts(type="muted", samples=2, times_s=[0.55]))
    assert codes(examine(capture, method)) == ["dropout"]


@pytest.mark.parametrize(("ppm", "doubt"), [(2, True), (50, False)])
def test_a_small_drift_may_be_the_air(ppm, doubt):
    method = short_method(repeats=2)
    (finding,) = examine(capture_and_truth(method, *SPEAKER, sim.ClockDrift(ppm=ppm), HISS)[0], method).findings
    assert (finding.code, "moving air" in finding.message) == ("clock_drift", doubt)


def test_a_draught_is_not_resampled():
    method = short_method(repeats=2)
    air = sim.Delay(name="air", delay_s=0.01, air={"draught_k": 0.3, "bandwidth_hz": 0.5})
    estimates = [examine(capture_and_truth(method, *SPEAKER, air, HISS, seed=seed)[0], method) for seed in range(12)]
    assert all("time_variance" in codes(estimate) for estimate in estimates)
    assert not any("clock_drift" in repair_codes(estimate) for estimate in estimates)


def codes_for_external(samples, *stages):
    """Return the finding codes for another program's stimulus."""
    device = sim.VirtualDevice(sim.Rig([*stages, sim.Noise(level_db=-90)]), rate=RATE, tail_s=1)
    return codes(examine(device.play_record(Signal(samples, RATE))))


def sweep(**values):
    return short_method(**{"gap_s": 0, "level_db": -6, **values}).stimulus().samples[0]


def test_timing_chirps_around_a_sweep_are_no_clicks():
    chirp = sweep(f1_hz=3000, duration_s=0.3, fade_in_s=0.002, fade_out_s=0.002)
    pause = np.zeros(RATE // 2)
    assert codes_for_external(np.r_[chirp, pause, sweep(duration_s=3), pause, chirp], CUBIC, *SPEAKER) == []


def test_sweeps_with_no_gap_do_not_vary():
    assert codes_for_external(np.tile(sweep(fade_in_s=0.002, fade_out_s=0.002), 3), *SPEAKER) == []


def test_a_pulse_is_too_short_to_track_its_delay():
    assert codes_for_external(np.pad([0.9], (100, 4800)), *SPEAKER) == []


def test_a_distorting_tweeter_does_not_clip():
    tweeter = sim.Filter(type="highpass", frequency_hz=1250, order=4)
    assert codes_for_external(sweep(duration_s=3), sim.Polynomial(coefficients=[1, 0.02, 0.04]), tweeter) == []


def test_the_peaks_of_distorted_noise_are_neither_clicks_nor_time_variance():
    method = short_method("noise", duration_s=6)
    for seed in range(3):
        assert (
            codes(examine(capture_and_truth(method.model_copy(update={"seed": seed}), CUBIC, *SPEAKER)[0], method))
            == []
        )


def test_the_end_of_a_stepped_tone_is_no_response():
    method = short_method(
        "stepped", rate=44100, frequencies_hz=None, steps_per_octave=1, f1_hz=40, duration_s=2, gap_s=1
    )
    capture = sim.VirtualDevice("usb-card", rate=44100).play_record(method.stimulus())
    estimate = examine(replace(capture, reference=None), method)
    assert codes(estimate) == []
    assert 0.085 <= estimate.delay_s <= 0.106  # the rig's latency and its spread
