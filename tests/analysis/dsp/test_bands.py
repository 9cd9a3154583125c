import numpy as np
import pytest
from scipy import signal

from sweeprig.analysis.dsp.bands import butterworth_gain, smoothed_power


@pytest.mark.parametrize("order", [4, 9])
def test_an_octave_filter_is_scipys_butterworth(order):
    f = np.geomspace(100, 10000, 30)
    b, a = signal.butter(order, [707, 1414], "bandpass", analog=True)
    assert butterworth_gain(f, (707, 1414), order) == pytest.approx(np.abs(signal.freqs(b, a, f)[1]))


def test_smoothing_is_the_mean_power_in_the_band():
    bins = np.arange(24001.0)
    centres = np.array([100.0, 1000, 10000])
    expected = centres * (2**0.5 + 2**-0.5) / 2
    assert smoothed_power(bins, bins, centres, 1) == pytest.approx(expected, abs=0.5)  # the edges fall on bins
