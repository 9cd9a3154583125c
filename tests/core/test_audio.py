import numpy as np
import pytest
from scipy.io import wavfile

from sweeprig.core import InputError, Signal, read_audio, write_audio


def test_the_default_encoding_keeps_loud_and_tiny_samples(tmp_path):
    samples = np.array([[1.5, 1e-6, 0], [-2, 0, 0.25]], dtype=np.float32)
    write_audio(tmp_path / "a.wav", Signal(samples, 44100))
    with pytest.warns(wavfile.WavFileWarning):  # it does not know the PEAK chunk
        rate, frames = wavfile.read(tmp_path / "a.wav")
    assert rate == 44100
    assert np.array_equal(frames.T, samples)


@pytest.mark.parametrize(("encoding", "bits", "shift"), [("pcm16", 16, 0), ("pcm24", 24, 8)])
def test_pcm_rounds_to_the_nearest_step(tmp_path, encoding, bits, shift):
    steps = 2 ** (bits - 1)
    write_audio(tmp_path / "a.wav", Signal([-1, 1, 0.6 / steps, -0.4 / steps], 8000), encoding=encoding)
    assert (wavfile.read(tmp_path / "a.wav")[1] >> shift).tolist() == [-steps, steps - 1, 1, 0]


def test_pcm_refuses_to_clip(tmp_path):
    with pytest.raises(InputError, match="would clip"):
        write_audio(tmp_path / "a.wav", Signal([1.01], 8000), encoding="pcm16")
    assert not list(tmp_path.iterdir())


def test_integers_are_read_with_full_scale_at_one(tmp_path):
    wavfile.write(tmp_path / "a.wav", 8000, np.array([[-32768, 16384], [0, 1]], dtype=np.int16))
    assert read_audio(tmp_path / "a.wav").samples.tolist() == [[-1, 0], [0.5, 2**-15]]


@pytest.mark.filterwarnings("ignore::scipy.io.wavfile.WavFileWarning")
def test_other_programs_files_read_as_scipy_reads_them(data):
    paths = sorted((data / "audio-formats").glob("scipy_*"))
    assert paths
    for path in paths:
        rate, frames = wavfile.read(path)
        offset, scale = {"u": (128, 128), "i": (0, 2**31), "f": (0, 1)}[frames.dtype.kind]
        signal = read_audio(path)
        assert signal.rate == rate
        assert np.array_equal(signal.samples, np.atleast_2d((frames.astype(float).T - offset) / scale)), path.name
