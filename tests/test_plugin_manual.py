"""The page on plugins, whose Python blocks are a user's files, and the example project."""

import json
import os
import re
import runpy
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from plugin_files import DIVIDE
from sweeprig.harness import main
from sweeprig.harness.contract import estimator_contract

DOCS = Path(__file__).parent.parent / "docs"


def call(*words, cwd):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHONPATH", "PYTEST"))}
    return subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True, errors="replace")


def test_the_page_s_files_run_and_give_its_figures(tmp_path, monkeypatch):
    pytest.importorskip("pyfar")
    monkeypatch.chdir(tmp_path)
    text = (DOCS / "plugins.md").read_text(encoding="utf-8")
    for name, body in re.findall(r"^```\w+\n# (\w+\.\w+)[^\n]*\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        with Path(name).open("a") as file:
            file.write(body)
    for line in "".join(re.findall(r"^```console\n(.*?)^```", text, re.MULTILINE | re.DOTALL)).splitlines():
        monkeypatch.setattr(sys, "argv", line.split())
        assert main() == 0, line
    shown = [
        float(cell) for row in re.findall(r"^\| \w+ \| (\S+) dB \| (\S+) dB \|", text, re.MULTILINE) for cell in row
    ]
    found = [
        trial["values"]["complex_error_db"] for trial in json.loads(Path("pyfar/result.json").read_text())["metrics"]
    ]
    assert found == pytest.approx(shown, abs=1)  # the page rounds to a decibel
    contract = runpy.run_path("mine.py")["TestClick"]()
    for name in (name for name in dir(contract) if name.startswith("test_")):
        if not hasattr(test := getattr(contract, name), "pytestmark"):  # the example runs those with parameters
            test()


@pytest.mark.parametrize(("gain", "ir_start_s"), [(1.01, -0.0625), (-1, -0.0625), (1, -0.0625 - 1 / 48000)])
def test_the_contract_fails_a_wrong_estimator(gain, ir_start_s):
    names = {}
    exec(DIVIDE.replace("1000", "3000"), names)

    def check(gain, ir_start_s):
        contract = estimator_contract(lambda y, x: gain * names["divide"](y, x), ir_start_s=ir_start_s)
        contract().test_channels_keep_their_own_gain_and_delay()

    check(1, -0.0625)
    with pytest.raises(AssertionError):
        check(gain, ir_start_s)


@pytest.mark.install
def test_the_example_installs_passes_its_gate_and_fails_it_with_a_fault(tmp_path):
    """pip fetches the build backend. sweeprig and the other packages are this environment's."""
    project, home = tmp_path / "project", tmp_path / "environment"
    shutil.copytree(DOCS / "example", project, ignore=shutil.ignore_patterns("build", "*.egg-info", "__pycache__"))
    venv.create(home, symlinks=sys.platform != "win32")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    python = shutil.which("python", path=paths["scripts"])
    lines = [f"import site; site.addsitedir({folder!r})" for folder in site.getsitepackages()]
    Path(paths["purelib"], "dependencies.pth").write_text("\n".join(lines))
    done = call(python, "-m", "pip", "--disable-pip-version-check", "install", "--no-deps", ".", cwd=project)
    assert done.returncode == 0, done.stdout + done.stderr
    shutil.rmtree(project / "src")

    done = call(python, "-m", "pytest", "-v", "-p", "no:hypothesispytest", "-k", "not 44100 and not 96000", cwd=project)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.search(r"accuracy\.sweeprig\.toml.*PASSED", done.stdout)
    assert re.search(r"effect\.sweeprig\.toml.*PASSED", done.stdout)
    assert re.search(r"TestDeconvolve.*PASSED", done.stdout)

    # 0.009 dB of gain keeps the scenario's own check, so that only the baseline can tell. It is an error of -60 dB.
    installed = Path(paths["purelib"], "mydeconv/__init__.py")
    installed.write_text(installed.read_text().replace("return response", "return 1.001 * response"))
    words = [
        "run",
        "accuracy.sweeprig.toml",
        "--baseline",
        "accuracy.baseline.toml",
        "--case",
        "1",
        "--seeds",
        "1",
        "--no-report",
    ]
    done = call(python, "-m", "sweeprig.harness", *words, cwd=project / "tests")
    assert done.returncode == 1, done.stdout + done.stderr
    assert re.search(r"Failed.*-60\.0|-60\.0.*Failed", done.stdout, re.DOTALL), done.stdout
