"""Responses from stimuli that other programs made, which come without their parameters."""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from helpers import RATE, codes, db, delayed, error_db, heard, recorded, reverberation
from sweeprig.analysis import deconvolve, estimate_response
from sweeprig.core import Capture, InputError, Signal

BAND_HZ = (100, 15000)
VALID_BAND_DB = db(0.005)  # what Estimate.band_hz promises


def chirp(shape="logarithmic", start_hz=20, stop_hz=20000):
    return scipy_signal.chirp(np.arange(RATE) / RATE, start_hz, 1, stop_hz, shape)


def pyfar_sweep(name, **values):
    import pyfar

    return getattr(pyfar.signals, name)(2**16, [20, 20000], sampling_rate=RATE, **values).time[0]


def mls(periods):
    return np.resize(scipy_signal.max_len_seq(14)[0] * 2.0 - 1, round(periods * (2**14 - 1)))


STIMULI = {
    "no fades": chirp,
    "tukey fades": lambda: chirp() * scipy_signal.windows.tukey(RATE, 0.05),
    "straight fades": lambda: chirp() * np.interp(np.arange(RATE), [0, 4800, RATE - 480, RATE], [0, 1, 1, 0]),
    "linear": lambda: chirp("linear"),
    "falling": lambda: chirp(start_hz=20000, stop_hz=20),
    "three sweeps": lambda: np.tile(np.pad(chirp(), (0, 20000)), 3),
    "pyfar in time": lambda: pyfar_sweep("exponential_sweep_time"),
    "pyfar in frequency": lambda: pyfar_sweep("exponential_sweep_freq", start_margin=5000, stop_margin=1000),
    "noise": lambda: np.random.default_rng(0).uniform(-1, 1, RATE),
    **{f"{periods} periods of mls": lambda periods=periods: mls(periods) for periods in (1, 2, 2.3, 2.5, 2.7, 3.97)},
}


@pytest.mark.parametrize("name", STIMULI)
@pytest.mark.parametrize(("silence", "early"), [(0, 0), (30011, 3 * RATE + 7)], ids=["bare", "padded and early"])
def test_any_stimulus_of_16_bits_gives_the_response(name, silence, early):
    stimulus = Signal(np.rint(np.pad(STIMULI[name](), silence) * 2**14) / 2**15, RATE)
    b, a = scipy_signal.butter(2, 200, "highpass", fs=RATE)
    samples = scipy_signal.lfilter(b, a, np.pad(stimulus.samples[0], (early + 77, 9000)))
    dither = np.random.default_rng(1).triangular(-1, 0, 1, len(samples))
    estimate = estimate_response(recorded(stimulus, np.rint(samples * 2**15 + dither) / 2**15))

    def exact(f):
        return scipy_signal.freqz(b, a, f, fs=RATE)[1] * delayed(early + 77)(f)

    assert estimate.band_hz[0] < BAND_HZ[0] < BAND_HZ[1] < estimate.band_hz[1]
    assert error_db(estimate.response, exact, BAND_HZ) < VALID_BAND_DB
    assert estimate.delay_s * RATE == pytest.approx(early + 77, abs=0.1)  # the filter moves the peak a little
    assert codes(estimate) == []


def test_repeats_in_an_arbitrary_stimulus_are_averaged():
    def noise_db(repeats):
        stimulus = Signal(np.tile(np.pad(chirp(), (0, RATE)), repeats), RATE)
        response = estimate_response(heard(stimulus, [1.0], noise=0.01)).response
        tail = response.samples[0, (response.times_s > 0.1) & (response.times_s < 0.6)]
        return db(scipy_signal.sosfilt(scipy_signal.butter(8, BAND_HZ[1], fs=RATE, output="sos"), tail).std())

    assert noise_db(1) - noise_db(4) == pytest.approx(6.02, abs=0.3)  # the scatter of 24,000 samples of noise


def test_the_band_is_no_wider_than_the_stimulus():
    stimulus = Signal(np.pad(chirp(start_hz=300, stop_hz=3000), 9000), RATE)
    assert estimate_response(heard(stimulus, [1.0])).band_hz == pytest.approx((300, 3000), rel=0.15)  # its skirts


def test_a_stereo_file_may_hold_one_signal_but_not_two():
    sweep = np.pad(chirp(), 9000)
    for channels in ([sweep, sweep], [0 * sweep, sweep]):
        estimate = estimate_response(Capture(Signal(sweep, RATE), Signal(channels, RATE)))
        assert error_db(estimate.response, delayed(0), BAND_HZ) < VALID_BAND_DB
    with pytest.raises(InputError, match="different signals"):
        estimate_response(Capture(Signal(sweep, RATE), Signal([sweep, sweep[::-1]], RATE)))


def test_deconvolve_gives_the_taps_of_a_filter_on_the_right_times():
    stimulus = Signal(np.random.default_rng(0).standard_normal(9001), RATE)
    taps = reverberation(0.05)
    response = deconvolve(heard(stimulus, taps).recording, stimulus)
    zero = round(-response.start_s * RATE)
    # The band may end 4 of the stimulus's 4,500 bins short of DC or Nyquist, which costs that share of the peak.
    assert np.abs(response.samples[0, zero : zero + len(taps)] - taps).max() < taps.max() * 4 / 4500


def test_deconvolve_puts_a_harmonic_l_ln_n_ahead():
    sweep = chirp(stop_hz=10000)
    response = deconvolve(Signal(sweep + 0.1 * sweep**2, RATE), Signal(sweep, RATE))
    early = np.abs(response.samples[0]) * (response.times_s < -0.02)
    assert response.times_s[early.argmax()] == pytest.approx(-np.log(2) / np.log(500), abs=1e-4)  # one cycle at f2
