"""Farina's Silence Sweep: its layout, and what it reads in the swept notch."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, db, delayed, error_db, heard, play, recorded, reverberation, rms
from sweeprig.analysis import SilenceSweep
from sweeprig.core import InputError
from sweeprig.sim import Loudspeaker

PERIOD = 2**17 - 1
PAPER = SilenceSweep(rate=RATE, f1_hz=22, f2_hz=22 * 1024, duration_s=10 * PERIOD / RATE)  # ten octaves
SMALL = {"rate": 16000, "f1_hz": 20, "f2_hz": 7500, "duration_s": 8, "carrier_periods": 3}


@pytest.fixture(scope="module")
def stimulus():
    return PAPER.stimulus()


def octaves(curves, name):
    """The levels of the octaves from 63 Hz to 8 kHz, from their thirds."""
    first = int(np.searchsorted(curves.frequencies_hz, 49))
    return 10 * np.log10(np.sum(10 ** (curves.columns[name][0, first:][:24].filled(np.nan).reshape(8, 3) / 10), axis=1))


def test_the_papers_signal_is_31_periods_of_noise_then_silence_then_a_sweep_of_the_same_rms(stimulus):
    noise, silence, sweep = np.split(stimulus.samples[0, : 45 * PERIOD], [31 * PERIOD, 35 * PERIOD])
    assert noise[-1] != 0 == np.abs(silence).max()
    assert db(rms(noise) / rms(sweep)) == pytest.approx(0, abs=0.1)  # the sweep's fades


def test_the_notch_on_an_ideal_loopback(stimulus):
    estimate = PAPER.estimate(recorded(stimulus, stimulus.samples))
    depth = octaves(estimate.curves, "signal_db") - octaves(estimate.curves, "distortion_noise_db")
    assert np.all(depth > [70, 70, 100, 100, 100, 100, 100, 100])  # as required
    assert error_db(estimate.mls_response, delayed(0), (40, 16000)) < db(0.005)  # what Estimate.band_hz promises
    assert codes(estimate) == []


def test_it_reads_a_known_noise(stimulus):
    curves = PAPER.estimate(heard(stimulus, [1.0], noise=1e-4)).curves
    expected = -80 + 10 * np.log10(62.5 * 2.0 ** np.arange(8) / np.sqrt(2) / (RATE / 2))
    assert octaves(curves, "noise_db") == pytest.approx(expected, abs=1)  # as required
    # The notch holds 60 independent values in the lowest octave, so 1 dB is under two standard deviations there.
    assert np.all(np.abs(octaves(curves, "distortion_noise_db") - expected) < [1.7, 1.2, 1, 1, 1, 1, 1, 1])


def test_it_reads_the_distortion_of_a_square():
    method = SilenceSweep(rate=RATE, f1_hz=22, f2_hz=22 * 1024, duration_s=10 * (2**15 - 1) / RATE, carrier_periods=3)
    x = method.stimulus().samples[0]
    curves = method.estimate(recorded(method.stimulus(), x + 0.01 * x**2 / rms(x[: 10 * RATE]))).curves
    relative = octaves(curves, "distortion_noise_db") - octaves(curves, "signal_db")
    assert relative[2:] == pytest.approx([-43] * 6, abs=1.5)  # a separate program gave "about -43 dB" in each octave


def test_it_shows_a_rattle_that_orders_2_to_5_understate():
    method = SilenceSweep(**SMALL, orders=5, level_db=-6)
    driver = {"fs_hz": 38, "qms": 3.2, "qes": 0.42, "re_ohm": 5.8, "sd_m2": 0.0133, "mms_kg": 0.015, "volts": 20}
    rattle = {"threshold_mm": 1, "level_db": -30, "band_hz": (1500, 6000)}
    intact, loose = (
        method.estimate(play(method, Loudspeaker(**driver, stiffness=[0.02, 0.025], rattle=one)))
        for one in (None, rattle)
    )
    at = intact.curves.frequencies_hz == 4000
    thd = [one.harmonics.thd[0] for one in (intact, loose)]
    quiet, rattling = (one.curves.columns["distortion_noise_db"][0, at].item() for one in (intact, loose))
    assert rattling - quiet > 20  # unmistakable
    assert thd[1].max() == pytest.approx(thd[0].max(), rel=0.01)
    assert np.abs(db((thd[1] / thd[0]).compressed())).max() < 2  # a value may lie only 13 dB over its floor


def test_reverberation_is_skipped_and_not_read_as_distortion():
    method = SilenceSweep(**SMALL)
    taps = reverberation(0.4, 16000)
    estimate = method.estimate(heard(method.stimulus(), taps, noise=1e-5))
    columns = estimate.curves.columns
    excess = (columns["distortion_noise_db"] - columns["noise_db"])[0, estimate.curves.frequencies_hz > 400]
    assert abs(excess.filled(np.nan).mean()) < 1  # as required of noise
    assert error_db(estimate.mls_response, lambda f: scipy_signal.freqz(taps, 1, f, fs=16000)[1], (100, 6000)) < db(
        0.005
    )
    assert codes(estimate) == []


def test_a_room_that_fills_the_notch_is_found():
    method = SilenceSweep(**SMALL)
    estimate = method.estimate(heard(method.stimulus(), reverberation(1.5, 16000), noise=1e-5))
    assert estimate.curves.columns["distortion_noise_db"].count() == 0
    assert codes(estimate) == ["time_aliasing"]


FIXED = SilenceSweep(rate=8000, f1_hz=20, f2_hz=3800, duration_s=2, order=12, carrier_periods=4, notch_hz=480)


def test_a_fixed_notch_stays_empty_in_a_room_that_would_fill_a_swept_one():
    curves = FIXED.estimate(heard(FIXED.stimulus(), np.pad(reverberation(0.6, 8000), (777, 0)))).curves
    notch, signal = (curves.columns[name][0] for name in ("distortion_noise_db", "signal_db"))
    assert curves.frequencies_hz[~notch.mask] == pytest.approx([396.85, 500, 629.96], abs=0.01)
    assert curves.frequencies_hz[signal.mask] == pytest.approx([314.98, 396.85, 500, 629.96, 793.7], abs=0.01)
    assert signal.min() - notch.max() > 90  # the room is cut 90 dB down


def test_a_fixed_notch_reads_a_known_noise_and_a_known_distortion():
    stimulus = FIXED.stimulus()
    x = stimulus.samples[0]
    noisy = FIXED.estimate(heard(stimulus, [1.0], noise=1e-4)).curves
    expected = -80 + 10 * np.log10(0.2316 * np.array([396.85, 500, 629.96]) / 4000)
    # A third octave holds 270 independent values or more, so this is three standard deviations.
    assert noisy.columns["distortion_noise_db"].compressed() == pytest.approx(expected, abs=0.8)
    square = FIXED.estimate(recorded(stimulus, x + 0.1 * x**2)).curves.columns["distortion_noise_db"].compressed()
    lines = np.abs(np.fft.rfft(0.1 * x[4095 : 2 * 4095] ** 2, norm="forward")) ** 2  # of one period, with no window
    in_octave = np.abs(np.log2(np.fft.rfftfreq(4095, 1 / 8000).clip(1) / 500)) < 0.5
    # Of the 181 lines, those on the octave's two edges count only in part.
    assert np.sum(10 ** (square / 10)) == pytest.approx(2 * lines[in_octave].sum(), rel=0.02)


@pytest.mark.parametrize(("notch_hz", "message"), [(3150, "must lie between f1 and f2"), (40, "too short")])
def test_a_fixed_notch_that_cannot_be_read_is_refused(notch_hz, message):
    with pytest.raises(InputError, match=message):
        SilenceSweep(**FIXED.model_dump() | {"notch_hz": notch_hz})
