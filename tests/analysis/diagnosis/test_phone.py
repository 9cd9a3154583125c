import pytest

from helpers import RATE, codes
from sweeprig import analysis, sim


def test_a_drift_of_whole_samples_a_period_is_no_dropout_though_the_silence_holds_zeros():
    method, device = analysis.Mls(rate=RATE), sim.VirtualDevice("phone", rate=RATE)
    estimate = analysis.examine(device.play_record(method.stimulus()), method)
    assert estimate.drift_ppm == pytest.approx(device.truth().drift_ppm, abs=0.2)  # its clock also wanders
    assert "dropout" not in codes(estimate)
