import pytest

from helpers import command_line


@pytest.fixture
def sweeprig(capsys, monkeypatch, tmp_path):
    """The command line, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return command_line(capsys)
