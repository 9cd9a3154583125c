"""Several outputs and positions, measured in sequence within one capture."""

import numpy as np
import pytest

from helpers import RATE, codes, delayed, error_db
from sweeprig import sim
from sweeprig.analysis import ExponentialSweep, Turns
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Capture, InputError, Signal

GAINS = np.array([[1, 0.5], [-0.25, 0.05]])  # inputs by outputs
DELAYS = (400.5, 10)  # of the outputs
VALID_BAND_DB = -46  # the 0.5 % that the valid band promises
SWEEP = ExponentialSweep(rate=RATE, duration_s=0.5, gap_s=0.2)
METHOD_KEYS = {
    "stepped": {"frequencies_hz": [1000]},
    "silence-sweep": {"carrier_periods": 3},
    "noise": {"duration_s": 2},
}


def matrix_rig(gains=GAINS):
    delays = [sim.Delay(name=str(n), delay_samples=late, channels=[n]) for n, late in enumerate(DELAYS, 1)]
    return sim.Rig([*delays, sim.Route(matrix=gains.tolist())])


def assert_matrix(estimate, late=0, positions=1):
    assert estimate.response.channels == 4 * positions
    for channel, (_, output, number) in enumerate(np.ndindex(positions, 2, 2)):
        exact = delayed(DELAYS[output] + late, GAINS[number, output])
        assert error_db(estimate.response, exact, (100, 16000), channel) < VALID_BAND_DB


@pytest.mark.parametrize("kind", METHODS)
def test_every_method_gives_the_response_matrix(kind):
    method = METHODS[kind](**{"rate": RATE, "duration_s": 0.7, **METHOD_KEYS.get(kind, {})})
    turns = Turns(outputs=[1, 2])
    capture = sim.VirtualDevice(matrix_rig(), rate=RATE).play_record(turns.spread(method.stimulus()))
    estimate = method.estimate(turns.fold(capture))
    assert_matrix(estimate)
    assert codes(estimate) == []


@pytest.mark.parametrize("late", [3000, 200_000])
def test_a_recording_may_start_several_turns_early(late):
    turns = Turns(outputs=[1, 2], positions=2, pause_s=0.3)
    capture = sim.VirtualDevice(matrix_rig(), rate=RATE).play_record(turns.spread(SWEEP.stimulus()))
    early = Signal(np.pad(capture.recording.samples, ((0, 0), (late, 100_000))), RATE)
    assert_matrix(SWEEP.estimate(turns.fold(Capture(early, capture.played))), late, positions=2)


@pytest.mark.parametrize("dead", [0, 1])
def test_a_dead_output_does_not_shift_the_others(dead):
    turns = Turns(outputs=[1, 2])
    gains = GAINS * (np.arange(2) != dead)
    device = sim.VirtualDevice(sim.Rig([*matrix_rig(gains).stages, sim.Noise(level_db=-70)]), rate=RATE, tail_s=3)
    estimate = SWEEP.estimate(turns.fold(device.play_record(turns.spread(SWEEP.stimulus()))))
    assert estimate.silent_channels == (2 * dead + 1, 2 * dead + 2)


def test_a_loopback_from_the_first_output_serves_every_turn():
    turns = Turns(outputs=[1, 2])
    rig = sim.Rig([sim.Dac(latency_s=0.05, latency_spread_s=0.1), *matrix_rig().stages, sim.Adc(loopback=True)])
    assert_matrix(
        SWEEP.estimate(turns.fold(sim.VirtualDevice(rig, rate=RATE).play_record(turns.spread(SWEEP.stimulus()))))
    )


@pytest.mark.parametrize("ppm", [0, 20])
def test_a_reference_shows_drift_between_the_turns(ppm):
    turns = Turns(copy_outputs=2, positions=2)
    device = sim.VirtualDevice(sim.Rig([sim.ClockDrift(ppm=ppm)]), rate=RATE, reference=2)
    assert codes(turns.fold(device.play_record(turns.spread(SWEEP.stimulus())))) == ["clock_drift"] * bool(ppm)


def test_a_pulse_follows_each_position_with_a_pause_on_both_sides():
    stimulus = SWEEP.stimulus()
    turns = Turns(outputs=[1, 2], positions=3, pulse_output=4, pause_s=0.5, pulse_db=-6)
    played = turns.spread(stimulus).samples
    pulses = np.flatnonzero(np.abs(played[3]) > 1e-3)
    starts = pulses[np.diff(pulses, prepend=-RATE) > 100]
    assert starts / RATE == pytest.approx([2.4, 5.3, 8.2], abs=1e-3)  # two turns of 1.2 s, and 0.5 s to turn in
    assert (played[3].max(), played[2].any()) == (pytest.approx(10 ** (-6 / 20)), False)
    assert not any(played[:2, start - RATE // 2 : start + RATE // 2 - 50].any() for start in starts)


def test_a_copy_can_be_in_antiphase():
    first, silent, copy = Turns(copy_outputs=3, antiphase=True).spread(SWEEP.stimulus()).samples
    assert (np.array_equal(copy, -first), first.any(), silent.any()) == (True, True, False)


def test_impossible_turns_are_refused():
    with pytest.raises(InputError, match="output 1 is named twice"):
        Turns(pulse_output=1)
    turns = Turns(positions=3)
    played = turns.spread(SWEEP.stimulus())
    with pytest.raises(InputError, match="ends before turn 3"):
        turns.fold(Capture(Signal(played.samples[:, : played.length * 2 // 3], RATE), played))
