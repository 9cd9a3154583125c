"""Real PortAudio when things go wrong."""

import json
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from jack_rig import PERIOD, RATE, one_at_a_time
from sweeprig import hw
from sweeprig.core import InputError, Signal

# It plays a constant for a minute, and says "go" once half a second of that has been recorded.
PLAYER = """
import json, signal, sys, threading, time
import numpy as np
from sweeprig import core, hw
from sweeprig.hw.stream import DuplexStream

def announce(buffers):
    while buffers.position < 24000:
        time.sleep(0.01)
    print("go", flush=True)

def run_and_announce(self, buffers):
    threading.Thread(target=announce, args=[buffers], daemon=True).start()
    run(self, buffers)

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it as ignored
run = DuplexStream.run
DuplexStream.run = run_and_announce
card = hw.Soundcard("loop-wire", rate=48000)
if "idle" in sys.argv:
    print("go", flush=True)
    sys.exit(sys.stdin.read() or 0)
try:
    card.play_record(core.Signal(np.full(60 * 48000, 0.125), 48000))
except (core.DeviceError, KeyboardInterrupt) as error:
    np.save("kept.npy", error.capture.recording.samples[0])
    print(json.dumps([type(error).__name__, str(error), error.capture.findings[-1].code]))
    sys.exit(3)
"""
LIMIT_S = 10  # the requirement


@contextmanager
def playing(rig, folder, *words):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", PLAYER, *words], env=rig.environment, cwd=folder, **pipes) as process:
        try:
            with one_at_a_time():
                assert process.stdout.readline() == b"go\n", process.stderr.read()
            yield process
        finally:
            process.kill()


def test_a_killed_server_ends_the_process_and_the_recording_is_kept(own_jack, tmp_path):
    with playing(own_jack, tmp_path) as process:
        own_jack.kill()
        out, err = process.communicate(timeout=LIMIT_S)
    kind, message, code = json.loads(out)
    assert (process.returncode, kind, code, err) == (3, "StreamError", "truncated", b"")
    assert "Check that it is connected" in message
    kept = np.load(tmp_path / "kept.npy")
    assert len(kept) >= RATE / 2
    assert (kept[PERIOD : RATE // 2] == 0.125).all()


def test_a_server_that_dies_after_the_last_capture_does_not_spoil_the_exit(own_jack, tmp_path):
    with playing(own_jack, tmp_path, "idle") as process:
        own_jack.kill()
        time.sleep(0.2)
        assert process.communicate(timeout=LIMIT_S) == (b"", b"")
    assert process.returncode == 0


def test_ctrl_c_fades_out_and_the_recording_is_kept(own_jack, tmp_path):
    with playing(own_jack, tmp_path) as process:
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=LIMIT_S)
    assert (json.loads(out), err) == (["Interrupted", "", "truncated"], b"")
    kept = np.load(tmp_path / "kept.npy")[PERIOD:]
    assert (kept[0], kept[-1]) == (0.125, 0)
    steepest = 0.125 * np.pi / 2 / (0.05 * RATE)  # of a raised cosine of 50 ms
    assert np.abs(np.diff(kept)).max() == pytest.approx(steepest, rel=0.01)


def test_the_cards_are_listed(jack):
    card = next(card for card in hw.soundcards() if card.name == "loop-wire")
    assert (card.inputs, card.outputs, card.default_rate, card.rates) == (4, 4, RATE, (RATE,))
    assert hw.Soundcard(card.index, rate=RATE, host_api="jack").output_card.name == "loop-wire"


def test_another_card_can_record(jack):
    device = hw.Soundcard("loop-wire", input_name="loop-filter", rate=RATE, tail_s=0)
    assert not device.play_record(Signal(np.full(100, 0.1), RATE)).recording.samples.any()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("scarlett", {}, "unknown soundcard 'scarlett'.*'loop-wire'"),
        ("LOOP-", {}, "ambiguous.*'loop-wire'.*'loop-filter'"),
        ("wire", {"outputs": [5]}, "output channel 5 .* has 4"),
        ("wire", {"rate": 44100}, "not run at 44100 Hz. Use 48000 Hz"),
        ("wire", {"host_api": "asio"}, "unknown host API 'asio'.*JACK"),
    ],
)
def test_bad_settings(jack, capfd, monkeypatch, name, options, message):
    monkeypatch.setenv("SD_ENABLE_ASIO", "1")  # so that it is restored
    with pytest.raises(InputError, match=message):
        hw.Soundcard(name, **{"rate": RATE, **options})
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere sounddevice brings its own PortAudio")
def test_without_portaudio():
    program = """
import ctypes.util, sys
find = ctypes.util.find_library
ctypes.util.find_library = lambda name: None if "portaudio" in name else find(name)
from sweeprig import analysis, core, harness, hw, sim
assert "sounddevice" not in sys.modules
try:
    hw.soundcards()
except core.DeviceError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "apt install libportaudio2" in done.stdout
