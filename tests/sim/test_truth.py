"""The truth where channels, clocks and references make it easy to get wrong."""

import numpy as np
import pytest
from scipy import signal

from signals import RATE, db, device, spectrum_at
from sweeprig import sim
from sweeprig.core import InputError, Signal

HZ = np.array([20, 1000, 23000])
SILENCE = Signal(np.zeros(RATE // 2), RATE)


@pytest.mark.parametrize("clock", [sim.ClockDrift(ppm=50), sim.ClockWander(rms_ppm=1), sim.Jitter(rms_s=1e-9)])
def test_a_clock_at_rest_is_an_ideal_loopback(clock):
    truth = device(clock).truth()
    for response in (truth.small_signal_response(), truth.tone_response(-6), truth.best_fit_response(SILENCE)):
        assert db(spectrum_at(response, HZ) - 1).max() < -140  # the interpolation's ripple is -145 dB


def test_drift_is_that_of_the_recorded_channel():
    stages = sim.Route(sources=[1, 1]), sim.ClockDrift(ppm=50, channels=[2])
    assert device(*stages, inputs=[1]).truth().drift_ppm == 0
    assert device(*stages, inputs=[2]).truth().drift_ppm == pytest.approx(50)


@pytest.mark.parametrize(("inputs", "expected"), [([1], [0.1]), ([2], [0.13]), ([3], []), ([2, 1], [0.1])])
def test_a_click_takes_the_delays_of_its_own_channel(inputs, expected):
    clicks = sim.Clicks(times_s=0.1, peak_db=0, duration_s=1 / RATE, channels=[2])
    stages = clicks, sim.Route(sources=[2, 2, 1]), sim.Delay(delay_s=0.03, channels=[2, 3])
    opened = device(*stages, outputs=[1, 2], inputs=inputs)
    first_sound_s = np.flatnonzero(opened.play_record(SILENCE).recording.samples.any(axis=0))[:1] / RATE
    assert [event.time_s for event in opened.truth().events] == pytest.approx(expected) == first_sound_s.tolist()


def test_a_click_that_arrives_after_the_recording_is_no_event():
    opened = device(sim.Clicks(times_s=[0.1, 0.4], peak_db=0), sim.Delay(delay_s=0.2), tail_s=0)
    opened.play_record(SILENCE)
    assert [event.time_s for event in opened.truth().events] == pytest.approx([0.3])


def test_a_click_in_a_room_comes_from_the_first_source():
    places = {"sources_m": [[1, 2, 1], [4, 2, 1]], "microphones_m": [4.43, 2, 1]}
    room = sim.Room(size_m=[6, 4, 3], **places, absorption=1, ray_tracing=False, max_order=0)
    opened = device(room, sim.Clicks(times_s=0.1, peak_db=0, room="room"))
    opened.play_record(SILENCE)
    assert opened.truth().events[0].time_s == pytest.approx(0.1 + 3.43 / 343, abs=1 / RATE)


def test_silence_leaves_the_truth_on_the_named_output():
    opened = device(sim.Route(matrix=[[1, 2]]), outputs=[2])
    opened.play_record(SILENCE)
    assert opened.truth().small_signal_response().samples.item() == 2


def test_only_copies_of_one_signal_have_one_response():
    opened = device(sim.Route(matrix=[[1, 2]]))
    x = np.random.default_rng(0).standard_normal((2, 1000))
    opened.play_record(Signal([x[0], -3 * x[0]], RATE))
    assert opened.truth().small_signal_response().samples.item() == pytest.approx(1 - 3 * 2)
    opened.play_record(Signal(x, RATE))
    with pytest.raises(InputError, match="different signals"):
        opened.truth().small_signal_response()
    assert (opened.truth(output=2).small_signal_response().samples.item(), opened.truth().events) == (2, ())


def test_noise_in_bands_that_are_narrower_than_its_bins():
    edges = np.array([100, 100.03, 100.1, 100.9, 105.3])
    power = device(sim.Noise(level_db=0)).truth().noise_power(edges)[0]
    assert power == pytest.approx(np.diff(edges) / (RATE / 2))


def test_a_reference_divides_out_the_overload_that_it_shares():
    opened = device(sim.Dac(headroom_db=-6), sim.Gain(invert=True), sim.Adc(loopback=True))
    truth = opened.truth(referenced=True)
    mls = Signal(0.5 - signal.max_len_seq(12)[0], RATE)
    # Both channels hold one signal but for its sign. What remains is the floor under the division.
    for response in (truth.tone_response(-1), truth.best_fit_response(mls)):
        assert db(spectrum_at(response, HZ) + 1).max() < -100
    assert truth.harmonics(1000, -1, orders=1).item() == pytest.approx(-1)


def test_a_level_that_gives_no_truth_is_refused():
    truth = device(sim.Polynomial(coefficients=[1, 0.1])).truth()
    with pytest.raises(InputError, match="order 8 is lost in rounding at -60 dB"):
        truth.hammerstein_kernels(1000, -60, orders=8)
    with pytest.raises(InputError, match="level_db is nan"):
        truth.tone_response(np.nan)


@pytest.mark.parametrize(
    "stages",
    [
        (sim.Noise(level_db=-20), sim.Crossover(name="last", level_db=-60)),  # its small-signal gain is zero
        (sim.Noise(level_db=-3), sim.Adc(name="last")),
        (sim.Noise(level_db=-80), sim.DcOffset(offset=0.1), sim.Polynomial(name="last", coefficients=[1, 0.08])),
    ],
)
def test_noise_that_a_stage_distorts_has_no_truth(stages):
    with pytest.raises(InputError, match="stage 'last': it distorts the noise"):
        device(*stages).truth().noise_power([0, RATE / 2])


@pytest.mark.parametrize("noise", [sim.Noise(level_db=-60), sim.DcOffset(offset=0.001)])
def test_quiet_noise_takes_the_small_signal_gain(noise):
    stages = noise, sim.Polynomial(coefficients=[2, 0.3, 0.3]), sim.Adc()
    assert device(*stages).truth().noise_power([0, RATE / 2]).item() == pytest.approx(4e-6)


def test_the_truth_of_one_output():
    truth = device(sim.Route(matrix=[[1, 2], [3, 4]])).truth(output=2)
    assert truth.small_signal_response().samples.tolist() == [[2], [4]]
