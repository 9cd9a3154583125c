import numpy as np
import pytest
from scipy import special

from signals import device, error_db, spectrum_at
from sweeprig import analysis, sim
from sweeprig.core import InputError, Signal

RATE = 16000
CLICK = Signal(np.eye(1, 2400, 1200), RATE)


def disc_of_points(radius_m, angle_deg, hz):
    """Rayleigh's integral in the far field, as a sum of strips across the piston."""
    nodes, weights = special.roots_chebyu(200)
    paths_m = radius_m * nodes * np.sin(np.radians(angle_deg))
    return np.exp(2j * np.pi * np.outer(hz, paths_m) / 343) @ weights / weights.sum()


@pytest.mark.parametrize(("radius_m", "gradient"), [(0.1, 0), (0, 0.5), (1.5, 1)])
def test_each_position_plays_the_closed_form_and_has_it_as_its_truth(radius_m, gradient):
    table = device(sim.Turntable(radius_m=radius_m, gradient=gradient, start_deg=-20, step_deg=55), rate=RATE)
    turns, hz = analysis.Turns(positions=4, pulse_output=2, pause_s=0.25), np.geomspace(20, 7800, 40)
    for _ in range(2):  # each capture starts afresh
        recording = table.play_record(turns.spread(CLICK)).recording.samples
    for n, angle in enumerate([-20, 35, 90, 145]):
        expected = (1 - gradient + gradient * np.cos(np.radians(angle))) * disc_of_points(radius_m, angle, hz)
        played = Signal(recording[:, n * 10400 :][:, :2400], RATE, -1200 / RATE)
        for response in (played, table.truth(output=1).at_position(n + 1).small_signal_response()):
            assert abs(spectrum_at(response, hz)[0] - expected).max() < 1e-6  # the passband's ripple is -145 dB


@pytest.mark.parametrize("keys", [{}, {"pulse_output": 2, "pulse_db": -50}])
def test_with_no_pulse_the_table_and_its_truth_stand_still(keys):
    table = device(sim.Turntable(gradient=1, step_deg=60), rate=RATE)
    played = analysis.Turns(positions=2, pause_s=0.25, **keys).spread(CLICK)
    assert error_db(table.play_record(played).recording.samples[0], played.samples[0]) < -200
    assert table.truth(output=1).at_position(2).small_signal_response().samples.sum() == pytest.approx(1)


def test_wrong_wiring_and_a_wrong_position_are_refused():
    table = device(sim.Turntable(step_deg=10), rate=RATE)
    with pytest.raises(InputError, match="is for pulses"):
        table.play_record(Signal(np.ones((2, RATE)), RATE))
    with pytest.raises(InputError, match="receives 3 channels"):
        table.play_record(Signal(np.zeros((3, RATE)), RATE))
    with pytest.raises(InputError, match="whole number from 1"):
        table.truth().at_position(0)
