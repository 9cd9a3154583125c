"""A result folder overwrites nothing unasked, and loses nothing when it does."""

import errno
import os
from pathlib import Path

import pytest

MLS = "mls --rate 8000 --order 10"
SCENARIO = 'format = 1\nrate = 8000\nrigs = ["wire"]\nmethod = [{ kind = "mls", order = 10 }]'


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _inputs(sweeprig):
    sweeprig(f"generate {MLS} -o s.wav")
    Path("s.toml").write_text(SCENARIO)


@pytest.mark.parametrize(
    "words",
    [
        f"generate {MLS} -o o.wav",
        "simulate wire s.wav -o o.wav",
        f"measure {MLS} --device sim:wire --out o --no-report",
        "analyze s.wav --stimulus s.wav --out o --no-report",
        "run s.toml --out o --no-report",
    ],
)
def test_nothing_is_overwritten_unasked(sweeprig, words):
    inputs = contents()
    assert sweeprig(words).status == 0
    outputs = contents().keys() - inputs.keys()
    for path in outputs:
        path.write_bytes(b"earlier")
    before, answer = contents(), sweeprig(words)
    assert (answer.status, "--overwrite" in answer.err) == (2, True)
    assert contents() == before
    assert sweeprig(words, "--overwrite").status == 0
    assert contents().keys() == before.keys()
    assert b"earlier" not in contents().values()


def test_runs_with_no_folder_named_each_get_their_own(sweeprig):
    assert [sweeprig("run s.toml --no-report").status for _ in range(2)] == [0, 0]
    assert len(list(Path("sweeprig-results").glob("*/result.json"))) == 2


def test_overwriting_removes_the_earlier_result_and_nothing_else(sweeprig):
    sweeprig(f"measure {MLS} --device sim:wire --out o --no-report")
    for name in ("notes.txt", "report.html"):
        Path("o", name).write_text("earlier")
    assert sweeprig("run s.toml --out o --no-report --overwrite").status == 0
    assert {path.name for path in Path("o").iterdir()} == {
        "notes.txt",
        "cases",
        "cases.csv",
        "trials.csv",
        "result.json",
    }


def test_a_failure_while_overwriting_keeps_the_earlier_result(sweeprig):
    sweeprig("analyze s.wav --stimulus s.wav --out o --no-report")
    before = contents()
    assert sweeprig("analyze s.wav --method mls --order 16 --out o --overwrite").status == 2
    assert contents() == before


def test_a_full_disk_within_a_trial_keeps_the_finished_ones(sweeprig, monkeypatch):
    def full(_, target):
        if Path(target).name == "ir.wav" and Path("o/unfinished-run/cases/1/result.json").exists():
            raise OSError(errno.ENOSPC, "No space left")
        real(_, target)

    real = os.replace
    Path("s.toml").write_text(f"{SCENARIO}\nlevel_db = [-12, -6]")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert sweeprig("run s.toml --out o --no-report").status == 2
    assert "which has 1 trial" in sweeprig("run s.toml --out o --no-report").err
