"""Harmonics, corrections, gates and matrices, from the command line and from scenario files."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import RATE, db, read_columns, read_frd, write_rig
from sweeprig.analysis.methods import METHODS

QUIET = "--rate 48000 --no-report --json"
CUBIC = 'kind = "polynomial", coefficients = [1, 0.1, 0.2]'
DAC = 'kind = "dac", passband = 0.45, highpass_hz = 5, latency_s = 0.03, latency_spread_s = 0.02'
ADC = 'kind = "adc", loopback = true, passband = 0.45, gain_db = -3, skew_samples = 0.5'
ECHO = 'kind = "filter", b = [0.5' + ", 0" * 239 + ", 0.25], a = [1]"  # after 5 ms


def within(hz, low=40, high=16000):
    return (hz >= low) & (hz <= high)


@pytest.mark.parametrize("method", ["ess", "sss", "stepped --steps-per-octave 1"])
def test_harmonics_csv_holds_the_closed_form(sweeprig, method):
    write_rig("r.toml", CUBIC, 'kind = "gain", gain_db = -10', 'kind = "delay", delay_samples = 100.3')
    result = sweeprig(f"measure {method} --duration 4 --level -6 --orders 4 --device sim:r.toml --out m {QUIET}").json
    table, a = read_columns("m/harmonics.csv"), 10 ** (-6 / 20)
    levels, phases = ([f"h{n}_{unit}" for n in range(1, 5)] for unit in ("db", "deg"))
    assert list(table) == ["channel", "frequency_hz", *levels, "thd_db", *phases]
    first, second, third = 1 + 0.15 * a**2, -0.05j * a, -0.05 * a**2  # from the powers of a sine
    rows = within(table["frequency_hz"], 100, 5000)
    for name, exact in (("h1", first * 10**-0.5), ("h2", second / first), ("h3", third / first)):
        found = 10 ** (table[f"{name}_db"] / 20) * np.exp(1j * np.radians(table[f"{name}_deg"]))
        assert np.abs(found[rows] / exact - 1).max() < 0.0035  # 0.02 dB and 0.2 degrees
    assert table["thd_db"][rows] == pytest.approx(db(np.hypot(abs(second), third) / first), abs=0.02)
    assert np.isnan(table["h4_db"]).all()
    assert result["scores"]["values"]["h3_phase_error_deg"] < 0.2


def test_a_stored_loopback_or_the_skew_cancels_the_card(sweeprig):
    write_rig("loop.toml", DAC, ADC)
    write_rig("r.toml", DAC, 'kind = "gain", gain_db = -6', 'kind = "delay", delay_s = 0.001', ADC)
    sweeprig(f"measure ess --device sim:loop.toml --seed 1 --out loop {QUIET}")
    for out, correction in (("a", "--loopback loop"), ("b", "--skew-samples 0.5")):
        result = sweeprig(f"measure ess --device sim:r.toml {correction} --out {out} {QUIET}").json
        hz, level_db, degrees = read_frd(f"{out}/response.frd")
        assert np.abs(level_db[within(hz)] + 6).max() < 0.01
        assert np.abs(degrees + 360 * hz * (0.001 - result["delay_s"]))[within(hz)].max() < 0.1
        assert (result["referenced"], result["scores"]["values"]["phase_error_deg"] < 0.1) == (True, True)
    again = sweeprig(
        "analyze a/capture.wav --stimulus a/stimulus.wav --reference 2 --loopback loop --out c --no-report"
    )
    assert (again.status, Path("c/response.frd").read_text()) == (0, Path("a/response.frd").read_text())


def test_a_microphone_curve_is_subtracted(sweeprig):
    Path("mic, left.txt").write_text("10 -4\n1000 0\n100000 4")
    result = sweeprig(f"measure ess --device sim:wire --invert --out m {QUIET} --mic-cal", "mic, left.txt").json
    hz, level_db, degrees = read_frd("m/response.frd")[:, 200:-7000]
    assert level_db == pytest.approx(-2 * np.log10(hz / 1000), abs=0.01)
    assert np.abs(degrees) == pytest.approx(180, abs=0.1)
    assert result["scores"]["values"]["magnitude_error_db"] < 0.01  # the truth is corrected alike


@pytest.mark.parametrize("stated_in", ["the calibration", "the curve"])
def test_calibrated_curves_follow_vanderkooys_equations(sweeprig, stated_in):
    sensitivity = "microphone_v_per_pa = 0.012" * (stated_in == "the calibration")
    Path("c.toml").write_text(
        f"format = 1\ndac_volts = -1.2\nadc_volts = 2.4\namplifier_gain = 30\npreamp_gain = 100\n{sensitivity}"
    )
    Path("mic.txt").write_text(f"*1000Hz\t{db(0.012)}\n20\t1.5\n20000\t1.5")
    sweeprig(
        f"measure ess --level -10 --device sim:wire --calibration c.toml --mic-cal mic.txt --volts 2.83 --out m {QUIET}"
    )
    for name, level in (("sensitivity", 62.85 + db(2 * 2.83)), ("level", -13.01 + db(2.4 / 20e-6 / 0.012 / 100))):
        hz, level_db, degrees = read_frd(f"m/{name}.frd")
        assert level_db[within(hz)] == pytest.approx(level, abs=0.01)  # the digits given
        assert np.abs(degrees[within(hz)]) == pytest.approx(180, abs=0.1)


@pytest.mark.parametrize("gate", ["0.004", "auto"])
def test_a_gate_removes_an_echo_and_a_near_field_response_fills_in_below(sweeprig, gate):
    write_rig("r.toml", ECHO)
    soundfile.write("near.wav", np.eye(1, 4000, 100)[0], RATE, "FLOAT")
    result = sweeprig(f"measure mls --device sim:r.toml --gate {gate} --near-field near.wav --out m {QUIET}").json
    assert 0.004 <= result["gate"]["gate_s"] < 0.005
    for name, lowest_hz in (("gated", result["gate"]["lowest_hz"]), ("spliced", 10)):
        hz, level_db, _ = read_frd(f"m/{name}.frd")
        assert (hz[0], level_db) == (pytest.approx(lowest_hz), pytest.approx(db(0.5), abs=0.01))
    assert np.ptp(read_frd("m/response.frd")[1]) == pytest.approx(db(3), abs=0.01)


def test_a_gate_that_finds_no_reflection_loses_nothing_else(sweeprig):
    result = sweeprig(f"measure mls --device sim:wire --gate auto --out m {QUIET}").json
    assert (result["gate"], "no reflection" in result["notes"][0], "response.frd" in result["files"]) == (
        None,
        True,
        True,
    )


def test_smoothing_and_the_exported_views(sweeprig):
    write_rig("r.toml", ECHO)
    sweeprig(f"measure mls --device sim:r.toml --smoothing 1 --export etc,group-delay,csd,spectrogram --out m {QUIET}")
    hz, level_db, _ = read_frd("m/response.frd")
    assert level_db[hz > 5000] == pytest.approx(db(np.hypot(0.5, 0.25)), abs=0.1)  # 17 teeth or more in each band
    etc = read_columns("m/etc.csv")
    assert np.interp([0, 0.005], etc["time_s"], etc["level_db"]) == pytest.approx(db([0.5, 0.25]), abs=0.1)
    delay = read_columns("m/group-delay.csv")  # by power, a fifth of it comes 5 ms late
    assert np.mean(delay["group_delay_s"][delay["frequency_hz"] > 5000]) == pytest.approx(0.001, rel=0.05)
    for name in ("csd", "spectrogram"):
        assert list(read_columns(f"m/{name}.csv")) == ["channel", "time_s", "frequency_hz", "level_db"]


def test_the_kernels_are_exported(sweeprig):
    write_rig("r.toml", CUBIC)
    result = sweeprig(f"measure sss --duration 4 --level -6 --device sim:r.toml --export kernels --out m {QUIET}").json
    assert result["kernels"]["level_db"] == pytest.approx(-6, abs=0.01)
    for n, gain in enumerate((1, 0.1, 0.2), 1):
        samples, start_s = soundfile.read(f"m/kernel-{n}.wav")[0], result["responses"][f"kernel-{n}"]["start_s"]
        turns = np.exp(-2j * np.pi * 1000 * (start_s + np.arange(len(samples)) / RATE))
        assert samples @ turns == pytest.approx(gain, rel=0.003)  # the -50 dB that the model is held to


def test_a_matrix_goes_through_generate_simulate_and_analyze_as_through_measure(sweeprig):
    write_rig("r.toml", 'kind = "route", matrix = [[1, 0.5, 0], [0.25, 0.125, 0]]')
    turns = "ess --rate 48000 --duration 0.7 --gap 0.2 --outputs 1,2 --positions 2 --pulse-output 3 --pause 0.3"
    sweeprig(f"generate {turns} --encoding pcm16 -o s.wav")
    sweeprig("simulate r.toml s.wav -o rec.wav")
    analysed = sweeprig("analyze rec.wav --stimulus s.wav --out a --no-report --json").json
    measured = sweeprig(f"measure {turns} --device sim:r.toml --out m --no-report --json").json
    assert measured["scores"]["values"]["complex_error_db"] < -46  # the 0.5 % of the valid band
    for out, result in (("a", analysed), ("m", measured)):
        assert (len(result["origins"]), result["findings"]) == (8, [])
        for number, origin in enumerate(result["origins"][1:], 2):
            gain = 0.5 ** (origin["output"] - 1) * 0.25 ** (origin["input"] - 1)
            assert np.median(read_frd(f"{out}/response-{number}.frd")[1]) == pytest.approx(db(gain), abs=0.01)


@pytest.mark.parametrize(
    ("method", "figures"), [("noise", 3), ("stepped --steps-per-octave 1", 4), ("silence-sweep", 5)]
)
def test_a_methods_own_curves_are_stored_and_plotted(sweeprig, method, figures):
    write_rig("r.toml", CUBIC, 'kind = "noise", level_db = -80')
    assert sweeprig(f"measure {method} --rate 16000 --duration 3 --device sim:r.toml --out m").status == 0
    assert all(np.isfinite(values).any() for values in read_columns("m/curves.csv").values())
    assert Path("m/report.html").read_text(encoding="utf-8").count("<img") == figures


def test_a_scenario_runs_every_method_with_its_analyses(sweeprig):
    Path("in").mkdir()
    Path("in/mic.txt").write_text("10 6\n8000 6")
    write_rig("in/r.toml", ECHO.replace(", 0" * 239, ", 0" * 79))
    methods = ", ".join(f'{{ kind = "{kind}" }}' for kind in METHODS).replace('d" }', 'd", steps_per_octave = 1 }')
    Path("in/s.toml").write_text(f"""format = 1
rate = 16000
band_hz = [100, 6000]
rigs = "r.toml"
stimulus = {{ duration_s = 2 }}
method = [{methods}]
analysis = {{ gate_s = 0.004, mic_cal = "mic.txt" }}
check = [{{ metric = "gated_error_db", max = -40 }}, {{ metric = "agreement_db", max = -46 }}]
""")
    result = sweeprig("run in/s.toml --out o --no-report --json").json
    assert (result["status"], len(result["checks"])) == ("passed", 18)
    for detail in result["cases"]:
        assert np.median(read_frd(f"o/{detail['folder']}/gated.frd")[1]) == pytest.approx(db(0.25), abs=0.05)


def test_harmonic_and_room_metrics_fail_where_they_should(sweeprig):
    room = '{ kind = "room", size_m = [6, 5, 3], rt60_s = 0.3, sources_m = [1, 1, 1], microphones_m = [4, 3, 2] }'
    Path("s.toml").write_text(f"""format = 1
rate = 16000
band_hz = [300, 2000]
level_db = -6
rig = [
    {{ name = "cubic", stage = [{{ {CUBIC} }}] }},
    {{ name = "drifting", stage = [{{ {CUBIC} }}, {{ kind = "clock_drift", ppm = 5 }}] }},
    {{ name = "room", stage = [{room}] }},
    {{ name = "noisy", stage = [{room}, {{ kind = "noise", level_db = -10 }}] }},
]
method = [{{ kind = "sss" }}]
check = [
    {{ metric = "h3_phase_error_deg", max = 0.2, rigs = ["cubic", "drifting", "room"] }},
    {{ metric = "t30_error_percent", max = 1, rigs = ["room", "noisy"] }},
]
""")
    checks = sweeprig("run s.toml --no-report --json").json["checks"]
    assert [check["status"] for check in checks] == ["passed", "failed", "failed", "passed", "failed"]
    assert [check["reason"] is None for check in checks] == [True, True, False, True, False]


def test_repeatability_is_the_noise_of_two_captures(sweeprig):
    write_rig("r.toml", 'kind = "dac", latency_spread_s = 0.01', 'kind = "noise", level_db = -60')
    Path("s.toml").write_text("""format = 1
rate = 16000
rigs = "r.toml"
equal = "power"
level_db = -20
metrics = "repeatability_db"
method = [{ kind = "mls" }]
""")
    (trial,) = sweeprig("run s.toml --no-report --json").json["metrics"]
    assert trial["values"]["repeatability_db"] == pytest.approx(-40 + 3.01, abs=0.3)  # 15,000 bins
