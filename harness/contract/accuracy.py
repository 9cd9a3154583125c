"""The contract tests of accuracy, which every method and every estimator must pass.

Each plays through a system whose response is known in closed form: a delay, a filter, or an ideal loopback (a wire).

`self.make` creates the method under test, and `play` records its stimulus through the given stages of a simulated
device. `error_db` is the complex error against the exact response, and `codes` lists the faults that were reported.
"""

import numpy as np
import pytest
from scipy import signal as scipy_signal

from ...core import Capture, Finding, Signal
from ...core.arrays import Complex, Real
from ...sim import Delay, Filter, Gain
from . import bench
from .bench import BAND_HZ, MAX_BIN_ERROR, MAX_ERROR_DB, RATE, ContractBase, codes, error_db, in_samples, play

DELAY_TOLERANCE = 0.01  # samples, which is about a degree at a third of the sample rate


class Accuracy(ContractBase):
    """Tests that the impulse response comes out at its true gain and time."""

    def test_a_noiseless_linear_rig_with_a_fractional_delay(self) -> None:
        method = self.make(duration_s=5, f1_hz=10, f2_hz=22000)
        b, a = scipy_signal.butter(2, 8000, fs=RATE)
        capture = play(method, Delay(delay_samples=123.37), Filter(b=tuple(b), a=tuple(a)), Gain(gain_db=-6))
        estimate = self.estimate(method, capture)

        def exact(f: Real) -> Complex:
            return bench.filter_response(b, a)(f) * bench.delay_response(123.37, 10 ** (-6 / 20))(f)

        assert error_db(estimate.response, exact, (40, 16000)) < self.floor_db
        assert codes(estimate) == []

    @pytest.mark.parametrize(("rate", "level_db"), [(44100, 0), (48000, -20), (96000, -70)])
    def test_a_wire_reads_0_db_and_0_degrees(self, rate: int, level_db: float) -> None:
        method = self.make(rate=rate, level_db=level_db, duration_s=5)
        estimate = self.estimate(method, play(method))
        assert estimate.band_hz
        assert estimate.delay_s is not None
        low, high = estimate.band_hz
        assert low < 40 < 16000 < high
        assert np.abs(bench.spectrum_at(estimate.response, np.geomspace(40, 16000, 12)) - 1).max() < MAX_BIN_ERROR
        if not self.estimator:  # only a method states its valid band, at whose edges the error just reaches the limit
            assert np.abs(bench.spectrum_at(estimate.response, [low, high]) - 1).max() < MAX_BIN_ERROR * 1.01
        assert estimate.delay_s * rate == pytest.approx(0, abs=DELAY_TOLERANCE)
        assert codes(estimate) == []

    @pytest.mark.parametrize("delay", [0.5, 1000.25, 150000.8])
    def test_it_finds_a_delay_of_any_length_in_either_polarity(self, delay: float) -> None:
        method = self.make(repeats=2 if self.averages else 1)
        estimate = self.estimate(method, play(method, Delay(delay_samples=delay), Gain(invert=True)))
        assert in_samples(estimate.delay_s, estimate.onset_s) == pytest.approx((delay, delay), abs=DELAY_TOLERANCE)
        assert error_db(estimate.response, bench.delay_response(delay, -1), BAND_HZ) < MAX_ERROR_DB

    def test_the_onset_is_a_direct_sound_that_is_weaker_than_its_echo(self) -> None:
        method = self.make()
        taps = np.zeros(2000)
        taps[[300, 900]] = 0.3, 1
        estimate = self.estimate(method, bench.through_fir(method.stimulus(), taps))
        # Each pulse rings a little under the other.
        assert in_samples(estimate.onset_s, estimate.delay_s) == pytest.approx((300, 900), abs=0.05)

    def test_a_reverberant_response_is_kept_whole(self) -> None:
        method = self.make(duration_s=1.4)
        taps = bench.reverberation(0.4)
        stimulus = method.stimulus()
        noise = 1e-6 * min(float(np.linalg.norm(stimulus.samples)), 1)  # less for a stimulus with little energy
        estimate = self.estimate(method, bench.through_fir(stimulus, taps, noise))
        assert error_db(estimate.response, bench.filter_response(taps, np.ones(1)), (1000, 1500)) < MAX_ERROR_DB
        assert codes(estimate) == []

    def test_channels_keep_their_own_gain_and_delay(self) -> None:
        method = self.make()
        stimulus = method.stimulus()
        x = stimulus.samples[0]
        channels = [0.1 * np.pad(x, (700, 300)), 0 * np.pad(x, 500), np.pad(x, (20, 980))]
        estimate = self.estimate(method, bench.capture_of(stimulus, channels))
        assert in_samples(estimate.delay_s) == pytest.approx((700,), abs=DELAY_TOLERANCE)
        assert error_db(estimate.response, bench.delay_response(700, 0.1), BAND_HZ, channel=0) < MAX_ERROR_DB
        assert error_db(estimate.response, bench.delay_response(20), BAND_HZ, channel=2) < MAX_ERROR_DB
        assert (estimate.silent_channels, codes(estimate)) == ((2,), ["no_signal"])

    def test_time_runs_from_the_start_of_the_stimulus(self) -> None:
        """Start the recording 2 s after the stimulus, with 480 samples (0.01 s) of silence before the response."""
        method = self.make()
        samples = method.stimulus().samples
        capture = Capture(Signal(np.pad(samples[0], 480), RATE, start_s=3.0), Signal(samples, RATE, start_s=1.0))
        assert self.estimate(method, capture).delay_s == pytest.approx(2.01, abs=DELAY_TOLERANCE / RATE)

    @pytest.mark.parametrize("noise", [0, 0.01])
    def test_no_signal_gives_no_figures(self, noise: float) -> None:
        method = self.make()
        estimate = self.estimate(method, bench.through_fir(method.stimulus(), np.zeros(100), noise))
        assert codes(estimate) == ["no_signal"]
        assert {estimate.delay_s, estimate.onset_s, estimate.band_hz, estimate.drift_ppm} == {None}

    def test_the_findings_of_the_device_are_passed_on(self) -> None:
        method = self.make()
        finding = Finding("dropout", "the soundcard lost samples")
        stimulus = method.stimulus()
        assert self.estimate(method, Capture(stimulus, stimulus, findings=(finding,))).findings == (finding,)
