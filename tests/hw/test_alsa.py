"""Real PortAudio on ALSA, with a card of four fixed channels whose playback is also written to a file."""

import json
import subprocess
import sys

import numpy as np

from jack_rig import one_at_a_time

PORTS = "0 loop-wire:{0}_0 1 loop-wire:{0}_1 2 loop-wire:{0}_2 3 loop-wire:{0}_3"
ASOUNDRC = f"""
pcm.four {{ type jack playback_ports {{ {PORTS.format("in")} }} capture_ports {{ {PORTS.format("out")} }} }}
pcm.tapped {{ type asym playback.pcm {{ type file slave.pcm four file "tap.raw" format raw }} capture.pcm four }}
"""
# It plays on output 3: first with sounddevice alone, which shows the fault, and then through sweeprig.
PLAYER = """
import json
import numpy as np
from sweeprig import core, hw
from sweeprig.hw import portaudio

def peaks():
    return np.abs(np.fromfile("tap.raw", np.float32).reshape(-1, 4)).max(axis=0).tolist()

sd = portaudio.load()
sd.play(np.full((12000, 3), [0, 0, 0.125], np.float32), 48000, device="tapped", blocking=True)
plain = peaks()
card = hw.Soundcard("tapped", host_api="alsa", rate=48000, outputs=[3], inputs=[3, 4], tail_s=0, latency_s=0.2)
recording = card.play_record(core.Signal(np.full(24000, 0.25), 48000)).recording
print(json.dumps([plain, peaks(), np.abs(recording.samples).max(axis=1).tolist()]))
"""


def test_an_odd_output_is_not_copied_to_the_next(alsa_on_jack, tmp_path):
    (tmp_path / ".asoundrc").write_text(ASOUNDRC)
    environment = alsa_on_jack.environment | {"HOME": str(tmp_path)}
    with one_at_a_time():
        done = subprocess.run([sys.executable, "-c", PLAYER], env=environment, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    plain, played, recorded = json.loads(done.stdout)
    assert plain == [0, 0, 0.125, 0.125]  # PortAudio's own fault, without which this test would show nothing
    assert played == [0, 0, 0.25, 0]
    assert np.array_equal(recorded, [0.125, 0])  # the third wire halves its signal
