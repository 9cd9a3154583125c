"""No command destroys its own input, and two commands never write to one place."""

import json
import os
import random
import shutil
import subprocess
import sys
from contextvars import Context
from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import write_rig
from sweeprig.core.guard import guarded, reserve
from sweeprig.harness import main
from sweeprig.harness.cli import _COMMANDS

MLS = "mls --rate 8000 --order 9"
SCENARIO = 'format = 1\nrate = 8000\nrigs = ["{}"]\nplots = 0\nmethod = [{{ kind = "mls", order = 9 }}]'
RESULT = [f"m/{name}" for name in ("result.json", "ir.wav", "capture.wav", "stimulus.wav", "response.frd")]
STIMULUS = ["s.wav", "s.wav.json"]
RIG = ["rig.toml", "h.wav"]
# Each command, with all that it reads. {out} is a result folder, and {.x} a file whose name ends so.
COMMANDS = {
    "generate noise --rate 8000 --response 0.04 --file s.wav -o {.wav}": ["s.wav"],
    "simulate rig.toml s.wav -o {.wav}": ["s.wav", *RIG],
    f"measure {MLS} --device sim:rig.toml --mic-cal mic.frd --no-report --out {{out}}": [*RIG, "mic.frd"],
    "analyze y.wav --stimulus s.wav --inputs 2 --calibration c.toml --no-report --out {out}": ["y.wav", *STIMULUS],
    "analyze y.wav --stimulus s.wav --loopback m --no-report --out {out}": ["y.wav", *STIMULUS, *RESULT],
    "room h.wav --no-report --out {out}": ["h.wav"],
    "room m --no-report --out {out}": RESULT,
    "compare m mic.frd --no-report --out {out}": [*RESULT, "mic.frd"],
    "convert m -o {.wav}": RESULT,
    "convert mic.frd -o {.frd}": ["mic.frd"],
    "calibrate --device sim:rig.toml --rate 8000 --tone 0.1 --voltmeter 1 -o {.toml}": RIG,
    "run s.toml --baseline b.toml --no-report --out {out}": ["s.toml", "b.toml", *RIG],
    "run s.toml --no-report --out new --junit {}": ["s.toml", *RIG],
    "run s.toml --baseline b.toml --no-report --out new --markdown {}": ["s.toml", "b.toml", *RIG],
    "run s.toml --no-report --out new --write-baseline {}": ["s.toml", *RIG],
    "limits m -o {.toml}": RESULT,
    "check m --limits l.toml --no-report --out {out}": [*RESULT, "l.toml"],
    "check m --limits l.toml --junit {}": [*RESULT, "l.toml"],
    "report r --junit {}": ["r/result.json", "r/trials.csv"],
}
WRITTEN = ("result.json", "ir.wav", "capture.wav", "stimulus.wav", "stimulus.wav.json", "response.frd", "report.html")


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        soundfile.write("h.wav", np.r_[0.5, np.zeros(99)], 8000, "FLOAT")
        write_rig("rig.toml", 'kind = "impulse_response", file = "h.wav"')
        Path("s.toml").write_text(SCENARIO.format("rig.toml"))
        Path("mic.frd").write_text("10 0\n100 0\n1000 0\n4000 1\n")
        for words in (
            f"generate {MLS} -o s.wav",
            f"measure {MLS} --device sim:wire --out m --no-report",
            "run s.toml --out r --write-baseline b.toml --no-report",
            "calibrate --dac-volts 1 --adc-volts 2 -o c.toml",
            "limits m -o l.toml",
        ):
            assert main(words.split()) == 0
        soundfile.write("y.wav", np.outer(soundfile.read("s.wav")[0], [0.5, 0.25]), 8000, "PCM_24")
    return folder


@pytest.fixture(autouse=True)
def _files(sweeprig, prepared, capsys, monkeypatch):
    monkeypatch.setattr("sweeprig.harness.report.pages.render_report", lambda *_: "page")  # drawing takes seconds
    shutil.copytree(prepared, ".", dirs_exist_ok=True)
    capsys.readouterr()


def contents(names):
    return {name: Path(name).read_bytes() if Path(name).exists() else None for name in names}


def aim(rng, victim, target):
    """Make `target` the same file as `victim`: by a hard link, or by a symbolic link in either direction."""
    Path(target).parent.mkdir(exist_ok=True)
    Path(target).unlink(missing_ok=True)
    way = (
        "hard" if sys.platform == "win32" else rng.choice(["hard", "to the input", "from the input", "from the input"])
    )
    if way == "hard":
        os.link(victim, target)
    elif way == "to the input":
        Path(target).symlink_to(Path(victim).absolute())
    else:
        Path(victim).rename(target)
        Path(victim).symlink_to(Path(target).absolute())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_loses_an_input(sweeprig, command, seed):
    rng = random.Random(f"{command} {seed}")
    victim = Path(rng.choice(COMMANDS[command]))
    head, _, kind = command.removesuffix("}").partition("{")
    if seed == 0:  # with no link
        target = victim.parent if kind == "out" else victim
    elif kind == "out":  # in place of a file of an earlier result
        target = Path(shutil.copytree("m", "o"))
        aim(rng, victim, target / rng.choice(WRITTEN))
    else:
        aim(rng, victim, target := Path(f"o{kind}"))
    spelt = rng.choice([target, target.absolute(), Path("r", "..", target), Path("gone", "..", target)])
    before = contents(COMMANDS[command])
    answer = sweeprig(head, spelt, *([] if command.startswith("report") else ["--overwrite"]))
    assert contents(before) == before
    assert answer.status == 0 or (answer.status, len(answer.err.splitlines())) == (2, 1)
    assert not list(Path().rglob(".*.lock"))


@pytest.mark.parametrize("command", COMMANDS)
def test_those_commands_work_where_they_hit_no_input(sweeprig, command):
    assert sweeprig(command.replace("{", "o").replace("}", "")).status == 0


def test_no_command_that_writes_is_left_out():
    assert set(_COMMANDS) - {words.split()[0] for words in COMMANDS} == {"list", "devices", "qualify", "score", "twin"}


def test_a_twin_never_replaces_what_it_is_made_from(sweeprig):
    assert sweeprig("twin m -o t.toml").status == 0
    kernel = next(Path().glob("t*.wav"))
    kernel.unlink()
    os.link("m/capture.wav", kernel)
    assert "are the same file" in sweeprig("twin m -o t.toml --overwrite").err


@pytest.mark.parametrize("option", ["--junit", "--markdown"])
def test_a_report_replaces_a_report_and_no_data(sweeprig, option):
    for name in ("s.toml", "rig.toml", "b.toml", "c.toml", "l.toml", "h.wav", "mic.frd", "s.wav.json"):
        shutil.copy(name, "renamed.txt")
        for path in (name, "renamed.txt"):
            assert "not a report" in sweeprig("report r", option, path).err
        assert Path("renamed.txt").read_bytes() == Path(name).read_bytes()
    Path("summary").write_text("Some words.")
    for path in ("summary", "summary", "r/summary"):
        assert sweeprig("report r", option, path).status == 0
    assert "the result in new needs" in sweeprig("run s.toml --out new", option, "new/cases.csv").err


@pytest.mark.parametrize("option", ["--junit", "--write-baseline"])
def test_a_missing_folder_in_a_path_hides_no_file(sweeprig, option):
    before = contents(["c.toml"])
    assert sweeprig("run s.toml --no-report", option, "gone/../c.toml").status == 2
    assert contents(before) == before


def test_a_baseline_is_updated_in_place(sweeprig):
    assert sweeprig("run s.toml --baseline b.toml --write-baseline ./b.toml --seeds 2 --no-report").status == 0
    assert "seeds = 2" in Path("b.toml").read_text()


def test_a_tone_alone_leaves_the_calibration(sweeprig):
    before = contents(["c.toml"])
    assert sweeprig("calibrate --device sim:wire --rate 8000 --tone 0.1 -o c.toml --overwrite").status == 0
    assert contents(before) == before


def test_a_capture_is_analysed_again_into_its_folder(sweeprig):
    sweeprig("analyze y.wav --stimulus s.wav --out o")
    raw = contents(["o/capture.wav", "o/stimulus.wav", "o/stimulus.wav.json"])
    for options, gains in (("--inputs 2,1", [0.25, 0.5]), ("--smoothing 3", [0.5, 0.25])):
        result = sweeprig(f"analyze o/capture.wav --stimulus o/stimulus.wav --out o --overwrite --json {options}").json
        assert contents(raw) == raw
        assert {*result["files"], "result.json", "report.html"} == {path.name for path in Path("o").iterdir()}
        assert ("analysed-capture.wav" in result["files"]) == ("inputs" in options)
        sweeprig("twin o -o t.toml --overwrite")  # it takes the channels as they were analysed
        sweeprig("simulate t.toml s.wav -o t.wav --overwrite")
        heard = np.std(soundfile.read("t.wav")[0], axis=0)
        assert heard[0] / heard[1] == pytest.approx(gains[0] / gains[1], rel=0.01)  # the alternative is 4 times off


def test_a_users_own_capture_never_becomes_part_of_the_result(sweeprig):
    shutil.copy("y.wav", "capture.wav")
    assert sweeprig("analyze capture.wav --stimulus s.wav --out . --overwrite").status == 0
    assert "capture.wav" not in json.loads(Path("result.json").read_text())["files"]
    assert sweeprig("room h.wav --out . --overwrite").status == 0
    assert Path("capture.wav").read_bytes() == Path("y.wav").read_bytes()


@pytest.mark.parametrize("words", ["room h.wav --out o.wav", "convert m -o o.wav"])
def test_a_second_command_is_refused_while_the_first_writes(sweeprig, words):
    with guarded():
        reserve(Path("o.wav"), is_folder="--out" in words)
        answer = Context().run(sweeprig, words, "--overwrite")
    assert (answer.status, "another command is writing there" in answer.err) == (2, True)
    assert sweeprig(words).status == 0


def test_a_killed_command_blocks_nothing(sweeprig):
    hold = "with guarded(): reserve(Path('o'), is_folder=True); os._exit(9)"
    imports = "import os; from pathlib import Path; from sweeprig.core.guard import guarded, reserve"
    assert subprocess.run([sys.executable, "-c", f"{imports}\n{hold}"]).returncode == 9
    assert Path("o/.sweeprig.lock").exists() or sys.platform == "win32"
    assert sweeprig("room h.wav --out o").status == 0
    assert not list(Path("o").glob(".*"))
