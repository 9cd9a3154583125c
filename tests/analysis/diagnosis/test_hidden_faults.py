"""Faults that leave no plain trace in the waveform. The limit of 3 dB is the required one."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import codes, reverberation
from sweeprig import sim
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Signal, write_audio

from .rigs import HISS, RATE, SPEAKER, error, faultless, repaired, run, short

BOX = sim.Room(size_m=[4, 3.3, 2.5], sources_m=[1, 1.2, 1], microphones_m=[2.6, 2, 1.4], rt60_s=0.15)


@pytest.mark.parametrize("over_db", [2.5, 7])
def test_a_sweep_that_clips_only_at_the_peaks_of_a_room(over_db):
    method, before = short(), (*SPEAKER, BOX, sim.Gain(gain_db=-15))
    limit_db = 20 * np.log10(np.abs(run(method, *before)[0].recording.samples).max()) - over_db
    capture, _ = run(method, *before, sim.Clip(level_db=limit_db, oversampling=8), HISS)
    (finding,) = (each for each in examine(capture, method).findings if each.code == "clipping")
    stated_db = float(finding.message.split("flat tops at ")[1].split()[0])
    assert stated_db == pytest.approx(limit_db, abs=1)  # the band's limit makes the tops ripple by a tenth


@pytest.mark.parametrize("kind", ["mls", "irs"])
@pytest.mark.parametrize("level_db", [-13, -14.5, -16])
def test_a_sequence_that_clips_between_its_samples(kind, level_db):
    method = short(kind, repeats=2)
    capture, _ = run(method, sim.Clip(level_db=level_db, oversampling=8), *SPEAKER, BOX, HISS)
    assert "clipping" in codes(examine(capture, method))


def test_claps_under_noise_that_never_repeats():
    method = short("noise", duration_s=4)
    capture, truth = run(method, *SPEAKER, sim.Clicks(times_s=[1, 2.7], sound="clap", peak_db=-6), HISS)
    estimate = examine(capture, method)
    assert codes(estimate) == repaired(estimate) == ["impulsive_noise"]
    assert error(estimate, truth) < faultless(method, *SPEAKER, HISS) + 3 < error(method.estimate(capture), truth)


def test_a_slight_drift_under_noise():
    method = short("noise", duration_s=4)
    capture, truth = run(method, *SPEAKER, sim.ClockDrift(ppm=0.15), HISS)
    estimate = examine(capture, method)
    assert estimate.drift_ppm == pytest.approx(0.15, abs=0.02)  # as required of sweeps
    assert error(estimate, truth) < faultless(method, *SPEAKER, HISS) + 3 < error(method.estimate(capture), truth)


def test_a_gain_that_drifts_under_noise():
    method = short("noise", duration_s=4)
    estimate = examine(run(method, *SPEAKER, sim.GainDrift(db_per_s=0.1), HISS)[0], method)
    assert codes(estimate) == ["time_variance"]
    # A ramp of 0.4 dB has an RMS of that over the root of 12. Its weak overtones are not counted.
    assert estimate.variance_db == pytest.approx(20 * np.log10(0.4 / 8.686 / 12**0.5), abs=1.5)


def test_a_slip_of_one_sample_in_a_noisy_bass():
    method, stages = short(repeats=3, duration_s=1.6), (*SPEAKER, sim.Noise(spectrum="speech", level_db=-52))
    capture, truth = run(method, *stages, sim.Dropouts(type="lost", samples=1, times_s=[0.7]))
    estimate = examine(capture, method)
    assert codes(estimate) == ["dropout"]
    assert error(estimate, truth) < faultless(method, *stages) + 3


def test_two_repeats_that_lie_whole_samples_off_say_so():
    method = short(repeats=2)
    (finding,) = examine(run(method, *SPEAKER, HISS, sim.Dropouts(samples=2, times_s=[1.2]))[0], method).findings
    assert finding.code == "dropout" or "a whole 2 sample(s) off" in finding.message


@pytest.mark.parametrize("cut_s", [0.7, 1.4])
def test_a_recording_that_starts_late_keeps_its_delay(cut_s):
    method = short(repeats=3)
    capture, _ = run(method, *SPEAKER, HISS, tail_s=0.6)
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
    method = short(repeats=3)
    capture, _ = run(method, sim.ImpulseResponse(file=tmp_path / "hall.wav"), HISS)
    assert codes(examine(capture, method)) == ["truncated"]


@pytest.mark.parametrize("sound", ["click", "clap"])
def test_a_stepped_tone_with_a_click_has_no_thd_n(sound):
    method = short("stepped")
    estimate = examine(run(method, sim.Clicks(times_s=[0.39], sound=sound, peak_db=-10), HISS)[0], method)
    assert codes(estimate) == ["impulsive_noise"]
    assert estimate.curves.columns["thd_n_db"].mask.tolist() == [[False, True]]
