"""Properties of the readers that we wrote: what was saved comes back, and damage never crashes them."""

import json
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sweeprig.core import InputError, read_curve, read_response
from sweeprig.core.files import read_table

ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
SAVED = st.tuples(ENCODINGS | st.just("cp1252"), st.sampled_from(["\n", "\r\n", "\r"]))
REW = "* Impulse Response\n{} // Response length\n{!r} // Sample interval (seconds)\n{!r} // Start time\n* Data start\n"
SAMPLES = {
    "curve": (read_curve, "*1000Hz\t-41.1\nHz\tdB\tdeg\n20.5\t-1.25\t10\n1000\t0\t-.5\n12500.25\t3.5\t-170\n"),
    "response": (read_response, REW.format(3, 1 / 48000, -0.5) + "0.5\n-1.0\n1.5E-3\n"),
    "toml": (partial(read_table, syntax="TOML"), 'format = 1\n[[stage]]\nkind = "gain"  # x\nlist = [1, 2.5]\n'),
    "json": (partial(read_table, syntax="JSON"), '{\n"format": 1,\n"method": {"kind": "ess", "f1_hz": 2e1}\n}'),
}
JUNK = st.binary(max_size=3) | st.text("0123456789eE-+.,;'\" \t\n\\[{#\u00a0\u2212\u0663", max_size=4).map(str.encode)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "file.txt"


def save(path, lines, how):
    path.write_bytes(how[1].join(lines).encode(how[0]))


@settings(max_examples=150)
@given(
    rows=st.dictionaries(st.integers(1, 5_000_000), st.tuples(*[st.integers(-18000, 18000)] * 2), min_size=2),
    spelling=st.sampled_from(["\t.", " .", ",.", ";.", ";,", "\t,", " ,"]),
    form=st.sampled_from([".2f", "+.2f", ".7E"]),
    title=st.sampled_from(["", "Mikrofon für 90°, Nr. 7", "* 1/3 octave", '"Sens Factor =-.86dB, SERNO: 1"']),
    empty_cells=st.integers(0, 2),
    empty_row=st.integers(0, 5),
    how=SAVED,
)
def test_a_curve_comes_back_however_it_was_saved(path, rows, spelling, form, title, empty_cells, empty_row, how):
    table, (between, mark) = np.array([(hz, *rows[hz]) for hz in sorted(rows)]) / 100, spelling
    lines = [between.join([format(v, form).replace(".", mark) for v in row] + [""] * empty_cells) for row in table]
    lines.insert(empty_row, between * 2)
    save(path, [title, *lines], how)
    curve = read_curve(path)
    assert np.array_equal(np.transpose([curve.frequencies_hz, curve.levels_db, curve.phases_deg]), table)


@given(
    samples=st.lists(st.floats(-10, 10), min_size=1),
    rate=st.integers(1000, 1_536_000),
    start_s=st.floats(-10, 10),
    spelling=st.sampled_from([(".", ""), (",", ""), (",", ";;"), (".", ",,"), (".", "\t")]),
    how=SAVED,
)
def test_rews_impulse_export_comes_back_however_it_was_saved(path, samples, rate, start_s, spelling, how):
    lines = [*REW.format(len(samples), 1 / rate, start_s).split("\n"), *map(repr, samples), ""]
    save(path, [line.replace(".", spelling[0]) + spelling[1] for line in lines], how)
    response = read_response(path)
    assert (response.rate, response.start_s, response.samples.tolist()) == (rate, start_s, [samples])


@given(name=st.text(st.characters(categories="LNPSZ")), encoding=ENCODINGS)
def test_any_name_comes_back_from_any_unicode_encoding(path, name, encoding):
    save(path, ["format = 1", f"name = {json.dumps(name, ensure_ascii=False)}"], (encoding, "\r\n"))
    assert read_table(path, syntax="TOML") == {"name": name}


@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=150)
@given(edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 6), JUNK), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(path, kind, edits):
    read, content = SAMPLES[kind][0], bytearray(SAMPLES[kind][1].encode())
    for share, length, junk in edits:
        content[int(share * len(content)) : int(share * len(content)) + length] = junk
    path.write_bytes(content)
    with suppress(InputError):
        read(path)
