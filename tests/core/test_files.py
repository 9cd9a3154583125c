from typing import Literal

import numpy as np
import pytest

from sweeprig.core import InputError
from sweeprig.core.builtin import locate
from sweeprig.core.curves import write_frd
from sweeprig.core.files import read_table, writing
from sweeprig.core.model import Model, Positive


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_is_read_as_editors_save_it(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(f'format = 1{newline}name = "Große Aula"{newline}'.encode(encoding))
    assert read_table(tmp_path / "a", syntax="TOML") == {"name": "Große Aula"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "'format' is missing"),
        (b"format = 2", "Upgrade"),
        (b"format = '1'", "no quotes"),
        (b"format = 1\nname =", "not valid TOML"),
        ("format =\u00a01".encode(), "line 1.*no-break space"),
        ("format = 1\nname = \u201cx\u201d".encode(), "line 2.*left double quotation mark"),
        (b"format = 1\nlevel_db = -6,5", "'level_db = -6,5'.*decimal point"),
        (b'format = 1\nfile = "C:\\Users\\a.wav"', "line 2.*path with /"),
        (b'format = 1\nfile = "rooms\\hall.wav"', "line 2.*path with /"),
        pytest.param(b"a = " + b"[" * 5000, "nested too deeply", id="nested"),
        (b"format = 1\nname = '\xdf'", "line 2 is not UTF-8"),
    ],
)
def test_a_bad_table_names_its_file_and_cause(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        read_table(tmp_path / "bad.toml", syntax="TOML")


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    def fill_the_disk():
        with writing(tmp_path / "a") as partial:
            partial.write_text("half")
            raise OSError("full")

    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="cannot be written: full"):
        fill_the_disk()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_curve_is_comments_and_then_hz_db_and_degrees(tmp_path):
    write_frd(tmp_path / "a.frd", np.array([100.0, 200.0]), np.array([10j, -0.1]), ["two\nlines"])
    assert (tmp_path / "a.frd").read_text().startswith("* two lines\n")
    assert np.loadtxt(tmp_path / "a.frd", comments="*", delimiter="\t").tolist() == [[100, 20, 90], [200, -20, 180]]


def test_a_bare_word_is_a_built_in_and_anything_else_a_path(tmp_path):
    assert locate("rig", "Wire", folder=tmp_path).parent.name == "rigs"
    assert locate("rig", "wire.toml", folder=tmp_path) == tmp_path / "wire.toml"


class Example(Model):
    delay_s: Positive
    spectrum: Literal["pink", "white"] = "pink"


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "delay_s is missing"),
        ({"delay": 1}, "Did you mean 'delay_s'"),
        ({"delay_s": -1}, "delay_s is -1, but it should be greater than 0"),
        ({"delay_s": np.nan}, "delay_s is nan"),
        ({"delay_s": True}, "not a switch"),
        ({"delay_s": 1, "spectrum": "red"}, "'pink' or 'white'"),
    ],
)
def test_a_model_says_what_it_got_and_what_is_allowed(values, message):
    with pytest.raises(InputError, match=message):
        Example(**values)


def test_a_code_page_is_taken_where_only_comments_need_it(tmp_path):
    (tmp_path / "a.toml").write_bytes("# Mikrofon für 90°\nformat = 1\nname = 'x'".encode("cp1252"))
    assert read_table(tmp_path / "a.toml", syntax="TOML") == {"name": "x"}
