"""Other programs' files. REW's are from the project autosound-measurements; the WAV files mostly from SciPy's tests."""

import numpy as np
import pyfar
import pytest
import soundfile
from scipy.io import wavfile

from helpers import db
from sweeprig.core import InputError, Signal, read_audio, read_curve, read_response

REW = """* Impulse Response data saved by REW V5.31
* IR is normalised
0.25 // Peak value before normalisation
1 // Peak index
3 // Response length
2.0833333333333333E-5 // Sample interval (seconds)
-2.5E-5 // Start time (seconds)
* Data start
0.5
-1.0
1.5E-3
"""


@pytest.mark.parametrize("text", [REW, REW.replace(".", ",").replace("\n", ";\r\n"), f"A title\n\n{REW}\n\n"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_rews_impulse_export_keeps_its_level_and_fractional_start(tmp_path, text, encoding):
    (tmp_path / "ir.txt").write_bytes(text.encode(encoding))
    response = read_response(tmp_path / "ir.txt")
    assert (response.rate, response.start_s, response.samples.tolist()) == (48000, -2.5e-5, [[0.125, -0.25, 0.000375]])


@pytest.mark.parametrize(
    ("text", "message"),
    [(REW[:-8], "promises 3 samples"), (REW.replace("-1.0", "NaN"), "line 10"), ("20 1\n30 2", "as REW exports it")],
)
def test_a_damaged_export_is_refused(tmp_path, text, message):
    (tmp_path / "ir.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_response(tmp_path / "ir.txt")


def test_rews_two_exports_of_one_response_agree(data):
    text, audio = (read_response(data / "curves" / f"rew-impulse.{kind}") for kind in ("txt", "wav"))
    assert (text.rate, text.length) == (audio.rate, audio.length)
    assert db(np.linalg.norm(text.samples - audio.samples) / np.linalg.norm(text.samples)) < -120  # 32-bit floats


def test_rews_two_curves_differ_by_the_bell_filter(data):
    before, after = (read_curve(data / "curves" / f"rew-{name}-eq.txt") for name in ("before", "after"))
    change_db = after.levels_db - before.levels_db
    assert np.interp(399, before.frequencies_hz, change_db) == pytest.approx(-11.89, abs=0.02)  # between two rows


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_every_real_wav_file_reads_as_scipy_reads_it(data):
    paths = [path for path in (data / "audio-formats").iterdir() if path.suffix.lower() == ".wav"]
    assert len(paths) == 7
    for path in paths:
        rate, raw = wavfile.read(path)
        scale = 1 if raw.dtype.kind == "f" else 2 ** (8 * raw.itemsize - 1)
        signal = read_audio(path)
        assert signal.rate == rate
        assert np.array_equal(signal.samples, np.atleast_2d(raw.T) / scale - (raw.dtype.kind == "u")), path.name
    assert read_audio(data / "audio-formats" / "flac_3ch.flac").channels == 3


@pytest.mark.parametrize(
    ("kind", "depth"),
    [
        ("WAV", "PCM_U8"),
        ("WAV", "PCM_32"),
        ("WAVEX", "PCM_24"),
        ("RF64", "FLOAT"),
        ("FLAC", "PCM_24"),
        ("AIFF", "PCM_16"),
    ],
)
def test_every_container_keeps_its_channels_and_level(tmp_path, kind, depth):
    frames = np.random.default_rng(0).integers(-128, 128, (40000, 7)) / 128
    soundfile.write(tmp_path / "a", frames, 44100, depth, format=kind)
    assert np.array_equal(read_audio(tmp_path / "a").samples, frames.T)


def test_to_pyfar_and_back():
    theirs = pyfar.signals.impulse(64, delay=[[1, 2], [3, 4]], sampling_rate=96000)
    ours = Signal.from_pyfar(theirs, start_s=-1)
    assert (ours.rate, ours.start_s, ours.samples.argmax(axis=-1).tolist()) == (96000, -1, [1, 2, 3, 4])
    assert (ours.to_pyfar().sampling_rate, ours.to_pyfar().time.tolist()) == (96000, theirs.flatten().time.tolist())
