"""Against a recorded loopback channel, and against a stored loopback."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, db, delayed, play, spectrum_at
from sweeprig import sim
from sweeprig.analysis import ExponentialSweep, SynchronizedSweep, correct, estimate_response
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Capture, InputError, Signal

DAC = sim.Dac(passband=0.45, highpass_hz=5, hold=True, invert=True, latency_s=0.03, latency_spread_s=0.02)
ADC = sim.Adc(loopback=True, passband=0.45, highpass_hz=4, gain_db=-1.4, skew_samples=0.5)
B, A = scipy_signal.butter(2, 6000, fs=RATE)
DEVICE = sim.Filter(b=B, a=A), sim.Delay(delay_samples=33.3)
F = np.geomspace(40, 16000, 25)
EXACT = scipy_signal.freqz(B, A, F, fs=RATE)[1] * delayed(33.3)(F)
OWN = {
    "stepped": {"frequencies_hz": [1000]},
    "silence-sweep": {"carrier_periods": 3, "order": 14},
    "noise": {"duration_s": 6},
}


def assert_within(ratio, level_db, degrees):
    assert np.abs(db(ratio)).max() < level_db
    assert np.abs(np.angle(ratio, deg=True)).max() < degrees


@pytest.mark.parametrize("kind", METHODS)
def test_a_loopback_channel_and_a_stored_loopback_cancel_the_card(kind):
    method = METHODS[kind](**{"rate": RATE, "duration_s": 2, **OWN.get(kind, {})})
    looped = method.estimate(play(method, DAC, ADC, seed=1))
    raw = method.estimate(play(method, DAC, *DEVICE, ADC, seed=2))
    assert np.angle(spectrum_at(raw.response, F) / EXACT, deg=True)[-1] == pytest.approx(60, abs=0.1)  # the skew
    for estimate in (correct(raw, loopback=looped), correct(raw, skew_samples=-0.5)):
        assert (estimate.referenced, codes(estimate)) == (True, [])
        assert estimate.band_hz[0] < 40 < 16000 < estimate.band_hz[1]
        assert_within(spectrum_at(estimate.response, F) / EXACT, 0.01, 0.1)  # as required


def test_a_stimulus_without_parameters_takes_a_reference_too():
    capture = play(ExponentialSweep(rate=RATE), DAC, *DEVICE, ADC.model_copy(update={"skew_samples": 0}))
    assert_within(spectrum_at(estimate_response(capture).response, F) / EXACT, 0.01, 0.1)


def test_against_the_stimulus_the_card_stays_in():
    method = ExponentialSweep(rate=RATE, against="stimulus")
    estimate = method.estimate(play(method, DAC, ADC))
    assert (estimate.referenced, 0.03 < estimate.delay_s < 0.05) == (False, True)


def test_a_stored_loopback_alone_cancels_a_card_of_steady_latency():
    method = ExponentialSweep(rate=RATE)
    card = DAC.model_copy(update={"latency_spread_s": 0}), ADC.model_copy(update={"loopback": False})
    looped, raw = (method.estimate(play(method, card[0], *between, card[1])) for between in ((), DEVICE))
    estimate = correct(raw, loopback=looped)
    assert_within(spectrum_at(estimate.response, F) / EXACT, 0.01, 0.1)
    assert "latency never changes" in estimate.notes[0]


def test_harmonics_take_the_reference_as_their_input():
    method = SynchronizedSweep(rate=RATE, duration_s=3, level_db=-6)
    card = sim.Dac(invert=True, latency_s=0.01, latency_spread_s=0.02), sim.Adc(loopback=True)
    harmonics = method.estimate(play(method, card[0], sim.Polynomial(coefficients=[1, 0.2]), card[1])).harmonics
    second = harmonics.values[0, 1, (harmonics.frequencies_hz > 100) & (harmonics.frequencies_hz < 8000)]
    assert second.count() == len(second)
    assert_within(second.data / (-1j * 0.2 * 10 ** (-6 / 20) / 2), 0.02, 0.2)  # sin^2 = (1 - cos 2wt) / 2


def test_a_silent_reference_and_an_unlike_loopback_are_refused():
    method = ExponentialSweep(rate=RATE, duration_s=0.5)
    stimulus = method.stimulus()
    with pytest.raises(InputError, match="reference channel holds no response"):
        method.estimate(Capture(stimulus, stimulus, reference=Signal(0 * stimulus.samples, RATE)))
    with pytest.raises(InputError, match="measurement was taken against a reference channel"):
        correct(method.estimate(play(method, DAC, ADC)), loopback=method.estimate(play(method)))
