"""The error that the analysis itself leaves, on a noiseless fractional delay whose spectrum is a closed form."""

import numpy as np
import pytest

from sweeprig import analysis, sim
from sweeprig.core.fourier import frequency_response

FLOOR_DB = (
    -120
)  # the promise of the manual. A raised-cosine fade-in, or full regularisation, misses it by 20 dB or more.


def measure(method: analysis.Method, delay: float, *stages: sim.Noise) -> analysis.Estimate:
    device = sim.VirtualDevice(sim.Rig([sim.Delay(delay_samples=delay), *stages]), rate=method.rate)
    return method.estimate(device.play_record(method.stimulus()))


def error_db(estimate: analysis.Estimate, delay: float, low_hz: float) -> float:
    rate = estimate.response.rate
    hz = np.linspace(low_hz, 0.375 * rate, 4000)
    error = frequency_response(estimate.response, hz)[0] - np.exp(-2j * np.pi * hz * delay / rate)
    return float(10 * np.log10(np.mean(np.abs(error) ** 2)))


@pytest.mark.parametrize(
    ("method", "delay", "low_hz"),
    [
        (analysis.ExponentialSweep(rate=16000, f1_hz=30, duration_s=0.7, gap_s=0.2, orders=1), 37.3, 100),
        (analysis.ExponentialSweep(rate=8000, orders=1), 0.5, 40),
        (analysis.LinearSweep(rate=8000, duration_s=1), 400.71, 60),
        (analysis.NoiseAnalyser(rate=16000, f1_hz=30, duration_s=1, gap_s=0.2), 37.3, 100),
        (analysis.NoiseAnalyser(rate=8000, duration_s=2, spectrum="white"), 400.5, 20),
    ],
    ids=lambda value: getattr(value, "kind", None),
)
def test_a_fractional_delay_is_read_below_the_floor(method: analysis.Method, delay: float, low_hz: float) -> None:
    assert error_db(measure(method, delay), delay, low_hz) < FLOOR_DB


def test_the_error_of_noise_follows_the_noise_and_nothing_is_amplified_outside_the_band() -> None:
    method = analysis.NoiseAnalyser(rate=8000, f1_hz=30, f2_hz=3000, duration_s=1, gap_s=0.2, spectrum="white")
    loud, quiet = (measure(method, 20.5, sim.Noise(level_db=level_db)) for level_db in (-50, -110))
    # 60 dB less noise gives 60 dB less error, but for the bias that full regularisation adds to the louder one.
    assert error_db(quiet, 20.5, 200) - error_db(loud, 20.5, 200) == pytest.approx(-60, abs=2)
    # The stimulus is over 40 dB down there, so an unregularised fit of the louder one would read above 1.
    assert np.abs(frequency_response(loud.response, np.linspace(3500, 3950, 200))).max() < 0.1


def test_the_click_of_a_synchronized_sweeps_start_is_kept_out_of_its_band() -> None:
    method = analysis.SynchronizedSweep(rate=2000, f1_hz=5, f2_hz=500, duration_s=10, fade_in_s=0.096, orders=1)
    # The click's frequency f lands L ln(f / f1) early, so a window of 0.4 s ends it at f1 exp(0.4 / L), or 6 Hz. The
    # window smears that edge by a little over 1 / 0.35 s, the inverse of its fade.
    assert measure(method, 0.5).band_hz[0] < 9.15
