"""Harmonics behind a room, against the closed form: a polynomial's harmonic times the room's spectrum at n f."""

import numpy as np
import pytest
from scipy.signal import butter, fftconvolve, sosfilt

from sweeprig import analysis
from sweeprig.core import Capture, Signal
from sweeprig.core.fourier import frequency_response

RATE = 8000
GAINS = {2: -0.02j, 3: -0.025}  # of 0.04 x^2 + 0.1 x^3, for a sine of amplitude 1


def room(decay_s, seed):
    """Return a direct sound, and a decay of four times its energy."""
    times = np.arange(round(1.5 * decay_s * RATE)) / RATE
    taps = np.random.default_rng(seed).standard_normal(len(times)) * 10 ** (-3 * times / decay_s)
    return 0.1 * np.r_[np.zeros(50), 1, 2 * taps / np.linalg.norm(taps)]


def measure(duration_s, linear_path, harmonic_path, f2_hz=3600, noise=1e-6):
    """Return the estimate of a sweep whose harmonics are made at four times the rate, so that they do not alias."""
    method = analysis.ExponentialSweep(rate=RATE, f1_hz=20, f2_hz=f2_hz, duration_s=duration_s, level_db=0, orders=3)
    x = method.stimulus().samples[0]
    fine = 4 * np.fft.irfft(np.fft.rfft(x), 4 * len(x))
    distortion = np.fft.irfft(np.fft.rfft(0.04 * fine**2 + 0.1 * (fine**3 - 0.75 * fine)), len(x)) / 4
    y = fftconvolve(x, linear_path) + fftconvolve(distortion, harmonic_path)
    y += noise * np.random.default_rng(0).standard_normal(len(y))
    return method.estimate(Capture(Signal(y, RATE), method.stimulus()))


def errors(estimate, path, order):
    """Return the 95th percentile of an order's error in dB, the share of its error bars that hold, and its count."""
    table = estimate.harmonics
    exact = GAINS[order] * frequency_response(Signal(path, RATE), order * table.frequencies_hz)[0]
    values = table.values[0, order - 1]
    errors_db = np.abs(20 * np.ma.log10(np.abs(values) / np.abs(exact))).compressed()
    holds = analysis.harmonics_interval(estimate)[0, order - 1] >= np.abs(values - exact)
    return np.percentile(errors_db, 95), holds.mean(), len(errors_db)


@pytest.mark.parametrize(("duration_s", "decay_s"), [(3.4, 0.3), (3.4, 1.0), (1.2, 0.6)])  # 3.4 s has L = 0.65 s
def test_the_decay_that_the_windows_cut_is_restored(duration_s, decay_s):
    path = room(decay_s, 1)
    estimate = measure(duration_s, path, path)
    assert not estimate.findings
    for order in GAINS:
        error_db, held, count = errors(estimate, path, order)
        assert error_db < 0.5  # a third of the promise; a window alone errs by 5 dB in the longer rooms
        assert held >= 0.9
        assert count > 4 * 24  # four octaves, so that masking cannot pass this test


def test_harmonics_that_take_another_path_get_wide_error_bars_and_a_finding():
    path = room(0.8, 2)
    estimate = measure(3.4, room(0.8, 1), path)
    error_db, held, _ = errors(estimate, path, 3)
    assert error_db > 1.5
    assert held >= 0.85  # 95 % less three standard errors of some 50 independent values
    assert [finding.code for finding in estimate.findings] == ["time_aliasing"]


def test_another_path_draws_no_finding_if_the_window_holds_it():
    path = room(0.25, 2)
    estimate = measure(3.4, room(0.25, 1), path)
    assert errors(estimate, path, 3)[0] < 1.5
    assert not estimate.findings


def test_reverberant_harmonics_above_the_band_are_left_out_with_a_note():
    path = room(1.0, 1)
    estimate = measure(2, path, path, f2_hz=800)
    table = estimate.harmonics
    assert table.values[0, 2, 3 * table.frequencies_hz > 900].count() < 4  # of 35; a peak of the room may stand out
    assert any("Raise f2" in note for note in estimate.notes)


def test_a_linear_response_that_is_only_noise_is_not_put_into_the_harmonics():
    path = room(0.25, 1)
    woofer = sosfilt(butter(10, 300, fs=RATE, output="sos"), np.pad(path, (0, RATE // 2)))
    estimate = measure(3.4, woofer, np.pad(path, (0, RATE // 2)), noise=1e-4)
    assert errors(estimate, path, 2)[0] < 0.5  # the window holds this decay, so the fit must leave it alone
