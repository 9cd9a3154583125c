"""Each limit in the manual's table, from the command line."""

import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile

from helpers import write_rig

SCENARIO = 'format = 1\nrate = 8000\nrigs = ["wire"]\nplots = 0\n{}\n[[method]]\nkind = "mls"\norder = 10\n'


@pytest.fixture(autouse=True)
def _files(sweeprig):
    size = 2 * (2**28 + 1)
    with Path("long.wav").open("wb") as file:  # the header alone
        file.write(struct.pack("<4sI8sIHH", b"RIFF", 36 + size, b"WAVEfmt ", 16, 1, 1))
        file.write(struct.pack("<IIHH4sI", 8000, 16000, 2, 16, b"data", size))
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 2570)
    soundfile.write("s.wav", noise, 8000)
    soundfile.write("slow.wav", noise, 10)
    soundfile.write("wide.wav", noise.reshape(-1, 257), 8000)
    write_rig("kernel.toml", 'kind = "volterra", rate = 8000, file = "kernel.npz"')
    write_rig("deep.toml", f'kind = "gain", {"a." * 40}a = 1')
    write_rig("deeper.toml", f'kind = "gain", {"a." * 5000}a = 1')
    Path("s.toml").write_text(SCENARIO.format(""))
    Path("self.toml").write_text('format = 1\ninclude = ["self.toml"]')
    evidence = f'[{{ label = "a", max = 1, value = "{"1+" * 1000}1" }}]'
    Path("wordy.toml").write_text(SCENARIO.format(f'claim = [{{ text = "a", evidence = {evidence} }}]'))


def refusal(sweeprig, words):
    """Return a refused command's one line of error, which must come before it has allocated 20 MB."""
    sweeprig("run s.toml --out imports --no-report")
    tracemalloc.start()
    try:
        answer = sweeprig(words)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (answer.status, len(answer.err.splitlines())) == (2, 1)
    assert peak < 20e6
    return answer.err


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        ("generate ess --rate 1536001 -o o.wav", "1536000"),
        ("analyze slow.wav --stimulus slow.wav --out o", "1000 to 1536000 Hz"),
        ("generate ess --rate 48000 --duration 5600 -o o.wav", "268,435,456"),
        ("generate ess --rate 48000 --duration 1000 --outputs 8 -o o.wav", "268,435,456"),
        ("measure ess --rate 48000 --duration 1000 --positions 8 --device sim:wire --out o", "268,435,456"),
        ("measure ess --rate 8000 --positions 200 --outputs 1,2 --device sim:wire --out o", "255 responses"),
        ("room wide.wav --out o", "limit is 256"),
        ("simulate deep.toml s.wav -o o.wav", "limit is 32"),
        ("simulate deeper.toml s.wav -o o.wav", "limit is 32"),
        ("run s.toml --seeds 1000001 --out o", "limit is 1000000"),
        ("run self.toml --out o", "8 deep"),
        ("run wordy.toml --out o", "2000 characters"),
    ],
)
def test_past_a_limit_nothing_is_allocated(sweeprig, words, limit):
    assert limit in refusal(sweeprig, words)


@pytest.mark.parametrize(
    ("name", "size", "limit"), [("long.wav", 46 + 2**29, "268,435,456"), ("long.txt", 2**26 + 1, "64 MiB")]
)
def test_a_file_that_is_too_large_is_not_read(sweeprig, name, size, limit):
    with Path(name).open("ab") as file:
        file.truncate(size)
    assert limit in refusal(sweeprig, f"room {name} --out o")
    Path(name).unlink()


def test_a_kernel_that_is_too_large_is_not_unpacked(sweeprig):
    np.savez_compressed("kernel.npz", h2=np.zeros((2000, 2000)))
    assert "limit is 512" in refusal(sweeprig, "simulate kernel.toml s.wav -o o.wav")


def test_groups_that_share_groups_do_not_multiply(sweeprig):
    for depth in range(8):
        Path(f"{depth}.toml").write_text(f"format = 1\ninclude = {[f'{depth + 1}.toml'] * 20}")
    Path("s.toml").rename("8.toml")
    assert len(sweeprig("run 0.toml --out o --no-report --json").json["cases"]) == 1


def test_a_runs_result_opens_however_many_trials_it_holds(sweeprig, monkeypatch):
    sweeprig("run s.toml --seeds 3 --out o --no-report")
    monkeypatch.setattr("sweeprig.core.files.MAX_TEXT_BYTES", Path("o/result.json").stat().st_size - 1)
    assert sweeprig("report o").status == 0
