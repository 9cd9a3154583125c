import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sweeprig.analysis import Estimate, Scores
from sweeprig.core import Finding, InputError, Signal
from sweeprig.harness.assertions import assert_no_findings, assert_response_close, assert_scores_below
from sweeprig.harness.measurement import devices

SCENARIO = """
format = 1
rate = 8000
band_hz = [200, 3000]
seeds = 6
plots = 0
metrics = ["complex_error_db"]
rig = [{ name = "hiss", stage = [{ kind = "noise", level_db = -70 }] }]
method = [{ kind = "mls", order = 10 }]
"""
DEVICE_TEST = """
import pytest
from sweeprig.core import Signal

pytestmark = pytest.mark.sweeprig(rate=8000)

@pytest.mark.sweeprig(rig="half.toml")
def test_gain(sweeprig_device):
    assert sweeprig_device.play_record(Signal([0.2, 0], 8000)).recording.samples.max() == pytest.approx(0.1, rel=1e-3)
"""


@pytest.fixture
def project(tmp_path, monkeypatch, capsys):
    """A function that runs pytest in an empty project, where only the entry point can bring the plugin in."""
    monkeypatch.chdir(tmp_path)
    Path("pytest.ini").write_text("[pytest]\n")

    def run(*words):
        before = set(sys.modules)
        own = ["--import-mode=importlib", "--strict-markers", "-p", "no:cacheprovider", "--capture=sys"]
        status = pytest.main([*own, "--basetemp", str(tmp_path / ".temp"), *words])
        for name in (name for name in set(sys.modules) - before if name.startswith("test_")):
            del sys.modules[name]
        return status, "".join(capsys.readouterr())

    return run


def test_loading_it_imports_nothing_but_itself():
    code = (
        "import pytest, sys; old = {*sys.modules}; import sweeprig.harness.pytest_plugin; print(*{*sys.modules} - old)"
    )
    new = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert sorted(new) == ["sweeprig", "sweeprig.harness", "sweeprig.harness.pytest_plugin"]


def test_only_files_that_say_so_are_collected(project):
    for name in ("a.sweeprig.toml", "a.baseline.toml", "test_a.toml", "sweeprig.toml", "g/b.toml", "g/b.baseline.toml"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("")

    def collected(*words):
        return [line for line in project("--collect-only", "-q", *words)[1].splitlines() if "::" in line]

    assert collected() == ["a.sweeprig.toml::a"]
    assert collected("-o", "sweeprig_scenarios=g/*.toml") == ["a.sweeprig.toml::a", "g/b.toml::b"]


def test_a_scenario_is_held_against_the_baseline_beside_it(project):
    Path("a.sweeprig.toml").write_text(SCENARIO)
    status, out = project()
    assert (status, "has no check, claim or baseline" in out) == (1, True)
    assert (project("--sweeprig-write-baselines")[0], project()[0]) == (0, 0)
    baseline = Path("a.baseline.toml")
    baseline.write_text(baseline.read_text().replace("mean = -", "mean = -1"))
    status, out = project("--show-capture=no")
    assert status == 1
    assert "worse: mls on hiss at -12 dBFS: complex_error_db was -1" in out
    assert "a.sweeprig.toml --case 1 --seed" in out
    assert "pytest_plugin.py" not in out


def test_a_bad_scenario_fails_alone_with_its_message(project):
    Path("a.sweeprig.toml").write_text(SCENARIO.replace("mls", "mlss"))
    Path("b.sweeprig.toml").write_text(SCENARIO + 'check = [{ metric = "complex_error_db", max = -30 }]')
    _, out = project()
    assert "Did you mean 'mls'?" in out
    assert "1 failed, 1 passed" in out


def test_the_device_is_the_markers_rig_unless_the_command_line_names_another(project, monkeypatch):
    Path("half.toml").write_text('format = 1\nstage = [{ kind = "gain", gain_db = -6.0206 }]')
    Path("test_device.py").write_text(DEVICE_TEST)
    assert (project()[0], project("--sweeprig-device", "sim:wire")[0]) == (0, 1)
    opened, original = [], devices.open_device

    def stand_in(spec, *, options, **keys):
        opened.append((spec.name, options.ceiling_db, keys))
        return original("sim:half.toml", options=options, **keys)

    monkeypatch.setattr(devices, "open_device", stand_in)
    assert project("--sweeprig-device=hw:Card", "--sweeprig-ceiling=-20")[0] == 0
    assert opened == [("hw:Card", -20, {"rate": 8000})]
    status, out = project("--sweeprig-device=hw:Card", "-n2")
    assert (status, "one test at a time" in out, len(opened)) == (pytest.ExitCode.USAGE_ERROR, True, 1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", "mark the test with its sample rate"),
        ("rate=8000, rig='hw:Card'", "only the command line"),
        ("rate=8000, device='HW:Card'", "only the command line"),
        ("rate=8000, ceiling_db=0", "unknown key of the marker"),
    ],
)
def test_a_marker_needs_a_rate_and_cannot_reach_a_soundcard(project, keys, message):
    Path("test_device.py").write_text(f"import pytest\n@pytest.mark.sweeprig({keys})\ndef test(sweeprig_device): pass")
    status, out = project()
    assert (status, message in out) == (1, True)


def test_a_response_that_is_off_is_explained():
    expected, limits = Signal([0, 1.0, 0.5, 0], 8000), {"band_hz": (100, 3000), "max_error_db": -39.9}
    assert_response_close(Estimate(Signal(expected.samples * 1.01, 8000)), expected, **limits)  # 1 % is -40 dB
    for actual, message in (
        (Signal(expected.samples * 1.1, 8000), r"is -20.0 dB(?s:.*)off by \+0.828 dB and \+0.000 samples"),
        (Signal(-expected.samples, 8000, 1 / 8000), r"inverted, and off by \+0.000 dB and \+1.000 samples"),
        (Signal([0, 1.0, 0.5, 0, 0, 0, 0, 0.1], 8000), "No gain, polarity or delay"),
        (Signal(np.zeros(4), 8000), "silent"),
    ):
        with pytest.raises(AssertionError, match=message):
            assert_response_close(actual, expected, **limits)


def test_scores_and_findings_are_asserted_by_name():
    scores = Scores({"a_db": -50.0, "b_db": np.nan}, {"c_db": "there is no truth"})
    assert_scores_below(scores, a_db=-50)
    with pytest.raises(AssertionError, match=r"a_db is -50, and may be -60.\nb_db is nan.*\nc_db is absent, as there"):
        assert_scores_below(scores, a_db=-60, b_db=0, c_db=0)
    with pytest.raises(InputError, match="Did you mean 'a_db'"):
        assert_scores_below(scores, a=0)
    estimate = Estimate(Signal([1.0], 8000), findings=(Finding("clipping", "it clips"),))
    assert_no_findings(estimate, allow=["clipping"])
    with pytest.raises(AssertionError, match="clipping: it clips"):
        assert_no_findings(estimate)


def test_a_marker_names_software_and_what_it_should_be(project):
    Path("test_device.py").write_text("""
import pytest
from sweeprig.core import Signal

pytestmark = pytest.mark.sweeprig(rate=8000, rig="usb-card", tail_s=0)
COPY = "cmd:{python} -ISc 'import shutil, sys; shutil.copy(*sys.argv[1:])' {stimulus} {recording}"

@pytest.mark.parametrize("gain", [
    pytest.param(1, marks=pytest.mark.sweeprig(device=COPY, truth="wire")),
    pytest.param(-1, marks=pytest.mark.sweeprig(device=lambda samples, rate: -samples, truth="wire")),
])
def test(sweeprig_device, gain):
    assert sweeprig_device.play_record(Signal([0.5, 0], 8000)).recording.samples.tolist() == [[gain / 2, 0]]
    assert sweeprig_device.truth().small_signal_response().samples.max() == 1
""")
    assert project()[0] == 0
