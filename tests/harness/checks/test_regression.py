"""The regression check catches faults that are planted in the estimators, and lets other noise pass."""

from dataclasses import replace

import numpy as np
import pytest

from sweeprig.analysis import Method, SynchronizedSweep
from sweeprig.analysis.methods.sweeps import ExponentialBase, StandaloneExponential
from sweeprig.core import Signal
from sweeprig.core.builtin import built_in
from sweeprig.harness.scenario.load import load_scenarios

BASELINE = built_in("scenario")["regression"].parent / "baselines" / "regression.toml"


def failed_metrics(sweeprig, *options):
    answer = sweeprig("run regression --no-report --json --baseline", BASELINE, *options)
    baseline = answer.json["baseline"]
    assert (baseline["changes"], answer.json["failed_trials"]) == ([], 0)
    failed = {(c["case"]["method"], c["case"]["rig"], c["metric"]) for c in baseline["compared"] if c["rerun"]}
    assert answer.status == bool(failed)
    return failed


def in_the_response(change):
    def plant(patch):
        original = Method.estimate

        def estimate(method, capture):
            found = original(method, capture)
            return replace(found, response=change(found.response))

        patch.setattr(Method, "estimate", estimate)

    return plant


def cut_at_time_zero(response):
    first = int(np.searchsorted(response.times_s, -1e-9))
    return Signal(response.samples[:, first:], response.rate, response.times_s[first])


def cut_at_whole_samples(patch):
    """Each harmonic is cut at the nearest sample, and the rest of its advance is forgotten."""
    errors = StandaloneExponential._phase_errors
    patch.setattr(
        StandaloneExponential,
        "_phase_errors",
        lambda m, *rest: errors(m.model_copy(update={"fractional_cut": False}), *rest),
    )


def unsynchronized(patch):
    """The sweep keeps the duration that was asked for, and is analysed as if f1 L were whole."""
    patch.setattr(SynchronizedSweep, "_time_constant_s", ExponentialBase._time_constant_s)
    patch.setattr(
        SynchronizedSweep,
        "_phase_errors",
        lambda method, sweep, hz: sweep.phase_offset * np.arange(method.orders)[:, None] + 0 * hz,
    )


LINEAR = ("ess", "fractional", "complex_error_db")
FAULTS = {
    "0.1 dB of gain": (in_the_response(lambda r: Signal(r.samples * 10 ** (0.1 / 20), r.rate, r.start_s)), LINEAR),
    "one sample of delay": (in_the_response(lambda r: Signal(r.samples, r.rate, r.start_s + 1 / r.rate)), LINEAR),
    "inverted polarity": (in_the_response(lambda r: Signal(-r.samples, r.rate, r.start_s)), LINEAR),
    "no fractional-delay correction": (cut_at_whole_samples, ("sss", "distorting", "h3_phase_error_deg")),
    "an unsynchronized sweep": (unsynchronized, ("sss", "distorting", "h2_phase_error_deg")),
    "a response cut at time zero": (in_the_response(cut_at_time_zero), LINEAR),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught_with_one_seed(sweeprig, monkeypatch, fault):
    plant, expected = FAULTS[fault]
    plant(monkeypatch)
    assert expected in failed_metrics(sweeprig, "--seed", 100, "--seeds", 1)


@pytest.mark.parametrize("seed", [100, 101, 102])
def test_another_seed_raises_no_alarm(sweeprig, seed):
    assert failed_metrics(sweeprig, "--seed", seed, "--seeds", 1) == set()


def test_twenty_other_seeds_raise_no_alarm_where_there_is_noise(sweeprig):
    (scenario,) = load_scenarios(["regression"])
    cases = [word for setup in scenario.cases if setup.identity.rig == "noisy" for word in ("--case", setup.number)]
    assert failed_metrics(sweeprig, "--seed", 100, "--seeds", 20, *cases) == set()
