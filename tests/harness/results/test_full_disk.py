"""A full disk or a kill, at every write of every command that replaces earlier files."""

import errno
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MLS = "mls --rate 8000 --order 10"
SCENARIO = 'format = 1\nrate = 8000\nrigs = ["wire"]\nmethod = [{{ kind = "mls", order = {} }}]'
# Each writes into the folder o, and other bytes for 1 than for 2.
COMMANDS = {
    "measure": f"measure {MLS} --level -{{0}} --device sim:wire --out o",
    "analyze": "analyze {0}.wav --stimulus 1.wav --out o",
    "run": "run {0}.toml --out o",
    "room": "room {0}/ir.wav --out o",
    "compare": "compare 1 {0} --out o",
    "baseline": "run {0}.toml --out scratch --no-report --write-baseline o/baseline.toml",
    "generate": f"generate {MLS} --level -{{0}} -o o/s.wav",
    "simulate": "simulate wire {0}.wav -o o/s.wav",
    "wav": "convert {0} -o o/ir.wav",
    "frd": "convert {0} -o o/ir.frd",
    "sofa": "convert {0} -o o/ir.sofa",
    "twin": "twin {0} -o o/twin.toml",
    "calibrate": "calibrate --dac-volts {0} -o o/c.toml",
}


def contents(folder="o"):
    """All but the new files that wait."""
    names = (path.relative_to(folder) for path in Path(folder).rglob("*") if path.is_file())
    return {name: (folder / name).read_bytes() for name in names if not str(name).startswith(("unfinished-", "."))}


@pytest.fixture
def second(sweeprig, monkeypatch, request):
    """The command that replaces what is now in o."""
    monkeypatch.setattr(
        "sweeprig.harness.report.pages.render_report", lambda _, result: repr(result)
    )  # drawing takes seconds
    monkeypatch.setattr("sweeprig.harness.results.atomic._STILL_S", 0)
    for number in (1, 2):
        sweeprig(f"generate {MLS} --level -{number} -o {number}.wav")
        sweeprig(f"analyze {number}.wav --stimulus 1.wav --out {number} --no-report")
        Path(f"{number}.toml").write_text(SCENARIO.format(9 + number))
    assert sweeprig(COMMANDS[request.param].format(1)).status == 0
    return f"{COMMANDS[request.param].format(2)} --overwrite"


@pytest.mark.parametrize("second", COMMANDS, indirect=True)
def test_a_disk_that_fills_at_any_write_leaves_the_earlier_files(sweeprig, monkeypatch, second):
    earlier, real = contents(), os.replace

    def replace(source, target):
        if Path(target).parts[0] == "o" and next(writes) == failing:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    for failing in itertools.count():
        writes = itertools.count()
        if (answer := sweeprig(second)).status == 0 or (failing and "calibrate" in second):
            break
        errors = [line for line in answer.err.splitlines() if "error" in line]
        assert (answer.status, len(errors), "No space left" in errors[0]) == (2, 1, True)
        assert contents() == earlier
        for waiting in Path("o").glob("unfinished-*"):  # or a run would go on, and skip some writes
            shutil.rmtree(waiting)
    assert failing
    assert contents() != earlier


@pytest.mark.parametrize("second", ["measure", "analyze", "run", "room", "compare", "generate", "twin"], indirect=True)
def test_a_kill_at_any_write_mixes_nothing_and_loses_nothing(sweeprig, monkeypatch, second):
    earlier, real, left = contents(), os.replace, []

    def replace(source, target):
        left.append(shutil.copytree("o", f"killed-{len(left)}"))
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        assert sweeprig(second).status == 0
    later = contents()
    for killed in left:
        found = contents(killed)
        assert found.items() <= earlier.items() or found.items() <= later.items()
        assert Path("result.json") not in found or found in (earlier, later)
        again = second.removesuffix(" --overwrite").replace("--out o", f"--out {killed}").replace(" o/", f" {killed}/")
        assert "--overwrite" in sweeprig(again).err
        assert contents(killed) == earlier


@pytest.mark.parametrize("second", ["analyze"], indirect=True)
def test_a_report_that_cannot_be_written_leaves_the_earlier_one(sweeprig, monkeypatch, second):
    def write_half(path, *_, **__):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left")

    earlier = contents()
    monkeypatch.setattr(Path, "write_text", write_half)
    assert (sweeprig("report o").status, contents()) == (2, earlier)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no limit on a file's size")
@pytest.mark.parametrize("second", ["measure", "run", "generate", "sofa"], indirect=True)
def test_the_operating_systems_refusal_is_one_line(second):
    """Audio, SQLite and netCDF write in C, and each fails in its own way."""
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    code, earlier = f"{limit}; from sweeprig.harness import main; raise SystemExit(main())", contents()
    done = subprocess.run([sys.executable, "-B", "-c", code, *second.split()], capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines()), contents()) == (2, 1, earlier), done.stderr
    assert "cannot be" in done.stderr
