"""Lossy files, WAV files with wrong sizes, and SOFA files. av, SciPy and sofar write them."""

import json
import struct
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import sofar
import soundfile
from scipy.io import wavfile

from sweeprig import sim
from sweeprig.core import InputError, Signal, read_audio, read_response
from sweeprig.core.audio import read_stored_audio
from sweeprig.core.audio_source import open_audio
from sweeprig.core.fourier import frequency_response
from sweeprig.harness import main
from sweeprig.harness.results.sofa import write_sofa

RATE = 48000
TONES = np.rint(8000 * np.sin(2 * np.pi * np.outer([440, 1000], np.arange(RATE // 2)) / RATE)).astype(np.int16)
LIST_CHUNK = b"LIST" + struct.pack("<I", 14) + b"INFOISFT\x02\0\0\0x\0"


def encode(path, codec, container=None):
    with av.open(str(path), "w", format=container) as file:
        track = file.add_stream(codec, rate=RATE, layout="stereo")
        frame = av.AudioFrame.from_ndarray(TONES, format="s16p", layout="stereo")
        frame.sample_rate = RATE
        frame.pts = 0
        file.mux([*track.encode(frame), *track.encode(None)])
    return path


@pytest.mark.parametrize(
    ("name", "codec", "container"),
    [("a.m4a", "aac", None), ("a.webm", "libopus", None), ("misnamed.wav", "aac", "mp4"), ("a.mp3", "mp3", None)],
)
def test_a_lossy_file_keeps_its_level_time_and_channels_and_gets_a_note(tmp_path, name, codec, container):
    path = encode(tmp_path / name, codec, container)
    with pytest.warns(UserWarning, match="is lossy"):
        signal = read_audio(path)
    error = signal.samples[:, : RATE // 2] * 2**15 - TONES
    assert signal.rate == RATE
    assert error.std() < 0.1 * TONES.std()  # a shift of one sample, or 1 dB of gain, would exceed that
    with pytest.warns(UserWarning, match="is lossy"), open_audio(path) as file:
        twice = [np.hstack(list(file.blocks(5000))) for _ in range(2)]
    assert np.array_equal(twice, [signal.samples[:, 5000:]] * 2)


@pytest.mark.filterwarnings("error")
def test_a_lossless_m4a_file_is_exact_and_gets_no_note(tmp_path):
    assert np.array_equal(read_audio(encode(tmp_path / "a.m4a", "alac")).samples * 2**15, TONES)


def test_an_mp3_file_that_states_no_length_is_read_to_its_end(tmp_path):
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, RATE)
    parts = []
    for level in (0.0, 0.9):  # a high bit rate and then a low one, so that the first frame misleads
        soundfile.write(tmp_path / "a.mp3", noise, RATE, bitrate_mode="CONSTANT", compression_level=level)
        parts.append((tmp_path / "a.mp3").read_bytes().replace(b"Info", b"\0\0\0\0", 1))
    (tmp_path / "a.mp3").write_bytes(parts[0] + 3 * parts[1])
    with pytest.warns(UserWarning, match="is lossy"):
        assert read_audio(tmp_path / "a.mp3").duration_s >= 4


def test_an_mp3_file_reads_as_it_does_in_one_piece(tmp_path):
    soundfile.write(tmp_path / "a.mp3", np.random.default_rng(0).uniform(-0.3, 0.3, 70000), 16000)
    with pytest.warns(UserWarning, match="is lossy"):
        in_blocks = read_audio(tmp_path / "a.mp3").samples[0]
    assert in_blocks == pytest.approx(soundfile.read(tmp_path / "a.mp3")[0], abs=1e-6)  # the decoder works in float32


def test_without_av_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    path = encode(tmp_path / "a.m4a", "aac")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r"pip install 'sweeprig\[media\]'"):
        read_audio(path)


def test_a_cut_off_or_false_m4a_file_is_refused(tmp_path):
    whole = encode(tmp_path / "a.m4a", "aac").read_bytes()
    for content in (whole[: len(whole) // 2], b"ffconcat version 1.0\nfile a.m4a\n", b""):
        (tmp_path / "b.m4a").write_bytes(content)
        with pytest.raises(InputError, match=r"b\.m4a: not an audio file"):
            read_audio(tmp_path / "b.m4a")


def wav_bytes(path, riff_size=None, data_size=None, after=b""):
    wavfile.write(path, RATE, TONES.T)
    content = bytearray(path.read_bytes() + after)
    struct.pack_into("<I", content, 4, len(content) - 8 if riff_size is None else riff_size)
    struct.pack_into("<I", content, 40, TONES.nbytes if data_size is None else data_size)
    return bytes(content)


@pytest.mark.parametrize("after", [b"", LIST_CHUNK])
@pytest.mark.parametrize(
    "sizes", [(0, 0), (36, 0), (2**32 - 1, 2**32 - 1), (0x7FFFF024, 0x7FFFF000), (4132, 4096), (0, None), (None, 0)]
)
def test_wrong_sizes_lose_no_sample_and_add_none(tmp_path, sizes, after):
    path = tmp_path / "a.wav"
    path.write_bytes(wav_bytes(path, *sizes, after))
    with pytest.warns(UserWarning, match="wrong size"):
        assert np.array_equal(read_audio(path).samples * 2**15, TONES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("after", [LIST_CHUNK, b"JUNK\0\x10\0\0" + bytes(4096), b"ID3\x03" + bytes(2000), b"\0\0"])
def test_what_follows_the_audio_of_a_sound_file_is_no_audio(tmp_path, after):
    path = tmp_path / "a.wav"
    path.write_bytes(wav_bytes(path, after=after))
    assert np.array_equal(read_audio(path).samples * 2**15, TONES)


def test_a_cut_off_file_is_read_with_a_note_unless_it_is_part_of_a_result(tmp_path):
    path = tmp_path / "a.wav"
    path.write_bytes(wav_bytes(path)[:-401])
    with pytest.warns(UserWarning, match="promises 96000 bytes of audio and it holds 95599"):
        assert np.array_equal(read_audio(path).samples * 2**15, TONES[:, :-101])
    with pytest.raises(InputError, match="corrupt"):
        read_stored_audio(path)


def test_every_command_passes_the_note_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    decay = np.random.default_rng(0).normal(size=4000) * 0.2 * np.exp(-np.arange(4000) / 300)
    soundfile.write("ir.ogg", decay, 8000)
    Path("rig.toml").write_text('format = 1\n[[stage]]\nkind = "impulse_response"\nfile = "ir.ogg"')
    measure = ["measure", "ess", "--device", "sim:rig.toml", "--rate", "8000", "--duration", "0.3", "--gap", "0.5"]
    Path("s.toml").write_text(
        'format = 1\nrate = 8000\nband_hz = [200, 3000]\nplots = 0\nmetrics = ["tail_rms_db"]\n'
        'rig = [{ name = "a", like = "rig.toml" }]\nmethod = [{ kind = "mls", order = 13 }]'
    )
    for number, words in enumerate([["room", "ir.ogg"], ["compare", "ir.ogg", "ir.ogg"], measure, ["run", "s.toml"]]):
        assert main([*words, "--no-report", "--out", str(number)]) == 0
        notes = json.loads(Path(f"{number}/result.json").read_text())["notes"]
        assert sum("ir.ogg is lossy" in note for note in notes) == 1
        assert "".join(capsys.readouterr()).count("is lossy") == 1
    assert main(["convert", "ir.ogg", "-o", "ir.wav"]) == 0
    assert "Note: ir.ogg is lossy" in capsys.readouterr().err


def sofa_file(path, responses, delays):
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = responses
    sofa.Data_SamplingRate = 8000
    sofa.Data_Delay = delays
    sofa.ReceiverPosition = np.zeros((responses.shape[1], 3))
    sofar.write_sofa(str(path), sofa)
    return path


@pytest.mark.filterwarnings("ignore:.*2 measurements")
@pytest.mark.parametrize("delays", [[[0, 0]], [[7, 19]], [[-2.25, 3.5]], [[1, 2], [30, 4.75]]])
def test_each_response_of_a_sofa_file_gets_its_own_delay(tmp_path, delays):
    pulses = np.arange(1, 5).reshape(2, 2, 1) * np.hanning(9)
    response = read_response(sofa_file(tmp_path / "a.sofa", pulses, np.array(delays)))
    hz = np.array([100.0, 700.0])
    times_s = (np.broadcast_to(delays, (2, 2)).reshape(4, 1, 1) + np.arange(9)) / 8000
    wanted = np.sum(pulses.reshape(4, 1, 9) * np.exp(-2j * np.pi * hz[:, None] * times_s), axis=-1)
    assert frequency_response(response, hz) == pytest.approx(wanted, rel=1e-4)  # a fractional delay's ringing is cut


def test_a_rig_and_score_mind_a_sofa_files_delay(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = sofa_file(Path("a.sofa"), np.eye(1, 64)[None] / 2, np.array([[40]]))
    device = sim.VirtualDevice(sim.Rig(stages=[sim.ImpulseResponse(file=path)]), rate=8000)
    assert device.play_record(Signal(np.eye(1, 100), 8000)).recording.samples[0, 40] == pytest.approx(0.5)
    stages = '[[stage]]\nkind = "gain"\ngain_db = -6.0206\n[[stage]]\nkind = "delay"\ndelay_s = 0.005'
    Path("rig.toml").write_text(f"format = 1\n{stages}")
    assert main(["score", "a.sofa", "--rig", "rig.toml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["values"]["complex_error_db"] < -100  # the gain has five digits


def test_sofa_needs_no_path_that_netcdf_cannot_open_on_windows(tmp_path, monkeypatch):
    import netCDF4

    def as_on_windows(name, *arguments, opener=netCDF4.Dataset, **options):
        if not str(name).isascii():
            raise PermissionError(13, "Permission denied")
        return opener(name, *arguments, **options)

    monkeypatch.setattr(netCDF4, "Dataset", as_on_windows)
    monkeypatch.setattr(sofar.io, "Dataset", as_on_windows)
    path = tmp_path / "Hörsaal 測定" / "Süd.sofa"
    write_sofa(path, Signal([[1, 2, 3], [4, 5, 6]], 8000, -0.0101), 2, "Süd")
    response = read_response(path)
    assert (response.samples.tolist(), response.start_s) == ([[1, 2, 3], [4, 5, 6]], pytest.approx(-0.0101))
    assert list(path.parent.iterdir()) == [path]


def test_one_measurement_can_be_taken_out_of_a_large_set(tmp_path):
    numbers = np.arange(300.0).reshape(150, 2)
    path = sofa_file(tmp_path / "set.sofa", numbers[..., None] * np.eye(1, 16)[0], numbers)
    assert main(["convert", str(path), "--measurement", "101", "-o", str(tmp_path / "one.sofa")]) == 0
    one = read_response(tmp_path / "one.sofa")
    assert (one.samples[:, :2].tolist(), one.start_s) == ([[200, 0], [0, 201]], pytest.approx(200 / 8000))
    with pytest.raises(InputError, match="from 1 to 150"):
        read_response(path, measurement=151)


def test_a_sofa_file_that_cannot_be_a_signal_is_refused(tmp_path):
    with pytest.raises(InputError, match="300 responses in 150 measurement"):
        read_response(sofa_file(tmp_path / "a.sofa", np.ones((150, 2, 4)), np.zeros((1, 2))))
    sofar.write_sofa(str(tmp_path / "tf.sofa"), sofar.Sofa("GeneralTF"))
    with pytest.raises(InputError, match="DataType is TF"):
        read_response(tmp_path / "tf.sofa")
    (tmp_path / "cut.sofa").write_bytes((tmp_path / "a.sofa").read_bytes()[:3000])
    with pytest.raises(InputError, match="corrupt"):
        read_response(tmp_path / "cut.sofa")
