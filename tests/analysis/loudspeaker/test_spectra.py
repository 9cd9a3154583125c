import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, TIMES, pulses
from sweeprig import analysis
from sweeprig.core import Signal


def test_smoothing_averages_a_comb_by_power_and_leaves_a_slope():
    f = np.geomspace(2000, 10000, 9)
    comb = analysis.smoothed_response(pulses({10: 1, 4810: 0.5}), f, 3, delay_s=10 / RATE)
    assert comb[0] == pytest.approx(np.sqrt(1.25), abs=0.01)  # a band holds 46 teeth or more, and part of another
    f = np.array([20, 50, 100])  # the mean of f^2 over log f, in an octave
    slope = np.abs(analysis.smoothed_response(pulses({10: 1, 11: -1}), f, 1)[0])
    assert slope == pytest.approx(2 * np.pi * f / RATE * np.sqrt(1.5 / np.log(4)), rel=1e-3)


@pytest.mark.parametrize("per_octave", [None, 48])
def test_group_delay_matches_scipy(per_octave):
    f, (b, a) = np.geomspace(30, 16000, 20), scipy_signal.butter(2, 200, "highpass", fs=RATE)
    response = Signal(scipy_signal.lfilter(b, a, pulses({96: 1}).samples), RATE, start_s=0.001)
    exact = scipy_signal.group_delay((b, a), f, fs=RATE)[1] / RATE + 0.003
    assert analysis.group_delay_s(response, f, per_octave=per_octave)[0].tolist() == pytest.approx(exact, rel=1e-3)


def test_a_silent_channel_has_no_group_delay():
    assert analysis.group_delay_s(Signal(0 * TIMES, RATE), [100, 1000]).count() == 0
