"""Voices, whistles and knocks: they are named, they mimic no harmonic, and they corrupt only what they reach."""

import numpy as np
import pytest
from scipy import signal

from helpers import codes, reverberation
from sweeprig import sim
from sweeprig.analysis import room_parameters
from sweeprig.analysis.diagnosis import examine
from sweeprig.core import Capture, Signal

from .rigs import HISS, RATE, SPEAKER, capture_and_truth, error_db, faultless_error_db, repair_codes, short_method

SWEEP = short_method(duration_s=2.5, gap_s=0.5)


def thd_db(estimate):
    return 20 * np.log10(estimate.harmonics.thd.filled(1e-9)[0])


@pytest.mark.parametrize("sound", ["speech", "whistle"])
def test_a_voice_beside_one_sweep_is_no_distortion(room, sound):
    voice = sim.Voice(sound=sound, times_s=[0.7], duration_s=1, level_db=-35)
    capture, _ = capture_and_truth(SWEEP, *SPEAKER, room, voice, HISS)
    estimate = examine(capture, SWEEP)
    assert "interference" in codes(estimate)
    assert "impulsive_noise" not in codes(estimate)
    assert thd_db(estimate).max() < -55 < thd_db(SWEEP.estimate(capture)).max() - 15  # the rig is linear


def test_distortion_that_a_voice_does_not_reach_is_kept():
    voice = sim.Voice(times_s=[0.3], duration_s=0.5, level_db=-35)
    estimate = examine(capture_and_truth(SWEEP, sim.Polynomial(coefficients=[1, 0.08]), voice, HISS)[0], SWEEP)
    assert codes(estimate) == ["interference"]
    later = (estimate.harmonics.frequencies_hz > 2500) & (estimate.harmonics.frequencies_hz < 3500)
    second = np.abs(estimate.harmonics.values[0, 1, later]).filled(0)
    assert second == pytest.approx(0.08 * 10 ** (-12 / 20) / 2, rel=0.1)  # c2 A / 2; three times the noise, 30 dB lower


def test_a_knock_corrupts_only_the_bands_whose_decay_it_lands_in(room):
    knock = sim.Clicks(times_s=[1.8], sound="clap", peak_db=0, room="room")
    capture, truth = capture_and_truth(SWEEP, *SPEAKER, room, knock, HISS)
    estimate = examine(capture, SWEEP)
    assert codes(estimate) == ["impulsive_noise"]
    true_s = room_parameters(truth).values["t20_s"][0]
    unwarned_s = room_parameters(SWEEP.estimate(capture).response).values["t20_s"][0]
    t20_s = room_parameters(estimate.response, spoiled_hz=estimate.spoiled_hz).values["t20_s"][0]
    assert np.abs(unwarned_s / true_s - 1).filled(1).max() > 0.2
    assert np.abs(t20_s / true_s - 1).max() < 0.05  # the least audible change
    assert t20_s.count() >= 3  # the clap spans 700 to 3,500 Hz, and spares the octaves of 125, 250 and 8,000 Hz


@pytest.mark.parametrize(("kind", "values"), [("ess", {"duration_s": 1.5}), ("mls", {"order": 15})])
def test_repeats_replace_a_voice(kind, values):
    method = short_method(kind, repeats=3, **values)
    capture, truth = capture_and_truth(method, *SPEAKER, sim.Voice(times_s=[2.5], duration_s=0.6, level_db=-30), HISS)
    estimate = examine(capture, method)
    assert codes(estimate) == repair_codes(estimate) == ["interference"]
    limit = faultless_error_db(method, *SPEAKER, HISS) + 6  # two repeats for three cost 1.8 dB, and its faint ends more
    assert error_db(estimate, truth) < limit < error_db(method.estimate(capture), truth) - 10


@pytest.mark.parametrize("sound", ["speech", "whistle"])
def test_a_sound_that_crosses_one_of_two_sweeps_is_taken_from_the_other(room, sound):
    method = short_method(repeats=2, duration_s=1.5)
    voice = sim.Voice(sound=sound, times_s=[0.5], duration_s=1, level_db=-35)
    capture, truth = capture_and_truth(method, *SPEAKER, room, voice, HISS)
    estimate = examine(capture, method)
    assert codes(estimate) == repair_codes(estimate) == ["interference"]
    limit = (
        faultless_error_db(method, *SPEAKER, room, HISS) + 6
    )  # one repeat for two costs 3 dB, and its faint ends more
    assert error_db(estimate, truth) < limit < error_db(method.estimate(capture), truth) - 10


def test_a_voice_under_noise():
    method = short_method("noise", duration_s=4)
    voice = sim.Voice(times_s=[1.5], duration_s=0.8, level_db=-30)
    assert codes(examine(capture_and_truth(method, *SPEAKER, voice, HISS)[0], method)) == ["interference"]


@pytest.mark.parametrize("duration_s", [0.7, 2.5])
def test_the_aliases_of_noiseless_software_are_no_other_sound(duration_s):
    method = short_method(duration_s=duration_s, level_db=-6)
    stimulus = method.stimulus()
    overdriven = Signal(np.tanh(2 * stimulus.samples + 0.1) - np.tanh(0.1), RATE)
    assert codes(examine(Capture(overdriven, stimulus), method)) == []


def test_the_pre_ringing_of_a_brick_wall_is_no_whistle():
    taps = np.sinc(np.arange(-4000, 4001) / 6) / 6  # a linear-phase low-pass at 2 kHz, with no window
    stimulus = SWEEP.stimulus()
    filtered = np.convolve(stimulus.samples[0], taps)
    noise = 1e-5 * np.random.default_rng(0).standard_normal(len(filtered))
    assert codes(examine(Capture(Signal(filtered + noise, RATE), stimulus), SWEEP)) == []


def test_a_whistle_that_begins_on_the_track_is_no_resonance_and_a_resonance_is_no_whistle():
    stimulus = SWEEP.stimulus()
    times = np.arange(RATE) / RATE
    tone = np.sin(2 * np.pi * 1500 * times)
    noise = 1e-4 * np.random.default_rng(0).standard_normal(stimulus.length + RATE)
    ringing = signal.fftconvolve(stimulus.samples[0], np.r_[1, 1e-3 * tone * 10 ** (-3 * times)])
    assert codes(examine(Capture(Signal(ringing + noise, RATE), stimulus), SWEEP)) == []
    start = round(2.5 * np.log(1500 / 30) / np.log(0.48 * RATE / 30) * RATE)  # where the sweep plays 1,500 Hz
    whistling = np.pad(stimulus.samples[0], (0, RATE))
    whistling[start:][: RATE // 2] += 0.02 * (tone * signal.windows.tukey(RATE, 0.2))[RATE // 2 :]
    assert codes(examine(Capture(Signal(whistling + noise, RATE), stimulus), SWEEP)) == ["interference"]


def test_bass_distortion_that_builds_up_in_a_room_is_no_other_sound():
    method = short_method(duration_s=4, f1_hz=20, gap_s=0.5)
    taps = np.pad(reverberation(0.6, RATE)[501:], (500, 0))
    played = method.stimulus()
    bass = signal.sosfilt(signal.butter(2, 80, fs=RATE, output="sos"), played.samples[0])
    samples = signal.fftconvolve(played.samples[0] + np.tanh(8 * bass + 0.3) / 8, taps)
    samples += 1e-6 * np.random.default_rng(0).standard_normal(len(samples))
    assert "interference" not in codes(examine(Capture(Signal(samples, RATE), played), method))


def test_a_click_too_faint_to_matter_is_left_alone():
    click = sim.Clicks(times_s=[2], peak_db=-70)  # its energy lies 100 dB below the sweep's, and far above the noise
    assert codes(examine(capture_and_truth(SWEEP, *SPEAKER, click, sim.Noise(level_db=-130))[0], SWEEP)) == []
