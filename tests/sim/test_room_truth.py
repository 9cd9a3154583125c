import numpy as np
import pytest

from sweeprig import analysis
from sweeprig.core import Signal
from sweeprig.sim.room_truth import true_room_parameters

RATE = 8000
TIMES = np.arange(2 * RATE) / RATE


def decaying_tones(rt60_by_hz):
    """A tone in each of some octaves, whose energy decays exactly exponentially, after 0.1 s of silence."""
    tones = (np.cos(2 * np.pi * hz * TIMES) * 10 ** (-3 * TIMES / rt60_s) for hz, rt60_s in rt60_by_hz.items())
    return np.pad(sum(tones), (800, 0))


def diffuse(rt60_s, seed):
    return np.random.default_rng(seed).standard_normal(len(TIMES)) * 10 ** (-3 * TIMES / rt60_s)


def in_band(samples, hz, per_octave=1):
    room = true_room_parameters(Signal(samples, RATE), per_octave)
    return room.values[0][room.bands_hz.index(hz)]


@pytest.mark.parametrize("per_octave", [1, 3])
@pytest.mark.parametrize(("hz", "rt60_s"), [(500, 1.0), (2000, 0.5)])
def test_an_exponential_decay_has_its_closed_forms(hz, rt60_s, per_octave):
    values = in_band(-3 * decaying_tones({500: 1.0, 2000: 0.5}), hz, per_octave)
    tau_s = rt60_s / np.log(1e6)
    # The filter smears the abrupt start, and each cut, over about 1 / bandwidth: 9 ms at most, of a tau of 72 ms.
    assert [values["t20_s"], values["t30_s"]] == pytest.approx([rt60_s] * 2, rel=1e-3)
    assert values["edt_s"] == pytest.approx(rt60_s, rel=0.01)
    assert values["ts_s"] == pytest.approx(tau_s, rel=0.02)
    assert values["d50"] == pytest.approx(1 - np.exp(-0.05 / tau_s), abs=0.01)
    for name, limit_s in (("c50_db", 0.05), ("c80_db", 0.08)):
        assert values[name] == pytest.approx(10 * np.log10(np.expm1(limit_s / tau_s)), abs=0.15)


@pytest.mark.parametrize("samples", [[0.0], [1.0], [1.0, *[0.0] * 400, 0.5], 0.9 ** np.arange(400)])
def test_what_is_no_room_has_reasons_and_no_values(samples):
    room = true_room_parameters(Signal(samples, RATE))
    assert all(isinstance(value, str) for band in room.values[0] for value in band.values())


def test_the_noise_of_a_measured_response_is_no_part_of_the_decay():
    clean = decaying_tones({1000: 0.4})
    noise = np.random.default_rng(0).standard_normal(len(clean))
    assert in_band(clean + 3e-3 * noise, 1000)["t30_s"] == pytest.approx(0.4, rel=0.01)  # 4 % longer if it were left in
    assert "45 are needed" in in_band(clean + 3e-2 * noise, 1000)["t30_s"]


def test_ears_that_share_the_early_sound_alone():
    left = diffuse(0.5, 0)
    left[0] = 5
    right = np.roll(np.where(TIMES < 0.07, left, diffuse(0.5, 1) * (TIMES > 0.09)), 4)  # half a millisecond later
    left *= (TIMES < 0.07) | (TIMES > 0.09)
    values = in_band([left, right], 2000)
    assert values["iacc_early"] == pytest.approx(1, abs=0.002)  # the grid of lags
    assert values["iacc_late"] < 0.3  # three standard errors of some 100 independent values


@pytest.mark.parametrize(("bands", "per_octave"), [("octave", 1), ("third", 3)])
def test_it_has_the_estimators_filters_and_onset(bands, per_octave):
    samples = np.array([diffuse(0.6, 0), diffuse(0.9, 1)])
    response = Signal(np.pad(samples, ((0, 0), (300, 0))), RATE, -0.01)
    estimated = analysis.room_parameters(response, bands=bands)
    truth = true_room_parameters(response, per_octave)
    assert (truth.bands_hz, truth.onsets_s) == (estimated.bands_hz, estimated.onsets_s)
    for name in estimated.values.keys() - {"range_db"}:
        true = [[np.nan if isinstance(band[name], str) else band[name] for band in row] for row in truth.values]
        # Half the least change that fails a baseline: 0.5 % of a time, and 0.02 dB.
        tolerance = {"rtol": 0.0025} if name.endswith("_s") else {"atol": 0.01}
        tolerance = {"atol": 0.03} if "iacc" in name else tolerance  # the estimator leaves out the end: 0.1 % of energy
        known = ~np.ma.getmaskarray(estimated.values[name]) & np.isfinite(true)
        assert known.mean() > 0.7
        np.testing.assert_allclose(estimated.values[name].data[known], np.array(true)[known], **tolerance, err_msg=name)
