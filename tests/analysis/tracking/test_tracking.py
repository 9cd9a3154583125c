"""Rub and buzz, and the harmonics near a sweep's start, against what the simulator put into the capture."""

import numpy as np
import pytest

from helpers import db, play, recorded
from sweeprig import sim
from sweeprig.analysis import ExponentialSweep, Mls
from sweeprig.analysis.tracking.harmonics import tracked_harmonics
from sweeprig.analysis.tracking.rub_and_buzz import rub_and_buzz
from sweeprig.analysis.tracking.sweeps import recorded_sweeps

SWEEP = ExponentialSweep(rate=16000, f1_hz=20, duration_s=1, gap_s=0.3, level_db=-6)
WOOFER = sim.load_rig("woofer")


def time_of(hz):
    return np.log(hz / 20) / np.log(SWEEP._band_hz[1] / 20)


def woofer_capture(**keys):
    rig = sim.Rig([WOOFER.stages[0].model_copy(update=keys)], full_scale_spl_db=WOOFER.full_scale_spl_db)
    return sim.VirtualDevice(rig, rate=SWEEP.rate).play_record(SWEEP.stimulus())


def test_the_residual_is_the_woofers_rattle_and_is_known_to_follow_the_cone():
    linear = {"force_factor": (), "stiffness": ()}
    rattle = sim.load_rig("woofer").stages[0].rattle.model_copy(update={"threshold_mm": 3})
    capture = woofer_capture(rattle=rattle, **linear)
    silent = rattle.model_copy(update={"threshold_mm": 99})
    truth = np.abs(capture.recording.samples - woofer_capture(rattle=silent, **linear).recording.samples)[0]
    found = rub_and_buzz(recorded_sweeps(capture, 0))
    assert found.peak_db.max() == pytest.approx(db(truth.max()), abs=0.2)  # the filters take a little of its skirt
    assert found.locked_db.max() > found.peak_db.max() - 4  # the weakest of three peaks of noise
    last_s = np.flatnonzero(truth > truth.max() / 10)[-1] / SWEEP.rate
    later = time_of(found.frequencies_hz) > last_s + 0.04  # a cycle and a half of the sweep there
    assert found.peak_db[later].max() < found.peak_db.max() - 50


def test_neither_the_sweeps_start_nor_a_low_harmonic_nor_an_echo_is_rub_and_buzz():
    abrupt = SWEEP.model_copy(update={"fade_in_s": 0})
    samples = abrupt.stimulus().samples[0]
    samples = np.pad(samples, (300, 0)) + 0.5 * np.pad(samples, (900, 0))[:-600]
    assert (
        rub_and_buzz(recorded_sweeps(recorded(abrupt.stimulus(), samples), 0)).peak_db.max() < -90
    )  # its start alone is -50
    found = rub_and_buzz(recorded_sweeps(play(SWEEP, sim.Polynomial(coefficients=[1, 0.3, 0.3])), 0))
    assert found.peak_db[found.frequencies_hz > 30].max() < -90  # 100 dB of filter, less what the subtraction leaves


@pytest.mark.parametrize("options", [{}, {"repeats": 2}, {"markers": True}])
def test_a_click_has_its_peak_at_the_frequency_that_was_playing_and_does_not_recur(options):
    stimulus = SWEEP.model_copy(update=options).stimulus()
    samples = np.pad(stimulus.samples[0], (500, 0)) + 1e-5 * np.random.default_rng(0).normal(size=stimulus.length + 500)
    start = SWEEP.model_copy(update=options)._margin + 500
    samples[start + round(time_of(62.5) * SWEEP.rate)] += 0.01
    found = rub_and_buzz(recorded_sweeps(recorded(stimulus, samples), 0))
    passed = 1 - 8.5 * 62.5 / 8000  # of the band, above the middle of the filter's transition
    assert found.peak_db.max() == pytest.approx(db(0.01 * passed), abs=0.2)
    assert found.frequencies_hz[found.peak_db > -50] == pytest.approx(62.5, rel=0.07)  # a step of the curve
    assert found.lasting_db.max() < db(5.5e-5)  # the peak of the noise
    assert found.noise_db[0] == pytest.approx(-100, abs=1)  # its estimate errs upwards on purpose


def test_the_harmonics_of_a_polynomial_are_those_of_chebyshevs_identities():
    amplitude = 10 ** (-6 / 20)
    found = tracked_harmonics(recorded_sweeps(play(SWEEP, sim.Polynomial(coefficients=[1, 0.1, 0.04])), 0), 4)
    expected = np.array([0.1 * amplitude / 2, 0.04 * amplitude**2 / 4]) / (1 + 0.03 * amplitude**2)
    assert found.frequencies_hz[0] < 42
    low = found.frequencies_hz < 500  # where the interpolation's loss is under 0.3 dB
    assert np.abs(db(found.levels[:2, low] / expected[:, None])).max() < 0.4
    assert db(found.levels[2, low]).max() < -75


def test_the_thd_of_a_woofer_is_that_of_its_steady_state():
    found = tracked_harmonics(recorded_sweeps(woofer_capture(rattle=None), 0), 9)
    rig = sim.Rig(WOOFER.stages[:1], full_scale_spl_db=WOOFER.full_scale_spl_db)
    true = np.abs(
        sim.VirtualDevice(rig, rate=SWEEP.rate).truth().harmonics(found.frequencies_hz[:96:12], -6, orders=9)[0]
    )
    error_db = db(np.sqrt(np.nansum(found.levels[:, :96:12] ** 2, axis=0)) * true[0] / np.linalg.norm(true[1:], axis=0))
    assert np.abs(error_db).max() < 1.5  # four cycles of so fast a sweep span most of an octave at the bottom
    assert np.abs(error_db[found.frequencies_hz[:96:12] > 100]).max() < 0.4


def test_a_linear_device_has_no_harmonics_right_after_the_sweeps_start():
    found = tracked_harmonics(recorded_sweeps(woofer_capture(rattle=None, force_factor=(), stiffness=()), 0), 3)
    assert db(found.levels[:, found.frequencies_hz < 1000]).max() < -120  # the lowest limit that is ever made


def test_another_stimulus_has_no_sweep():
    assert recorded_sweeps(play(Mls(rate=8000, order=10)), 0) == []
