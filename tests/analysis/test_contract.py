"""What every method promises. A method in the registry is tested here with no further code."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, db, delayed, error_db, heard, play, recorded, reverberation, rms, spectrum_at
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Capture, Finding, InputError, Signal
from sweeprig.sim import ClockDrift, Delay, Filter, Gain, Noise

# A case is a method with its parameters. Each method has one under its own name; a line here changes it or adds one.
CASES = {kind: (kind, {}) for kind in METHODS} | {
    "ess-filter": ("ess", {"inverse": "filter"}),
    "rpms-white-asynchronous": ("rpms", {"spectrum": "white", "averaging": "asynchronous"}),
    "sss-descending": ("sss", {"descending": True}),
    "linear-cubic-descending": ("linear", {"exponent": 3, "descending": True}),
    "mls-fft": ("mls", {"transform": "fft"}),
    "stepped": ("stepped", {"frequencies_hz": [100, 1000, 10000], "settle_s": 0.4, "step_s": 0.02}),
    "silence-sweep": ("silence-sweep", {"carrier_periods": 3, "order": 15}),
}
# The analyser's response is a quarter as long as its noise, and the others' as long as their sweep or period.
STRETCH = {"noise": 4}
# The required complex error is -100 dB. A closed-form inverse has a ripple of its own. Noise has a ragged spectrum, so
# the regularised edges of its band ring to the ends of the response, and the fit spreads what is cut off there.
FLOOR_DB = {"sss": -70, "sss-descending": -70, "ess-filter": -70, "noise": -85}
BAND_HZ = (100, 16000)  # of the short stimuli
WIRE = 0.005  # the error that Estimate.band_hz allows at any one frequency
WIRE_DB = db(WIRE)


@pytest.fixture(params=CASES)
def case(request):
    return request.param


@pytest.fixture
def make(case):
    kind, own = CASES[case]
    return lambda duration_s=0.7, **values: METHODS[kind](
        **{"rate": RATE, "duration_s": duration_s * STRETCH.get(case, 1), **own, **values}
    )


def test_it_explains_itself(make):
    method = make()
    assert len(method.explanation) > len(method.summary()) > 0
    assert all(field.description for field in type(method).model_fields.values())


def test_the_stimulus_peaks_at_its_level_and_comes_again_from_its_parameters(make):
    method = make(level_db=-7.5)
    stimulus = method.stimulus()
    assert (stimulus.rate, stimulus.channels) == (RATE, 1)
    assert db(np.abs(stimulus.samples).max()) == pytest.approx(-7.5)
    assert np.array_equal(type(method)(**method.model_dump(mode="json")).stimulus().samples, stimulus.samples)


def test_a_noiseless_linear_rig_with_a_fractional_delay(make, case):
    method = make(duration_s=5, f1_hz=10, f2_hz=22000)
    b, a = scipy_signal.butter(2, 8000, fs=RATE)
    estimate = method.estimate(play(method, Delay(delay_samples=123.37), Filter(b=b, a=a), Gain(gain_db=-6)))

    def exact(f):
        return scipy_signal.freqz(b, a, f, fs=RATE)[1] * delayed(123.37, 10 ** (-6 / 20))(f)

    assert error_db(estimate.response, exact, (40, 16000)) < FLOOR_DB.get(case, -100)
    assert codes(estimate) == []


@pytest.mark.parametrize(("rate", "level_db"), [(44100, 0), (48000, -20), (96000, -70)])
def test_a_wire_reads_0_db_and_0_degrees(make, rate, level_db):
    method = make(rate=rate, level_db=level_db, duration_s=5)
    estimate = method.estimate(play(method))
    low, high = estimate.band_hz
    assert low < 40 < 16000 < high
    assert np.abs(spectrum_at(estimate.response, np.geomspace(40, 16000, 12)) - 1).max() < WIRE
    assert np.abs(spectrum_at(estimate.response, [low, high]) - 1).max() < WIRE * 1.01  # the edges lie at the limit
    assert estimate.delay_s * rate == pytest.approx(0, abs=0.01)  # a degree at a third of the rate
    assert codes(estimate) == []


@pytest.mark.parametrize("delay", [0.5, 1000.25, 150000.8])
def test_it_finds_a_delay_of_any_length_in_either_polarity(make, delay):
    method = make(repeats=2)
    estimate = method.estimate(play(method, Delay(delay_samples=delay), Gain(invert=True)))
    assert (estimate.delay_s * RATE, estimate.onset_s * RATE) == pytest.approx((delay, delay), abs=0.01)  # as above
    assert error_db(estimate.response, delayed(delay, -1), BAND_HZ) < WIRE_DB


def test_the_onset_is_a_direct_sound_that_is_weaker_than_its_echo(make):
    method, taps = make(), np.zeros(2000)
    taps[[300, 900]] = 0.3, 1
    estimate = method.estimate(heard(method.stimulus(), taps))
    # Each pulse rings a little under the other.
    assert (estimate.onset_s * RATE, estimate.delay_s * RATE) == pytest.approx((300, 900), abs=0.05)


def test_a_reverberant_response_is_kept_whole(make):
    method, taps = make(duration_s=1.4), reverberation(0.4)
    estimate = method.estimate(heard(method.stimulus(), taps, noise=1e-6))
    assert error_db(estimate.response, lambda f: scipy_signal.freqz(taps, 1, f, fs=RATE)[1], (1000, 1500)) < WIRE_DB
    assert codes(estimate) == []


def test_sixteen_averages_lower_the_noise_by_12_db(make):
    def noise_db(repeats):
        method = make(repeats=repeats)
        estimate = method.estimate(play(method, Delay(delay_samples=100), Noise(level_db=-50)))
        assert codes(estimate) == []
        times = estimate.response.times_s
        return db(rms(estimate.response.samples[0, (times > 0.1) & (times < 0.4)]))

    assert noise_db(1) - noise_db(16) == pytest.approx(10 * np.log10(16), abs=1)  # as required


def test_channels_keep_their_own_gain_and_delay(make):
    method = make()
    stimulus = method.stimulus()
    x = stimulus.samples[0]
    channels = [0.1 * np.pad(x, (700, 300)), 0 * np.pad(x, 500), np.pad(x, (20, 980))]
    estimate = method.estimate(recorded(stimulus, channels))
    assert estimate.delay_s * RATE == pytest.approx(700, abs=0.01)  # as above
    assert error_db(estimate.response, delayed(700, 0.1), BAND_HZ, channel=0) < WIRE_DB
    assert error_db(estimate.response, delayed(20), BAND_HZ, channel=2) < WIRE_DB
    assert (estimate.silent_channels, codes(estimate)) == ((2,), ["no_signal"])


def test_an_offset_in_the_recording_changes_nothing(make):
    method = make()
    stimulus = method.stimulus()
    estimate = method.estimate(recorded(stimulus, np.pad(stimulus.samples[0], (50, 9000)) + 0.3))
    assert error_db(estimate.response, delayed(50), BAND_HZ) < WIRE_DB
    assert codes(estimate) == []


def test_time_runs_from_the_start_of_the_stimulus(make):
    method = make()
    samples = method.stimulus().samples
    capture = Capture(Signal(np.pad(samples[0], 480), RATE, start_s=3.0), Signal(samples, RATE, start_s=1.0))
    assert method.estimate(capture).delay_s == pytest.approx(2.01, abs=0.01 / RATE)  # as above


@pytest.mark.parametrize("noise", [0, 0.01])
def test_no_signal_gives_no_figures(make, noise):
    method = make()
    estimate = method.estimate(heard(method.stimulus(), np.zeros(100), noise))
    assert codes(estimate) == ["no_signal"]
    assert {estimate.delay_s, estimate.onset_s, estimate.band_hz, estimate.drift_ppm} == {None}


def test_low_snr_is_found(make):
    method = make()
    quiet = method.estimate(heard(method.stimulus(), [1.0], noise=1e-3)).response
    floor = rms(quiet.samples[0, (quiet.times_s > 0.1) & (quiet.times_s < 0.4)])
    # Noise that leaves the peak 28 dB above it, between the limits for no signal (20 dB) and for enough (35 dB).
    estimate = method.estimate(heard(method.stimulus(), [1.0], noise=1e-3 / floor * 10 ** (-28 / 20)))
    assert codes(estimate) == ["low_snr"]


def test_clipping_is_found(make):
    method = make()
    capture = play(method, Filter(type="lowpass", frequency_hz=4000), Gain(gain_db=32))
    assert "clipping" in codes(method.estimate(recorded(capture.played, capture.recording.samples.clip(-1, 1))))
    assert "clipping" not in codes(method.estimate(capture))


@pytest.mark.parametrize("repeats", [1, 3])
def test_a_second_response_is_found_and_not_averaged(make, repeats):
    method = make(repeats=repeats)
    stimulus = method.stimulus()
    x = np.pad(stimulus.samples[0], (100, 7777))
    estimate = method.estimate(recorded(stimulus, np.r_[x, 0.3 * x]))
    assert codes(estimate) == ["multiple_responses"]
    assert error_db(estimate.response, delayed(100), BAND_HZ) < WIRE_DB


def test_a_missing_repeat_is_found_and_left_out(make):
    method = make(repeats=4)
    stimulus = method.stimulus()
    estimate = method.estimate(recorded(stimulus, np.pad(stimulus.samples[0], (40, 0))[: stimulus.length * 7 // 10]))
    assert codes(estimate) == ["truncated"]
    assert error_db(estimate.response, delayed(40), BAND_HZ) < WIRE_DB


@pytest.mark.parametrize("ppm", [-20, 0, 3])
def test_repeats_show_the_clock_drift(make, ppm):
    method = make(repeats=2)
    estimate = method.estimate(play(method, Delay(delay_samples=200), ClockDrift(ppm=ppm), Noise(level_db=-90)))
    assert estimate.drift_ppm == pytest.approx(ppm, abs=0.3)  # a hundredth of a sample over one period
    assert ("clock_drift" in codes(estimate)) == bool(ppm)


def test_the_findings_of_the_device_are_passed_on(make):
    method, finding = make(), Finding("dropout", "the soundcard lost samples")
    stimulus = method.stimulus()
    assert method.estimate(Capture(stimulus, stimulus, findings=(finding,))).findings == (finding,)


def test_another_stimulus_is_refused(make):
    with pytest.raises(InputError, match="Use the method that made the stimulus"):
        make().estimate(play(make(repeats=2)))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"f2_hz": 24001}, "Nyquist"),
        ({"f1_hz": 2000, "f2_hz": 1000}, "not below f2"),
        ({"level_db": 0.1}, "level_db"),
        ({"duration_s": 1e-4}, "Lengthen|duration"),
        ({"repeats": 10**6}, "limit"),
        ({"repeat": 2}, "Did you mean 'repeats'"),
    ],
)
def test_impossible_parameters_are_refused(make, values, message):
    with pytest.raises(InputError, match=message):
        make(**values)
