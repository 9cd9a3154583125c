import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from sweeprig.core import InputError
from sweeprig.core.files import write_text
from sweeprig.harness.results.atomic import replace_files, roll_back_interrupted, writing_together

OLD, NEW = ["a", "gone/1/b", "index"], ["a", "fresh/c", "index"]
EARLIER, LATER = (dict.fromkeys(names, text) | {"notes": "mine"} for names, text in ((OLD, "old"), (NEW, "new")))


def contents(folder):
    paths = (path for path in folder.rglob("*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path.read_text() for path in paths}
    return {name: text for name, text in found.items() if not name.startswith("unfinished-")}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("sweeprig.harness.results.atomic._STILL_S", 0)
    for name, text in (EARLIER | {f"unfinished-1/{name}": "new" for name in NEW}).items():
        (tmp_path / "o" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "o" / name).write_text(text)
    return tmp_path / "o"


def before_each_move(monkeypatch, action):
    real, moves = os.replace, []

    def replace(*paths):
        moves.append(paths)
        action(len(moves))
        real(*paths)

    monkeypatch.setattr(os, "replace", replace)


def test_a_kill_at_any_move_mixes_nothing_and_is_undone(folder, monkeypatch):
    left = []
    with monkeypatch.context() as patch:
        before_each_move(patch, lambda count: left.append(shutil.copytree(folder, folder.with_name(str(count)))))
        replace_files(folder / "unfinished-1", NEW, OLD)
    assert (contents(folder), len(left)) == (LATER, 8)
    assert {path.name for path in folder.iterdir()} == {"a", "fresh", "index", "notes"}
    for killed in left:
        found = contents(killed)
        assert not {"old", "new"} <= set(found.values())
        assert "index" not in found or found in (EARLIER, LATER)
        roll_back_interrupted(killed)
        assert contents(killed) == EARLIER
        assert [(killed / "unfinished-1" / name).read_text() for name in NEW] == ["new"] * 3


@pytest.mark.parametrize("failing", range(1, 9))
@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
def test_an_error_at_any_move_is_undone_at_once(folder, monkeypatch, failing, error):
    def fail(count):
        if count == failing:
            raise error

    before = set(folder.rglob("*"))
    before_each_move(monkeypatch, fail)
    with pytest.raises(InputError if isinstance(error, OSError) else KeyboardInterrupt):
        replace_files(folder / "unfinished-1", NEW, OLD)
    assert (contents(folder), set(folder.rglob("*"))) == (EARLIER, before)


def test_a_swap_that_is_still_at_work_is_left_alone(folder, monkeypatch):
    moves = folder / "unfinished-1" / "moves.json"
    moves.write_text(json.dumps({"old": [], "new": ["notes"]}))
    work = iter([lambda: os.utime(moves, (1, 1)), moves.unlink])
    monkeypatch.setattr("time.sleep", lambda _: next(work)())
    roll_back_interrupted(folder)
    assert contents(folder) == EARLIER


def test_nothing_outside_the_folder_is_moved(folder):
    folder.with_name("other").write_text("mine")
    (folder / "unfinished-1" / "moves.json").write_text(json.dumps({"old": [], "new": ["../other"]}))
    with pytest.raises(InputError, match="outside"):
        roll_back_interrupted(folder)
    assert folder.with_name("other").exists()


def test_files_that_belong_together_come_together_or_not_at_all(folder):
    def write(complete):
        with writing_together(folder / "index") as path:
            write_text(path, "new")
            if not complete:
                raise InputError(f"{path.with_name('a')}: full")
            path.with_name("a").write_text("new")

    with pytest.raises(InputError) as caught:
        write(complete=False)
    assert (str(caught.value), contents(folder)) == (f"{Path(folder, 'a')}: full", EARLIER)
    write(complete=True)
    assert contents(folder) == EARLIER | {"a": "new", "index": "new"}
