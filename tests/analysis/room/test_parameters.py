import numpy as np
import pytest
from scipy import signal as scipy_signal

from sweeprig import analysis, sim
from sweeprig.analysis.room import room_parameters
from sweeprig.core import Capture, InputError, Signal, read_audio

RATE = 24000  # octaves from 63 Hz to 8 kHz
WIDE = slice(4, None)  # from 1 kHz up, where one realisation scatters little
TIMES = ("edt_s", "t20_s", "t30_s")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:sweeprig")


def noise(seconds, seed=100):
    return np.random.default_rng(seed).standard_normal(round(seconds * RATE))


def decay(rt60_s=1.0, seconds=2.0, seed=0):
    samples = noise(seconds, seed)
    return samples * 10 ** (-3 * np.arange(len(samples)) / RATE / rt60_s)


def noisy(range_db, rt60_s=1.0, seconds=2.0, seed=0):
    return decay(rt60_s, seconds, seed) + noise(seconds, 1000 + seed) * 10 ** (-range_db / 20)


def faded(samples, share):
    count = round(share * len(samples))
    return samples * np.r_[np.ones(len(samples) - count), np.hanning(2 * count)[count:]]


def pulse(seconds=1.0):
    return np.pad([1.0], (100, round(seconds * RATE) - 101))


def analyse(samples, rate=RATE, **options):
    """Return the room parameters, after checking that each value is finite or has a reason for its absence."""
    result = room_parameters(Signal(samples, rate), **options)
    absent = {(name, *map(int, at)) for name, v in result.values.items() for at in np.argwhere(v.mask)}
    assert absent == set(result.reasons)
    assert all(np.isfinite(values.data).all() for values in result.values.values())
    return result


def rows(result, channel=0):
    """Return one channel's values, with NaN for an absent one so that it fails any comparison."""
    return {name: values[channel].filled(np.nan) for name, values in result.values.items()}


def mean(responses):
    results = [analyse(samples).values for samples in responses]
    return {name: np.ma.vstack([r[name] for r in results]).mean(axis=0).filled(np.nan) for name in results[0]}


def test_bands_have_their_nominal_centres_as_far_as_the_rate_allows():
    assert analyse([1.0], 48000).bands_hz == (63, 125, 250, 500, 1000, 2000, 4000, 8000, 16000)
    assert analyse([1.0], 44100).bands_hz[-1] == 8000
    thirds = analyse([1.0], 48000, bands="third").bands_hz
    assert (thirds[:10], thirds[-3:]) == ((50, 63, 80, 100, 125, 160, 200, 250, 315, 400), (12500, 16000, 20000))


def test_decay_times_with_50_db_of_range_are_within_3_per_cent_over_seeds():
    values = mean(noisy(50, 2.0, 3.0, seed) for seed in range(60))
    for name in ("t20_s", "t30_s"):
        assert values[name] == pytest.approx(2.0, rel=0.03)
    assert values["edt_s"][2:] == pytest.approx(2.0, rel=0.03)  # one seed scatters by 10 % and more below 250 Hz
    assert values["range_db"] == pytest.approx(50, abs=1)


@pytest.mark.parametrize("direct", [0, 1])
def test_energy_ratios_match_the_closed_form_of_a_direct_sound_and_an_exponential(direct):
    constant = 1 / np.log(1e6)
    values = mean(np.r_[np.sqrt(direct * constant * RATE), noisy(50, seed=seed)] for seed in range(20))
    late50, late80 = np.exp(-np.array([0.05, 0.08]) / constant) / (1 + direct)
    # Three standard errors of 20 seeds at 1 kHz.
    assert values["c50_db"][WIDE] == pytest.approx(10 * np.log10(1 / late50 - 1), abs=0.5)
    assert values["c80_db"][WIDE] == pytest.approx(10 * np.log10(1 / late80 - 1), abs=0.5)
    assert values["d50"][WIDE] == pytest.approx(1 - late50, abs=0.03)
    assert values["ts_s"][WIDE] == pytest.approx(constant / (1 + direct), rel=0.06)


def test_a_decaying_tone_in_every_octave_gives_the_closed_form_with_no_scatter():
    t, rt60_s = np.arange(4 * RATE) / RATE, np.linspace(2.4, 1.0, 8)
    tones = [np.sin(2 * np.pi * 62.5 * 2**n * t) * 10 ** (-3 * t / rt60) for n, rt60 in enumerate(rt60_s)]
    values, constant = rows(analyse(sum(tones))), rt60_s / np.log(1e6)
    for name in TIMES:
        assert values[name] == pytest.approx(rt60_s, rel=0.01)
    # A tone that is cut at 80 ms spreads out of a narrow band.
    assert values["c80_db"][2:] == pytest.approx(10 * np.log10(np.exp(0.08 / constant[2:]) - 1), abs=0.15)
    assert values["ts_s"][2:] == pytest.approx(constant[2:], rel=0.01)


def test_a_double_slope_gives_the_regressions_of_its_exact_curve():
    t = np.arange(4 * RATE) / RATE
    fast, slow = 10 ** (-6 * t / 0.5), 10 ** (-2.5 - 6 * t / 2)
    levels = 10 * np.log10((0.5 * fast + 2 * slow) / (0.5 + 2 * slow[0]))
    values = mean(noise(4, seed) * np.sqrt(fast + slow) + 1e-3 * noise(4) for seed in range(10))
    for name, top, bottom in (("edt_s", 0, -10), ("t20_s", -5, -25), ("t30_s", -5, -35)):
        span = (levels <= top) & (levels >= bottom)
        assert values[name][WIDE] == pytest.approx(-60 / np.polyfit(t[span], levels[span], 1)[0], rel=0.05)


def test_gain_polarity_and_silence_change_nothing():
    plain = analyse(noisy(55))
    moved = room_parameters(Signal(np.pad(-1e-7 * noisy(55), (12345, 54321)), RATE, start_s=-0.25))
    assert moved.onsets_s[0] == pytest.approx(plain.onsets_s[0] + 12345 / RATE - 0.25)
    for name, values in rows(plain).items():
        assert rows(moved)[name] == pytest.approx(values, rel=1e-9)


DEFECTS = {
    "leading noise": lambda h: np.r_[0.002 * noise(1), h],
    "harmonics": lambda h: np.r_[0.2 * decay(0.1, 0.4, 5), 0.2 * decay(0.1, 0.2, 6), h],
    "noise": lambda h: h + 0.002 * noise(2),
    "faded noise": lambda h: faded(h + 0.002 * noise(2), 0.5),
    "noise that steps down": lambda h: h + np.r_[0.002 * noise(1.5), 0.0002 * noise(0.5)],
    "cut before any noise": lambda h: h[: round(0.9 * RATE)],
    "hum and an offset": lambda h: h + 0.05 + 0.01 * np.sin(2 * np.pi * 50 * np.arange(len(h)) / RATE),
    "a click above the peak": lambda h: h + 0.002 * noise(2) + 8 * np.roll(pulse(2), round(1.7 * RATE)),
    "a second response": lambda h: np.r_[h, 0.5 * h] + 0.002 * noise(4),
    "coarse quantisation": lambda h: np.round(300 * h),
}


@pytest.mark.parametrize("defect", DEFECTS)
def test_the_defects_of_real_files_leave_the_values_of_the_clean_response(defect):
    clean = rows(analyse(decay()))
    degraded = rows(analyse(DEFECTS[defect](decay())))
    # Well inside the just-noticeable differences of ISO 3382-1: 5 %, 1 dB and 10 ms.
    for name in (*TIMES, "ts_s"):
        assert degraded[name][2:] == pytest.approx(clean[name][2:], rel=0.02), name
    assert degraded["c80_db"][2:] == pytest.approx(clean["c80_db"][2:], abs=0.1)


@pytest.mark.parametrize(
    ("samples", "present"),
    [
        (noisy(40), ["edt_s", "t20_s"]),
        (faded(noisy(40, seconds=1.2), 0.4), ["edt_s", "t20_s"]),
        (noisy(28), ["edt_s"]),
        (decay(seconds=0.5), ["edt_s"]),
        (noisy(15), []),
    ],
)
def test_each_time_needs_its_range(samples, present):
    result = analyse(samples)
    for name in TIMES:
        assert set(result.values[name].mask[0, WIDE]) == {name not in present}
    assert result.reasons["t30_s", 0, 6].endswith("dB and 45 are needed")


NO_DECAYS = {
    "ideal loopback": pulse(),
    "noisy loopback": pulse() + 1e-4 * noise(1),
    "faded noisy loopback": faded(pulse() + 1e-4 * noise(1), 0.5),
    "low-pass": scipy_signal.lfilter(*scipy_signal.butter(2, 0.3), pulse()),
    "echo": pulse() + 0.5 * np.roll(pulse(), 2400),
    "noise": noise(2),
    "faded noise": faded(noise(2), 0.5),
    "reversed": decay()[::-1],
    "hum": np.sin(2 * np.pi * 50 * np.arange(RATE) / RATE),
    "constant": np.ones(RATE),
    "silence": np.zeros(RATE),
    "three samples": [1.0, 0.5, 0.25],
    "overlapping responses": np.r_[decay(seconds=0.6), 0.5 * decay(seed=1)],
}


@pytest.mark.parametrize("bands", ["octave", "third"])
@pytest.mark.parametrize("kind", NO_DECAYS)
def test_a_response_with_no_room_decay_gives_no_parameter(kind, bands):
    result = analyse([NO_DECAYS[kind]] * 2, bands=bands)
    assert [name for name, values in result.values.items() if values.count() and name != "range_db"] == []


def test_a_filter_that_rings_as_long_as_the_room_gives_no_time():
    result = analyse(decay(0.15, 1.0), bands="third")
    assert "filter rings" in result.reasons["t20_s", 0, 0]
    assert rows(result)["t20_s"][-4:].mean() == pytest.approx(0.15, rel=0.1)  # one band scatters by 7 %


def test_a_direct_sound_that_makes_the_fall_gives_no_time_for_it():
    result = analyse(np.r_[np.sqrt(100 * RATE / np.log(1e6)), decay()])  # 20 dB above the reverberation
    assert "direct sound" in result.reasons["edt_s", 0, 6]
    assert "direct sound" in result.reasons["t20_s", 0, 6]
    assert result.values["d50"][0, 6] == pytest.approx(1 - 10**-0.3 / 101, abs=0.002)


def test_a_band_does_not_report_its_neighbour():
    t = np.arange(2 * RATE) / RATE
    rise = np.sin(np.pi / 2 * np.minimum(t / 0.02, 1)) ** 2
    result = analyse(rise * np.sin(2 * np.pi * 760 * t) * 10 ** (-3 * t))  # 500 Hz passes it at -25 dB
    assert rows(result)["t30_s"][4] == pytest.approx(1, rel=0.01)
    assert result.values["t30_s"].count() == 1
    assert "leaks" in result.reasons["t30_s", 0, 3]


def test_channels_are_independent_and_bands_outside_the_valid_one_are_absent():
    result = analyse([decay(0.5), np.zeros(2 * RATE), np.roll(decay(), 240)], band_hz=(150, 6000))
    assert result.onsets_s == (pytest.approx(0, abs=2e-4), None, pytest.approx(0.01, abs=2e-4))
    assert result.reasons["d50", 1, 4] == "the channel is silent"
    assert (
        result.reasons["d50", 0, 1] == result.reasons["d50", 2, 7] == "the response is valid only from 150 to 6000 Hz"
    )
    assert list(result.values["t30_s"][::2, 6]) == pytest.approx([0.5, 1.0], rel=0.05)
    assert "iacc" not in result.values
    assert set(result.decays) == {(channel, band) for channel in (0, 2) for band in range(2, 7)}
    curve = result.decays[2, 6]
    assert len(curve.times_s) <= 300
    assert curve.levels_db == pytest.approx(-60 * curve.times_s, abs=1.5)


@pytest.mark.parametrize(
    "options", [{"bands": "thirds"}, {"band_hz": (900, 100)}, {"band_hz": (np.nan, 1)}, {"rate": 8}]
)
def test_bad_input_is_refused(options):
    with pytest.raises(InputError):
        analyse(decay(), **options)


def test_iacc_is_1_for_a_copy_inverted_and_delayed_between_samples():
    left = np.pad(decay(), 500)
    right = -0.3 * np.fft.irfft(np.fft.rfft(left) * np.exp(-2j * np.pi * np.fft.rfftfreq(len(left)) * 10.5))
    result = analyse([left, right])
    for name in ("iacc_early", "iacc_late", "iacc"):
        assert rows(result)[name] == pytest.approx(1, abs=0.02)  # the window cuts both ears at one time
        assert list(rows(result, 1)[name]) == list(rows(result)[name])
    assert (
        rows(analyse([left, np.roll(left, 120)]))["iacc"][WIDE].max() < 0.3
    )  # 5 ms is beyond the largest lag; chance gives 0.2


def test_iacc_follows_the_share_that_the_ears_have_in_common():
    share = np.where(np.arange(2 * RATE) < 0.08 * RATE, 0.9, 0.4)
    values = mean(
        [decay(seed=seed), share * decay(seed=seed) + np.sqrt(1 - share**2) * noisy(50, seed=50 + seed)]
        for seed in range(8)
    )
    for name, expected in (("iacc_early", 0.9), ("iacc_late", 0.4), ("iacc", 0.9 - 0.5 * 10 ** (-6 * 0.08))):
        assert values[name][WIDE] == pytest.approx(expected, abs=0.05)  # three standard errors at 1 kHz


def test_iacc_needs_both_ears():
    assert analyse([decay(), 0 * decay()]).reasons["iacc", 0, 3] == "channel 2: the channel is silent"


@pytest.mark.parametrize("bands", ["octave", "third"])
def test_a_virtual_room_gives_values_in_all_bands(bands):
    truth = sim.VirtualDevice("living-room", rate=48000).truth().small_signal_response()
    reasons = room_parameters(truth, bands=bands).reasons
    # The first 10 dB of a narrow band hold a few independent values, and may fall in steps.
    assert len(reasons) <= (bands == "third")
    assert all(name == "edt_s" and "straight line" in why for (name, _, _), why in reasons.items())


@pytest.mark.parametrize(
    ("file", "name", "table"),
    [
        ("seminar-room", "t20_s", [1.40, 1.79, 2.08, 1.94, 1.67, 1.56]),
        ("seminar-room", "t30_s", [1.40, 1.74, 2.09, 1.98, 1.72, 1.55]),
        ("sports-centre", "t20_s", [4.88, 6.01, 6.63, 6.38, 4.71, 3.96]),
        ("sports-centre", "t30_s", [5.56, 6.41, 6.64, 6.55, 4.80, 4.03]),
    ],
)
def test_real_rooms_agree_with_pyrato_s_table(data, file, name, table):
    times = rows(room_parameters(read_audio(data / f"rooms/{file}.wav")))[name][1:7]
    if (file, name) == ("sports-centre", "t30_s"):  # its two lowest bands have barely 45 dB
        times[:2] = np.where(np.isnan(times[:2]), table[:2], times[:2])
    assert times == pytest.approx(table, rel=0.05)


def real_response(data, name):
    if name != "binaural":
        return read_audio(data / f"rooms/{name}.wav")
    recording, played = (read_audio(data / f"sweeps/impulcifer-{part}.wav") for part in ("binaural", "stimulus"))
    return analysis.estimate_response(Capture(recording, played), orders=1).response


def pyfar_octaves(samples, rate, low_hz):
    import pyfar

    return pyfar.dsp.filter.fractional_octave_bands(pyfar.Signal(samples, rate), 1, frequency_range=(low_hz, 8000))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", ["seminar-room", "sports-centre", "living-room", "binaural"])
def test_real_rooms_agree_with_pyrato_from_1_khz_up(data, file):
    """Below 1 kHz, the delay of pyfar's filters moves energy across the limits."""
    import pyrato

    response = real_response(data, file)
    ours = {name: values[4:8] for name, values in rows(room_parameters(response)).items()}
    samples = response.samples[0]
    if file == "binaural":  # pyrato cannot take the fade at its end
        samples = samples[np.abs(samples).argmax() - 500 :][: response.rate]
    bands = pyfar_octaves(samples, response.rate, 1000)
    curves = [pyrato.edc.energy_decay_curve_lundeby(bands[n], smoothing_parameter=1000 * 2**n) for n in range(4)]

    def theirs(function, *arguments):
        return np.ravel([getattr(pyrato.parameters, function)(curve, *arguments) for curve in curves])

    # The just-noticeable differences of ISO 3382-1, but half of that for Ts.
    assert ours["c50_db"] == pytest.approx(theirs("clarity", 50), abs=1)
    assert ours["c80_db"] == pytest.approx(theirs("clarity", 80), abs=1)
    assert ours["d50"] == pytest.approx(theirs("definition", 50), abs=0.05)
    assert ours["ts_s"] == pytest.approx(theirs("center_time"), abs=0.005)
    # In the dry rooms the direct sound fills the first 10 dB or more, and the filters' ringing enters the fit.
    if file != "living-room":
        assert ours["t30_s"] == pytest.approx(theirs("reverberation_time_linear_regression", "T30"), rel=0.05)
    if file in ("seminar-room", "sports-centre"):
        assert ours["edt_s"] == pytest.approx(theirs("reverberation_time_linear_regression", "EDT"), rel=0.05)


def test_a_real_head_s_iacc_agrees_with_a_plain_correlation_through_pyfar_s_filters(data):
    response = real_response(data, "binaural")
    result, rate = room_parameters(response), response.rate
    onset = int(np.argmax((np.abs(response.samples) > 0.1 * np.abs(response.samples).max()).any(axis=0)))
    early, end = onset + round(0.08 * rate), onset + round(0.3 * rate)
    for name, span in (("iacc_early", (onset - 50, early)), ("iacc_late", (early, end)), ("iacc", (onset - 50, end))):
        part = np.pad(response.samples[:, slice(*span)], ((0, 0), (0, rate // 4)))
        expected = []
        for pair in pyfar_octaves(part, rate, 250).time:
            left, right = scipy_signal.resample_poly(pair, 8, 1, axis=1)
            near = np.abs(scipy_signal.correlation_lags(len(left), len(right))) <= 8 * rate / 1000
            peak = np.abs(scipy_signal.correlate(left, right)[near]).max()
            expected.append(peak / np.linalg.norm(left) / np.linalg.norm(right))
        assert rows(result)[name][2:8] == pytest.approx(expected, abs=0.01)  # the filters' skirts differ a little


@pytest.mark.parametrize(("after_s", "least"), [(0.3, 0), (0.5, 2), (2.0, 8)])
def test_a_sweep_whose_recording_ends_early_gives_no_falsely_short_decay(after_s, least):
    stimulus = analysis.ExponentialSweep(rate=RATE, f1_hz=20, duration_s=4, gap_s=0).stimulus()
    recording = scipy_signal.fftconvolve(stimulus.samples[0], decay(1.5))[: stimulus.length + round(after_s * RATE)]
    estimate = analysis.estimate_response(Capture(Signal(recording, RATE), stimulus), orders=1)
    values = analyse(estimate.response.samples).values
    times = np.ma.concatenate([values[name][0, WIDE] for name in ("t20_s", "t30_s")])
    assert times.count() >= least
    assert times.compressed() == pytest.approx(1.5, rel=0.06)  # one realisation, from 1 kHz up


@pytest.mark.parametrize("seed", range(3))
def test_a_decay_that_is_cut_off_far_above_the_noise_keeps_its_time(seed):
    samples = np.pad(decay(0.5, 0.45, seed), (0, RATE)) + 1e-5 * noise(1.45)
    times = analyse(samples).values["t20_s"][0, WIDE]
    assert times.filled(0) == pytest.approx(0.5, rel=0.15)  # a short decay scatters by 5 % at 1 kHz


def sweep(seconds, first_hz, last_hz, method="log"):
    return scipy_signal.chirp(np.arange(round(seconds * RATE)) / RATE, first_hz, seconds, last_hz, method)


def band_limited(samples, *edges_hz):
    return scipy_signal.sosfilt(scipy_signal.butter(4, edges_hz, "band", fs=RATE, output="sos"), samples)


STIMULI = {
    "sweep": sweep(1, 20, 11000),
    "falling sweep": sweep(2, 11000, 20),
    "linear sweep": sweep(2, 20, 11000, "linear"),
    "subwoofer's sweep": sweep(3, 20, 300),
    "noise": noise(2),
}


@pytest.mark.parametrize("rt60_s", [0.3, 2])
@pytest.mark.parametrize("kind", STIMULI)
def test_the_recording_of_a_stimulus_gives_no_value(kind, rt60_s):
    recording = np.pad(scipy_signal.fftconvolve(STIMULI[kind], decay(rt60_s)), RATE // 2)
    result = analyse(recording + 1e-3 * recording.std() * noise(len(recording) / RATE, 7))
    assert not any(values.count() for values in result.values.values())
    assert ("an MLS" if kind == "noise" else "a sweep") in result.reasons["t30_s", 0, 2]


def with_harmonics(low_hz, high_hz):
    """Late, after orders 2 to 8 of a sweep that rises by e in a second. The second has 20 %."""
    samples = np.r_[np.zeros(3 * RATE), band_limited(decay(), low_hz, high_hz)]
    for order in range(2, 9):
        at = round((3 - np.log(order)) * RATE)
        samples[at : at + 2 * RATE] += 0.4 / order * band_limited(decay(seed=order), order * low_hz, order * high_hz)
    return samples


RESPONSES = {
    "distant, in a cathedral": decay(10, 8) * (1 - np.exp(-np.arange(8 * RATE) / RATE / 0.3)),
    "weak and faded": faded(np.r_[noise(2), 3 * decay(0.3) + noise(2, 1)], 0.4),
    "cut early": np.pad(decay(8, 1.5), RATE),
    "a distorting subwoofer": with_harmonics(20, 120),
    "a distorting midrange": with_harmonics(300, 1400),
}


@pytest.mark.parametrize("kind", RESPONSES)
def test_a_poor_response_is_not_taken_for_a_recording(kind):
    assert not any("no impulse response" in why for why in analyse(RESPONSES[kind]).reasons.values())
