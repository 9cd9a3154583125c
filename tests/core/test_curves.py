import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweeprig.analysis import Estimate, correct
from sweeprig.core import InputError, Signal, read_curve
from sweeprig.core.curves import require_response, write_curve

ROWS = [[20.5, -1.25, 10.0], [1000.0, 0.0, -0.5], [12500.25, 3.5, -170.0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "curve.txt").write_bytes(text.encode(encoding))
        return read_curve(tmp_path / "curve.txt")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "* comment\n20.5\t-1.25\t10\n1000\t0\t-.5\n12500.25\t3.5\t-170\n",
        '"Sens Factor =-.8643dB, SERNO: 1"\r\n20.5 -1.25 10\r\n\r\n1e3 0 -0.5\r\n1.250025E+04 +3.5 -170\r\nEnd, 2 of 3',
        "Mikrofon 90°, 2024\nHz;dB;Grad\n20,5;-1,25;10\n;;\n1.000;0;-0,5\n12.500,25;3,5;-170;;\n",
        "f,mag,phase\n20.5,-1.25,10\n1000,0,-0.5\n12500.25,3.5,-170",
        '20.5,-1.25,10\n"1,000",0,-0.5\n"12,500.25",3.5,-170',
        '"20,5","-1,25","10"\n"1000","0","-0,5"\n"12500,25","3,5","-170"',
        "% a\n# b\n; c\n0, 5, 0\n20.5, -1.25, 10\n1000, 0, -0.5 # reference\n12500.25, 3.5, -170",
        "20,5\t\u22121,25\t10\n1\u00a0000\t0\t\u22120,5\n12\u00a0500,25\t3,5\t\u2212170",
        "Sensitivity 12,5 mV/Pa\n  20.5   -1.25  10  0.99\n 1,000   0  -0.5  1\n12,500.25  3.5  -170  0.5",
        "20.5 -1.25 10,,\n1000 0 -0.5,,\n12500.25 3.5 -170,,",
        "12500.25 3.5 -170\n1000 0 -0.5\n20.5 -1.25 10",
        "20.5 Hz -1.25 dB 10 deg\n1000 Hz 0 dB -0.5 deg\n12500.25 Hz 3.5 dB -170 deg",
        "Phase (deg),Level (dB),Frequency (Hz)\n10,-1.25,20.5\n-0.5,0,1000\n-170,3.5,12500.25",
        "* Freq(Hz) Phase(degrees) SPL(dB)\n20.5 10 -1.25\n1000 -0.5 0\n12500.25 -170 3.5",
        "Level in dB against frequency\n\uff12\uff10.5;-1.25;10;first\n1000;0;-0.5;x\n12500.25;3.5;-170;last one",
        "Frequency (kHz)\tdB\tdeg\n0.0205\t-1.25\t10\n1\t0\t-0.5\n12.50025\t3.5\t-170",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_spelling_gives_the_same_curve(read, text, encoding):
    curve = read(text, encoding)
    assert np.transpose([curve.frequencies_hz, curve.levels_db, curve.phases_deg]) == pytest.approx(np.array(ROWS))


def test_a_code_page_matters_only_to_the_comments(read):
    curve = read("Mikrofon für 90°\n20 1\n30 2", "cp1252")
    assert (curve.header, curve.levels_db.tolist(), curve.phases_deg) == (("Mikrofon für 90°",), [1, 2], None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("title\n1,200\t1\n2,400\t2", "line 2: '1,200' may have a decimal comma"),
        ("20,5,1,25\n30,5,1,5", "line 1: its commas"),
        ("20 1\n30 NaN\n40 2", "line 2"),
        ("n/a,1\n30,1\n40,2", "line 1 .* lacks a value"),
        ("20;1\n30;1\n40;#DIV/0!", "line 3 .* lacks a value"),
        ("20 1\n30 1\n3O 1\n40 2", "line 3"),
        ("20 1 0\n30 1 0\n40 2", "line 3 .* has 2 values"),
        ("20 1\n30 1\n40 1\n20 2\n30 2", "line 4 .* order"),
        ("20.5 1\n30.5 1\n40,5 1", "line 3 .* decimal mark"),
        ("20.00\t-1,4\n30.00\t-1,2", "line 1 .* decimal mark"),
        ("20 1\n30 1e999", "line 2 .* too large"),
        ("20 1\n30 9000", "line 2"),
        ("20 1\n30 (1.5)\n40 1", "line 2"),
        ("96000 // Peak index\n* Data start\n1e-6\n2e-6", "no rows of numbers"),
    ],
)
def test_what_cannot_be_read_for_certain_is_refused_by_its_line(read, text, message):
    with pytest.raises(InputError, match=f"curve.txt: .*{message}"):
        read(text)


@given(
    rows=st.dictionaries(st.integers(1, 5_000_000), st.integers(-9999, 9999), min_size=2, max_size=8),
    spelling=st.sampled_from([("\t", "."), (" ", "."), (",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ",")]),
)
def test_any_rows_come_back(tmp_path_factory, rows, spelling):
    table, path = np.array(sorted(rows.items())) / 100, tmp_path_factory.getbasetemp() / "any.txt"
    path.write_text("\n".join(spelling[0].join(f"{v:.2f}".replace(".", spelling[1]) for v in row) for row in table))
    curve = read_curve(path)
    assert np.array_equal(np.transpose([curve.frequencies_hz, curve.levels_db]), table)


def test_levels_and_phases_are_interpolated_over_log_frequency_and_held_at_the_ends(read):
    gains = read("100 0 170\n10000 -20 -150").response(np.array([0, 100, 1000, 20000]))
    assert gains == pytest.approx(
        10 ** (np.array([0, 0, -10, -20]) / 20) * np.exp(1j * np.radians([170, 170, 190, 210]))
    )


@pytest.mark.parametrize("first", ["*1000Hz\t-41.1", "1000Hz;-41,1", "*1000Hz -4.11e+01", '"*1000Hz",-41.1'])
def test_daytons_first_line_is_the_sensitivity_and_no_row(read, first):
    curve = read(f"{first}\n20\t1\n30\t2")
    assert (curve.sensitivity_db, curve.frequencies_hz.tolist()) == (-41.1, [20, 30])


@pytest.mark.parametrize(
    ("name", "first", "sensitivity_db"),
    [
        ("calibration/dayton_emm6_15449.txt", (20, -1.4), -41.1),
        ("calibration/ecm8000_90deg_third_octave.txt", (16, 0), None),
        ("calibration/umik1_7047870_90deg.txt", (10.054, -3.9156), None),
        ("calibration/umik1_7175488.txt", (10.054, -7.3267), None),
        ("curves/rew-before-eq.txt", (20, 73.3567), None),
    ],
)
def test_real_files(data, name, first, sensitivity_db):
    curve = read_curve(data / name)
    assert (curve.frequencies_hz[0], curve.levels_db[0], curve.sensitivity_db) == (*first, sensitivity_db)
    assert curve.frequencies_hz[-1] >= 20000


HZ = np.array([20, 100, 1500, 12500])
GAINS = np.array([0.25, 1, 2, 0.5]) * np.exp(1j * np.array([2.5, -2.8, 0.3, -1.2]))
COLUMNS = {
    "f": HZ,
    "k": HZ / 1000,
    "w": 2 * np.pi * HZ,
    "d": 20 * np.log10(np.abs(GAINS)),
    "m": np.abs(GAINS),
    "P": np.abs(GAINS) * 20e-6,  # in pascals, so that the level in dB SPL is that of the others
    "M": np.abs(GAINS) * 1000,
    "p": np.angle(GAINS, deg=True),
    "r": np.angle(GAINS),
    "x": GAINS.real,
    "y": GAINS.imag,
    "o": np.array([0.9, 0.8, 0.7, 0.95]),  # anything else
    "i": np.arange(4),
}
QUIET = pytest.mark.filterwarnings("ignore::UserWarning")


def table_text(header, row):
    """`row` is a format with the keys of COLUMNS."""
    rows = (row.format(**{key: values[index] for key, values in COLUMNS.items()}) for index in range(len(HZ)))
    return "\n".join([header, *rows])


@QUIET
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Frequency (Hz)\tMagnitude (dB)\tPhase (degrees)\tCoherence", "{f}\t{d}\t{p}\t{o}"),
        ("Frequency\tCoherence\tLevel (dB)\tPhase (rad)", "{f}\t{o}\t{d}\t{r}"),
        ("Freq[Hz]  dBSPL  Phase[Deg]", "{f} {d} {p}"),
        ("Freq(Hz) Magnitude(dB)  Phase(Deg)", "{f}, {d}, {p}"),
        ("Frequency (Hz) Sound pressure (Pa) Phase (rad)", "{f} {P} {r}"),
        ("Frequency, kHz; Level, dB re 20 µPa; Phase, °", "{k};{d};{p}"),
        ("Frequenz/Hz;Betrag (linear);Winkel/Grad", "{f};{m};{p}"),
        ("freq_hz,mag_lin,phase_rad", "{f},{m},{r}"),
        ("FreqHz,MagDb,PhaseRad", "{f},{d},{r}"),
        ("omega (rad/s),|H|,arg H (rad)", "{w},{m},{r}"),
        (",frequency,real,imag", "{i},{f},{x},{y}"),
        ("f Im(H) Re(H)", "{f} {y} {x}"),
        ("Frequency,S21 (real),S21 (imag)", "{f},{x},{y}"),
        ('"freq" "spl" "phase"', '"{i}" {f} {d} {p}'),
        ("Frequency\tAmplitude\tPhase\nkHz\tmV\trad", "{k}\t{M}\t{r}"),
        ("Frequency;Amplitude;Phase\n[Hz];[V/V];[deg]", "{f};{m};{p}"),
        ("Frequency,Level (dB),Phase (deg)\nHz,-,-", "{f},{d},{p}"),
        ("Hz,Channel 1 Level (dB),Channel 2 Level (dB),Channel 2 Phase (deg)", "{f},{o},{d},{p}"),
        ("Frequency in kHz", "{k} {d} {p}"),
        ("Index  frequency  v(out)\n-----", "{i}\t{f}\t{x},\t{y}"),
        ("Hz,Level (dB),Real,Imag", "{f},{d},{x},{y}"),
        ("Frequency,Vin (V),Vout (V),Gain (dB),Phase", "{f},{o},{o},{d},{p}"),
        ("Frequency,Magnitude,Phase", "{f},{d},{r}"),  # it wraps at 2 pi
        ("* DataUnits= Hz V Deg", "{f}, {m}, {p}"),
        ("* Magnitude is linear, and the phase is in radians", "{f} {m} {r}"),
        ("* Data: Sensitivity (mV/Pa), Phase (degrees)\n*****", "{f} {M} {p}"),
        ("% Model: a.mph\n% freq (Hz)     Total acoustic pressure (V), Point: 1", "{f}     {x:.9f}{y:+.9f}i"),
        ("Freq.\tV(out)", "{f:e}\t({d:e}dB,{p:e}°)"),
        ("Freq.\tV(out)", "{f:e}\t{x:e},{y:e}"),
        ("Typed by hand", "{k:g} kHz {m} V {r} rad"),
        ("Frequency (kHz), level, phase", "{k:g}k, {d}, {p}"),
        ("Frequency response, phase corrected", "{f} {d} {p}"),
        ("Output impedance: 200 ohm\nSensitivity: 12 mV/Pa", "{f} {d} {p}"),
        (";Hz;dB;deg", ";{f};{d};{p}"),
    ],
)
def test_the_header_decides_what_the_columns_mean(read, header, row):
    curve = read(table_text(header, row))
    assert curve.frequencies_hz == pytest.approx(HZ)
    assert curve.response(HZ) == pytest.approx(GAINS, rel=1e-5)  # the shortest form has seven digits
    assert require_response(curve, "a response") is curve


@QUIET
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("frequency,raw,smoothed", "{f},{d},{o}"),
        ("Hz\tLeft\tRight", "{f}\t{d}\t{p}"),
        ("Frequency (Hz) SPL (dB) THD (%)", "{f} {d} {o}"),
        ("Freq,0°,30°", "{f},{d},{p}"),
        ("Freq\t0 deg\t30 deg", "{f}\t{d}\t{p}"),
        ("Frequency,Group delay (ms),Level (dB)", "{f},{o},{d}"),
        ("RMS Level,,,\nCh1,,Ch2,\nX,Y,X,Y\nHz,Vrms,Hz,Vrms", "{f},{m},{f},{o}"),
        ("", "{f} {d} {f} {o}"),
    ],
)
def test_a_column_that_is_no_phase_gives_none(read, header, row):
    curve = read(table_text(header, row))
    assert (curve.levels_db, curve.phases_deg) == (pytest.approx(COLUMNS["d"]), None)


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("Frequency,Amplitude", "{f},{m}", "may be decibels or linear"),
        ("Frequency (Hz),Pressure (Pa)", "{f},{d}", "line 2 .* negative"),
        ("Frequency (Hz),Phase (deg)", "{f},{p}", "none of its columns"),
        ("THD Ratio\nX,Y\nHz,%", "{f},{o}", "none of its columns"),
        ("Time (s)\tV(out)", "{k}\t{d}", "needs frequencies"),
        ("20 50 100 200 500 1000 2000\n1 2 3 4 5 6 7.5", "", "Transpose"),
    ],
)
def test_what_is_no_level_against_frequency_is_refused(read, header, row, message):
    with pytest.raises(InputError, match=message):
        read(table_text(header, row))


@pytest.mark.filterwarnings("error")
def test_thousands_may_be_written_with_k(read):
    curve = read("500 -1\n1k -2\n1k25 -3\n1.6K -4\n2 kHz -5\n20kHz -6")
    assert curve.frequencies_hz.tolist() == [500, 1000, 1250, 1600, 2000, 20000]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("20\t-1\t0\t1\n25\t*\t*\t0\n30\t-2\t0\t1", 2),
        ("10 NA NA\n20 -1 0\n30 -2 0", 1),
        ("Hz,dB,Other\n20,-1,\n30,-2,4\n40,,5", 4),
        ("about 10 -5\n20 -1\n30 -2", 1),
        ("1O -5\n20 -1\n30 -2", 1),
        ("20 -1\n30 -2\n40", 3),
        ("20 -1\n30 -2\n1M -3", 3),
        ("20 -1\nl25 -7\n30 -2", 2),
        ("20 -1\n20 -4\n30 -2", 2),
        ("0 -9\n20 -1\n30 -2", 1),
    ],
)
def test_no_row_is_left_out_in_silence(read, text, line):
    with pytest.warns(UserWarning, match=f"line {line} .* was left out|column 2") as caught:
        curve = read(text)
    assert any(f"line {line} " in str(warning.message) for warning in caught)
    assert (curve.frequencies_hz.tolist(), curve.levels_db.tolist()) == ([20, 30], [-1, -2])


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("a.txt", "* Freq(Hz) Z(Ohms) Phase(degrees)", "{f} {m} {p}"),
        ("a.txt", "Frequency,Re(Z),Im(Z)", "{f},{x},{y}"),
        ("a.txt", "freq [Hz] Ohm Phase [deg]", "{f} {m} {p}"),
        ("a.frd", "* Impedance of the woofer in its box", "{f} {m} {p}"),
        ("a.zma", "", "{f} {m} {p}"),
    ],
)
def test_an_impedance_stays_one_and_passes_for_nothing_else(tmp_path, name, header, row):
    (tmp_path / name).write_text(table_text(header, row))
    with pytest.warns(UserWarning, match="is an impedance"):
        write_curve(tmp_path / "converted.frd", read_curve(tmp_path / name))
    with pytest.warns(UserWarning, match="is an impedance"):
        curve = read_curve(tmp_path / "converted.frd")
    assert curve.response(HZ) == pytest.approx(GAINS, rel=1e-5)  # an FRD file has five decimals
    with pytest.raises(InputError, match="is an impedance"):
        correct(Estimate(Signal([1.0], 8000)), microphone=curve)
