"""The sine sweeps: their waveforms against the papers' equations, and their linear responses."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, delayed, error_db, heard, play, recorded, reverberation, spectrum_at
from sweeprig.analysis import ExponentialSweep, LinearSweep, SynchronizedSweep
from sweeprig.core import InputError
from sweeprig.sim import Polynomial

BARE = {"fade_in_s": 0, "fade_out_s": 0, "gap_s": 0, "level_db": 0}
NOVAK = {"rate": 8000, "f1_hz": 5, "f2_hz": 500, "duration_s": 10, **BARE}  # the paper's example: k = 11, L = 2.2 s
both_exponential_sweeps = pytest.mark.parametrize("kind", [ExponentialSweep, SynchronizedSweep])


def test_ess_is_scipys_logarithmic_chirp():
    sweep = ExponentialSweep(rate=RATE, f1_hz=20, f2_hz=20000, duration_s=1, **BARE).stimulus()
    expected = scipy_signal.chirp(np.arange(RATE) / RATE, 20, 1, 20000, "logarithmic", phi=-90)
    assert np.abs(sweep.samples[0] - expected).max() < 1e-6  # the highest sample is not quite 1


def test_sss_is_novaks_worked_example():
    sweep = SynchronizedSweep(**NOVAK).stimulus()
    assert sweep.duration_s == pytest.approx(10.131, abs=0.0005)  # the digits given
    equation_47 = np.sin(2 * np.pi * 5 * 2.2 * np.exp(sweep.times_s / 2.2))
    assert np.abs(sweep.samples[0] - equation_47).max() < 1e-6  # as above


@pytest.mark.parametrize(
    ("kind", "constant_s", "order", "degrees"),
    [
        (SynchronizedSweep, 2.2, 2, 0),
        (SynchronizedSweep, 2.2, 3, 0),
        (ExponentialSweep, 10 / np.log(100), 2, 51.35),
        (ExponentialSweep, 10 / np.log(100), 3, 102.70),
    ],
)
def test_only_the_synchronized_sweep_is_in_phase_with_its_harmonics(kind, constant_s, order, degrees):
    sweep = kind(**NOVAK).stimulus()
    analytic = scipy_signal.hilbert(sweep.samples[0] * scipy_signal.windows.tukey(sweep.length, 0.2))
    phase = np.unwrap(np.angle(1j * analytic))
    times = np.linspace(4, 6, 50)
    harmonic = order * np.interp(times, sweep.times_s, phase)
    advanced = np.interp(times + constant_s * np.log(order), sweep.times_s, phase)
    offset = np.angle(np.mean(np.exp(1j * (harmonic - advanced))), deg=True)
    assert offset == pytest.approx(degrees, abs=0.01)  # the digits given


@both_exponential_sweeps
def test_harmonics_are_cut_away_and_the_fundamental_keeps_its_share(kind):
    method = kind(rate=RATE, level_db=-6)
    estimate = method.estimate(play(method, Polynomial(coefficients=[1, 0.1, 0.2])))
    gain = 1 + 0.2 * 0.75 * 10 ** (-6 / 10)  # sin^3 = (3 sin x - sin 3x) / 4
    assert error_db(estimate.response, delayed(0, gain), (100, 16000)) < -60  # the harmonics are at -32 and -38 dB
    assert codes(estimate) == []


def test_one_sweep_cannot_know_the_drift():
    method = ExponentialSweep(rate=RATE, duration_s=0.5)
    assert method.estimate(play(method)).drift_ppm is None


@both_exponential_sweeps
def test_a_second_louder_response_is_reported_and_not_averaged(kind):
    method = kind(rate=RATE, duration_s=0.7)
    stimulus = method.stimulus()
    x = stimulus.samples[0]
    estimate = method.estimate(recorded(stimulus, np.r_[np.zeros(100), 0.5 * x, x]))
    assert codes(estimate) == ["multiple_responses"]
    assert error_db(estimate.response, delayed(100, 0.5), (100, 16000)) < -46  # the valid band's 0.5 %


def test_a_recording_that_stops_in_the_sweep_narrows_the_band():
    method = ExponentialSweep(rate=RATE, f1_hz=20, f2_hz=20000, duration_s=3)
    stimulus = method.stimulus()
    estimate = method.estimate(recorded(stimulus, stimulus.samples[0, : 2 * RATE]))
    assert codes(estimate) == ["truncated"]
    assert 1600 < estimate.band_hz[1] < 2000  # the sweep had reached 2 kHz, and the cut rings below that
    assert spectrum_at(estimate.response, [200, 1000]) == pytest.approx(1, abs=0.05)  # what a cut band allows


@pytest.mark.parametrize(("after_s", "expected"), [(0.02, ["truncated"]), (0.3, ["truncated"]), (1.0, [])])
def test_a_recording_that_stops_in_the_decay_is_found(after_s, expected):
    method = ExponentialSweep(rate=RATE, duration_s=1)
    capture = heard(method.stimulus(), reverberation(1.0), noise=1e-5)
    cut = capture.recording.samples[0, : round((1 + after_s) * RATE)]
    assert codes(method.estimate(recorded(capture.played, cut))) == expected


@pytest.mark.parametrize(("gap_s", "expected"), [(0, ["truncated"]), (1, [])])
def test_a_gap_that_is_too_short_for_the_decay_is_found(gap_s, expected):
    method = ExponentialSweep(rate=RATE, duration_s=0.5, gap_s=gap_s, repeats=2)
    assert codes(method.estimate(heard(method.stimulus(), reverberation(1.0), noise=1e-5))) == expected


@both_exponential_sweeps
@pytest.mark.parametrize("fade_s", [0, None])
def test_a_dry_device_needs_no_gap(kind, fade_s):
    method = kind(rate=RATE, gap_s=0, fade_out_s=fade_s)
    stimulus = method.stimulus()
    bass_cut = scipy_signal.lfilter(*scipy_signal.butter(2, 100, "highpass", fs=RATE), stimulus.samples[0])
    assert codes(method.estimate(recorded(stimulus, bass_cut))) == []


def test_fades_must_fit_in_the_sweep():
    with pytest.raises(InputError, match="fades must be shorter"):
        ExponentialSweep(rate=RATE, duration_s=1, fade_in_s=0.6, fade_out_s=0.6)


@pytest.mark.parametrize("descending", [False, True])
def test_linear_is_scipys_linear_chirp(descending):
    sweep = LinearSweep(rate=RATE, f1_hz=20, f2_hz=20000, duration_s=1, descending=descending, **BARE).stimulus()
    expected = scipy_signal.chirp(np.arange(RATE) / RATE, 20, 1, 20000, phi=-90)
    assert np.abs(sweep.samples[0, :: -1 if descending else 1] - expected).max() < 1e-6  # as above


@pytest.mark.parametrize("exponent", [1.5, 2, 3, 10])
def test_a_power_law_sweep_has_vanderkooys_spectrum(exponent):
    sweep = LinearSweep(rate=RATE, exponent=exponent, duration_s=4, gap_s=0).stimulus()
    power = np.abs(np.fft.rfft(sweep.samples[0])) ** 2
    slope = np.log(power[32000:48000].mean() / power[8000:12000].mean()) / np.log(4)
    assert slope == pytest.approx(-(exponent - 2) / (exponent - 1), abs=0.01)  # the ripple from its ends


@pytest.mark.parametrize("gap_s", [0.5, 0.5 + 1 / RATE])
def test_a_circular_deconvolution_folds_the_second_harmonic_into_the_tail(gap_s):
    method = ExponentialSweep(rate=RATE, f1_hz=100, f2_hz=10000, gap_s=gap_s, level_db=-6, repeats=2, circular=True)
    response = method.estimate(play(method, Polynomial(coefficients=[1, 0.1]))).response
    late = response.times_s > 1
    wrapped_s = 2 + gap_s - 2 * np.log(2) / np.log(100)
    assert response.times_s[late][np.abs(response.samples[0, late]).argmax()] == pytest.approx(wrapped_s, abs=1e-4)
    undistorted = method.estimate(play(method)).response
    assert error_db(undistorted, delayed(0), (200, 8000)) < -60  # the band's edges ring all round
