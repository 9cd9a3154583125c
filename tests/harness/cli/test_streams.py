"""What reaches the terminal: no control character of a user's, on any code page, and to a reader that may leave."""

import io
import os
import re
import sys
from pathlib import Path

import pytest

from sweeprig.core.builtin import built_in
from sweeprig.harness import main

CONTROLS = r"a\u001b[2J\u001b]0;b\u0007\u009b\r\b"  # as TOML spells them
SCENARIO = """format = 1
title = "{0}"
rate = 8000
plots = 0
rig = [{{ name = "{0}", stage = [] }}]
method = [{{ kind = "mls", order = 9, name = "{0}" }}]
check = [{{ metric = "complex_error_db", max = {1} }}]
"""
RUN = ["run", "s.toml", "--out", "o", "--no-report", "--markdown", "s.md"]


@pytest.mark.parametrize("colours", ["", "1"])
def test_control_characters_are_shown_as_escapes(sweeprig, monkeypatch, colours):
    monkeypatch.delenv("NO_COLOR", raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", colours)
    monkeypatch.setattr("rich.live.Live.start", lambda *_, **__: None)  # the progress bar moves the cursor itself
    Path("s.toml").write_text(SCENARIO.format(CONTROLS, -400))
    Path(f"loud{colours}.py").write_text("print('\\x1b[2J')\nraise ValueError('\\x1b[2J')")
    answers = [
        sweeprig("", *RUN),
        sweeprig("room", "\x1b[2J.wav", "--out", "p"),
        sweeprig("run", "--\x1b[2J"),
        sweeprig(f"generate loud{colours}:Method -o s.wav"),
    ]
    assert ("\x1b[1m" in answers[0].out) == bool(colours)
    for text in (*(answer.out + answer.err for answer in answers), Path("s.md").read_text(encoding="utf-8")):
        assert "x1b" in text
        assert re.sub(r"\x1b\[[\d;]*m|\n", "", text).isprintable()


def printed(monkeypatch, encoding, words):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    status = main(words)
    return status, stream.buffer.getvalue()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.usefixtures("sweeprig")
def test_a_narrow_code_page_changes_no_listed_file_and_stops_nothing(monkeypatch, encoding):
    files = [path for path in built_in("scenario").values() if not path.read_bytes().isascii()]
    assert files
    for path in files:
        assert printed(monkeypatch, encoding, ["list", path.name]) == (0, path.read_text("utf-8").encode())
    Path("s.toml").write_text(SCENARIO.format("\u97f3", 0), encoding="utf-8")
    for words, status in ((RUN, 0), (["run", "\u97f3"], 2), (["twin", "--help"], 0)):
        assert printed(monkeypatch, encoding, words)[0] == status


@pytest.mark.parametrize(("limit_db", "more", "status"), [(0, [], 0), (0, ["--json"], 0), (-400, [], 1), ("x", [], 2)])
@pytest.mark.usefixtures("sweeprig")
def test_a_closed_pipe_changes_neither_the_result_nor_the_status(monkeypatch, limit_db, more, status):
    Path("s.toml").write_text(SCENARIO.format("name", limit_db))
    reader, writer = os.pipe()
    os.close(reader)
    with (
        os.fdopen(writer, "w", buffering=1) as stream,
        monkeypatch.context() as patch,
    ):  # closing it flushes
        patch.setattr(sys, "stdout", stream)
        patch.setattr(sys, "stderr", stream)
        assert main(RUN + more) == status
    assert Path("o/result.json").exists() == Path("s.md").exists() == (status != 2)
