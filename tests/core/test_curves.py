import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweeprig.core import InputError, read_curve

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
