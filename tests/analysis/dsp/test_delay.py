import numpy as np
import pytest

from sweeprig.analysis.dsp.delay import Drift, measure_drift

DISTANCE = 100_000


def pulse(delay, seed, noise=1e-4):
    """A Gaussian pulse, whose spectrum at the Nyquist frequency is 96 dB down."""
    times = np.arange(4000) - 1000 - delay
    return np.exp(-((times / 1.5) ** 2) / 2) + noise * np.random.default_rng(seed).standard_normal(len(times))


@pytest.mark.parametrize("ppm", [-300, -0.1, 0, 4])
def test_the_drift_is_the_delay_over_the_distance(ppm):
    report = measure_drift(pulse(0, 1), pulse(ppm * 1e-6 * DISTANCE, 2), DISTANCE, 2 * DISTANCE)
    assert report.ppm == pytest.approx(ppm, abs=0.01)  # five times the Cramér-Rao bound of 0.0002 samples
    assert [finding.code for finding in report.findings] == (["clock_drift"] if ppm else [])


def test_excerpts_that_do_not_match_give_no_drift():
    first, later = np.random.default_rng(0).standard_normal((2, 4000))
    assert measure_drift(first, later, DISTANCE, DISTANCE) == (None, ())


def test_a_delay_that_is_too_uncertain_gives_no_drift():
    assert measure_drift(pulse(0, 1), pulse(3, 2), DISTANCE, DISTANCE, max_error=1e-6) == (None, ())


@pytest.mark.parametrize(
    ("ppm", "error_ppm", "significant", "informative"),
    [(7, 1.1, True, True), (5, 1.1, False, False), (2, 0.5, False, True), (0.002, 0, False, True)],
)
def test_drift_is_significant_if_it_is_beyond_chance_and_harmful(ppm, error_ppm, significant, informative):
    drift = Drift(ppm, error_ppm, "a test")
    assert (drift.is_significant(DISTANCE), drift.is_informative) == (significant, informative)
