"""What a long recording costs beside a short one, and how near the estimates of memory come. For Linux and macOS.

    python benchmarks/memory.py [long] [estimates]

Each command runs in a process of its own, whose peak of resident memory and whose CPU time are read when it ends.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from sweeprig.analysis.methods.memory import analysis_bytes
from sweeprig.harness.results.stimulus_file import read_stimulus

RATE = 48000
SECOND_S = 45  # how long after the first a second pass comes
ANALYZE = "analyze y.wav --stimulus x.wav --out result --overwrite --no-report"
METHODS = (
    "ess --duration 40",
    "ess --duration 2 --gap 38",
    "ess --duration 2 --repeats 12",
    "linear --duration 40",
    "mls --order 16 --repeats 30",
    "rpms --duration 2 --repeats 20",
    "noise --duration 40",
    "stepped",
)
# A process starts with its parent's peak, so a small one starts the command and reports on it.
LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), usage.ru_utime + usage.ru_stime)
sys.exit(bool(status))
"""


def cost(words: str) -> tuple[float, float]:
    """Run sweeprig, and return its peak memory in bytes and its CPU time in seconds."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "sweeprig.harness", *words.split()]
    peak, seconds = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    return float(peak), float(seconds)


def write_recording(sound: np.ndarray, times_s: list[int], duration_s: int, *, steady: bool = True) -> None:
    """Write y.wav: hiss at -70 dB, or up to 30 dB louder from second to second, with a sound at some times."""
    generator = np.random.default_rng(0)
    with soundfile.SoundFile("y.wav", "w", RATE, 1, "PCM_24") as file:
        for second in range(duration_s):
            level_db = -70 if steady or 0 <= second - times_s[0] + 5 < 15 else generator.uniform(-70, -40)
            block = 10 ** (level_db / 20) * generator.standard_normal(RATE)
            for time_s in (time_s for time_s in times_s if time_s <= second):
                part = sound[(second - time_s) * RATE :][:RATE]
                block[: len(part)] += part
            file.write(block)


def long_recordings() -> None:
    """Print the cost of a sweep of 3 s in a long recording, over that in a recording of 6 s."""
    cost(f"generate ess --rate {RATE} --duration 3 --level -12 -o x.wav --overwrite")
    cost("simulate living-room x.wav -o heard.wav --overwrite")
    sound = soundfile.read("heard.wav")[0]
    write_recording(sound, [1], 6)
    short = cost(ANALYZE)
    print(f"A recording of 6 s: {short[0] / 1e6:.0f} MB, {short[1]:.1f} s")
    delay_s = json.loads(Path("result/result.json").read_text())["delay_s"] - 1
    for minutes, steady in ((10, True), (60, True), (60, False)):
        time_s = 37 * minutes
        write_recording(sound, [time_s, time_s + SECOND_S], 60 * minutes, steady=steady)
        peak, seconds = cost(ANALYZE)
        result = json.loads(Path("result/result.json").read_text())
        print(
            f"{minutes} minutes of {'steady' if steady else 'changing'} noise: {peak / short[0]:.2f} times the memory, "
            f"{seconds / short[1]:.1f} times the time, delay off by {abs(result['delay_s'] - time_s - delay_s):.0e} s, "
            f"findings {[finding['code'] for finding in result['findings']]}"
        )


def estimates() -> None:
    """Print each method's estimate over its true peak, beyond that of a tiny analysis. It must stay below 1."""
    base = None
    for method in ("ess --duration 0.2 --gap 0.1", *METHODS):
        cost(f"generate {method} --rate {RATE} -o x.wav --overwrite")
        played = read_stimulus(Path("x.wav"))
        duration_s = round(played.signal.duration_s) + 1
        write_recording(played.signal.samples[0], [0], duration_s)
        peak, _ = cost(ANALYZE)
        if base is None:
            base = peak
            continue
        length = duration_s * RATE
        estimate = analysis_bytes(length, 1, played.signal.length, played.method, diagnose=True)
        used = peak - base
        print(f"{method}: {used / length:.0f} bytes a sample, estimated at {estimate / used:.2f} of that")


if __name__ == "__main__":
    parts = {"long": long_recordings, "estimates": estimates}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:] or parts:
            parts[name]()
