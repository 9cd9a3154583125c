"""Several faults or channels at once, and recordings that are cut short."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import codes, reverberation
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Signal, write_audio

from .rigs import HISS, RATE, SPEAKER, capture_and_truth, error_db, faultless_error_db, repair_codes, short_method


@pytest.mark.parametrize("off", [None, "drift", "clicks", "dropouts"])
def test_three_faults_at_once_and_each_repair_turned_off(off):
    method = short_method(repeats=3)
    names = {"drift": "clock_drift", "dropouts": "dropout", "clicks": "impulsive_noise"}
    faults = sim.Clicks(times_s=[0.9], peak_db=-6), sim.ClockDrift(ppm=45), sim.Dropouts(times_s=[3.3])
    capture, truth = capture_and_truth(method, *SPEAKER, HISS, *faults)
    estimate = examine(capture, method, repair=[name for name in names if name != off])
    assert set(names.values()) <= set(codes(estimate))
    assert repair_codes(estimate) == [code for name, code in names.items() if name != off]
    assert (error_db(estimate, truth) < faultless_error_db(method, *SPEAKER, HISS) + 3) == (off is None)


def test_one_finding_serves_all_channels_and_the_reference():
    method = short_method(repeats=2)
    faults = sim.Clicks(times_s=[0.9], peak_db=-6), sim.Dropouts(times_s=[2.0])
    estimate = examine(
        capture_and_truth(method, sim.Route(sources=[1, 1, 1]), *SPEAKER, HISS, *faults, reference=3)[0], method
    )
    assert codes(estimate) == ["dropout", "impulsive_noise"]
    assert all("channels 1, 2 and the reference" in finding.message for finding in estimate.findings)


@pytest.mark.parametrize("cut_s", [0.7, 1.4])
def test_a_recording_that_starts_late_keeps_its_delay(cut_s):
    method = short_method(repeats=3)
    capture, _ = capture_and_truth(method, *SPEAKER, HISS, tail_s=0.6)
    late = Signal(capture.recording.samples[:, round(cut_s * RATE) :], RATE, cut_s)
    estimate = examine(replace(capture, recording=late), method)
    assert codes(estimate) == ["truncated"]
    assert "from earlier" in estimate.findings[0].message
    assert estimate.delay_s == pytest.approx(300.37 / RATE, abs=0.1 / RATE)  # the high-pass moves the peak a little


def test_a_long_decay_that_the_next_sweep_cuts(tmp_path):
    """Air takes the treble, so only the middle frequencies show it."""
    dull = np.convolve(reverberation(2.5, RATE), np.hanning(31) / 15)
    dull[500] += 0.1
    write_audio(tmp_path / "hall.wav", Signal(dull, RATE))
    method = short_method(repeats=3)
    capture, _ = capture_and_truth(method, sim.ImpulseResponse(file=tmp_path / "hall.wav"), HISS)
    assert codes(examine(capture, method)) == ["truncated"]
