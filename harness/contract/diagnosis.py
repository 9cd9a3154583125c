"""The contract tests of averaging and of fault reporting, which the built-in methods must also pass.

The contract is what sweeprig relies on in any measurement method. `self.make` creates the method under test, and `play`
records its stimulus through the given stages of a simulated device. A finding is a warning about a fault, and `codes`
lists the kinds of those in an estimate.
"""

from typing import Any

import numpy as np
import pytest

from ...core import InputError
from ...sim import ClockDrift, Delay, Filter, Gain, Noise
from . import bench
from .bench import BAND_HZ, MAX_ERROR_DB, ContractBase, capture_of, codes, db, error_db, play, tail_rms, through_fir


class Diagnosis(ContractBase):
    """Tests that repeats are averaged, and that each simulated fault gives its own finding and no other."""

    def test_sixteen_averages_lower_the_noise_by_12_db(self) -> None:
        def noise_db(repeats: int) -> float:
            method = self.make(repeats=repeats)
            estimate = self.estimate(method, play(method, Delay(delay_samples=100), Noise(level_db=-50)))
            assert codes(estimate) == []
            return db(tail_rms(estimate.response))

        assert noise_db(1) - noise_db(16) == pytest.approx(10 * np.log10(16), abs=1)

    def test_an_offset_in_the_recording_changes_nothing(self) -> None:
        method = self.make()
        stimulus = method.stimulus()
        estimate = self.estimate(method, capture_of(stimulus, np.pad(stimulus.samples[0], (50, 9000)) + 0.3))
        assert error_db(estimate.response, bench.delay_response(50), BAND_HZ) < MAX_ERROR_DB
        assert codes(estimate) == []

    def test_low_snr_is_found(self) -> None:
        method = self.make()
        floor = tail_rms(self.estimate(method, through_fir(method.stimulus(), [1.0], noise=1e-3)).response)
        # Noise that leaves the peak 28 dB above it, between the limits for no signal (20 dB) and for enough (35 dB).
        estimate = self.estimate(method, through_fir(method.stimulus(), [1.0], noise=1e-3 / floor * 10 ** (-28 / 20)))
        assert codes(estimate) == ["low_snr"]

    def test_clipping_is_found(self) -> None:
        method = self.make()
        capture = play(method, Filter(type="lowpass", frequency_hz=4000), Gain(gain_db=32))
        clipped = capture_of(capture.played, capture.recording.samples.clip(-1, 1))
        assert "clipping" in codes(self.estimate(method, clipped))
        assert "clipping" not in codes(self.estimate(method, capture))

    @pytest.mark.parametrize("repeats", [1, 3])
    def test_a_second_response_is_found_and_not_averaged(self, repeats: int) -> None:
        method = self.make(repeats=repeats)
        stimulus = method.stimulus()
        x = np.pad(stimulus.samples[0], (100, 7777))
        estimate = self.estimate(method, capture_of(stimulus, np.r_[x, 0.3 * x]))
        assert codes(estimate) == ["multiple_responses"]
        assert error_db(estimate.response, bench.delay_response(100), BAND_HZ) < MAX_ERROR_DB

    def test_a_missing_repeat_is_found_and_left_out(self) -> None:
        method = self.make(repeats=4)
        stimulus = method.stimulus()
        cut_in_third_repeat = np.pad(stimulus.samples[0], (40, 0))[: stimulus.length * 7 // 10]
        estimate = self.estimate(method, capture_of(stimulus, cut_in_third_repeat))
        assert codes(estimate) == ["truncated"]
        assert error_db(estimate.response, bench.delay_response(40), BAND_HZ) < MAX_ERROR_DB

    @pytest.mark.parametrize("ppm", [-20, 0, 3])
    def test_repeats_show_the_clock_drift(self, ppm: float) -> None:
        method = self.make(repeats=2)
        capture = play(method, Delay(delay_samples=200), ClockDrift(ppm=ppm), Noise(level_db=-90))
        estimate = self.estimate(method, capture)
        assert estimate.drift_ppm == pytest.approx(ppm, abs=0.3)  # 0.014 samples in each second
        assert ("clock_drift" in codes(estimate)) == bool(ppm)

    @pytest.mark.parametrize(
        ("values", "message"), [({"duration_s": 1e-4}, "Lengthen|duration"), ({"repeats": 10**6}, "limit")]
    )
    def test_a_stimulus_of_an_impossible_length_is_refused(self, values: dict[str, Any], message: str) -> None:
        with pytest.raises(InputError, match=message):
            self.make(**values)
