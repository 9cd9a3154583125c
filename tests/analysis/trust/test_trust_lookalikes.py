"""Faults that resemble each other, and what only resembles a fault."""

import pytest

from helpers import codes
from sweeprig import sim
from sweeprig.analysis.trust import examine

from .rigs import HISS, SPEAKER, repaired, run, short

CURVE = sim.Polynomial(coefficients=[1, 0.1, 0.2])


def test_even_orders_under_an_irs_are_no_click():
    method = short("irs", rate=16000, order=11, level_db=-6)
    stages = (CURVE, sim.Delay(delay_samples=37.3), sim.Noise(spectrum="pink", level_db=-80))
    assert codes(examine(run(method, *stages)[0], method)) == []
    clicked = run(method, *stages, sim.Clicks(times_s=[0.2], peak_db=-3))[0]
    assert "impulsive_noise" in codes(examine(clicked, method))


@pytest.mark.parametrize("kind", ["ess", "mls"])
def test_a_mute_of_two_samples_is_a_dropout(kind):
    method = short(kind, repeats=2)
    capture, _ = run(method, *SPEAKER, HISS, sim.Dropouts(type="muted", samples=2, times_s=[0.55]))
    assert codes(examine(capture, method)) == ["dropout"]


@pytest.mark.parametrize(("ppm", "doubt"), [(2, True), (50, False)])
def test_a_small_drift_may_be_the_air(ppm, doubt):
    method = short(repeats=2)
    (finding,) = examine(run(method, *SPEAKER, sim.ClockDrift(ppm=ppm), HISS)[0], method).findings
    assert (finding.code, "moving air" in finding.message) == ("clock_drift", doubt)


def test_a_draught_is_not_resampled():
    method = short(repeats=2)
    air = sim.Delay(name="air", delay_s=0.01, air={"draught_k": 0.3, "bandwidth_hz": 0.5})
    estimates = [examine(run(method, *SPEAKER, air, HISS, seed=seed)[0], method) for seed in range(12)]
    assert all("time_variance" in codes(estimate) for estimate in estimates)
    assert not any("clock_drift" in repaired(estimate) for estimate in estimates)
