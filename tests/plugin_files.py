"""A user's files, for the tests of plugins and of scale."""

import time
from pathlib import Path

import psutil

DIVIDE = """
import numpy as np

def divide(recording, stimulus):
    size = 2 * len(recording)
    x = np.fft.rfft(stimulus, size)
    h = np.fft.irfft(np.fft.rfft(recording, size) * x.conj() / (abs(x) ** 2 + 1e-9 * abs(x).max() ** 2), size)
    return np.roll(h, 1000)[: len(recording)]
"""
PROGRAM = """
import sys
import soundfile
from division import divide

(recording, rate), (stimulus, _) = map(soundfile.read, sys.argv[1:3])
soundfile.write(sys.argv[3], divide(recording, stimulus), rate, subtype="FLOAT")
print(sys.argv[4:], file=sys.stderr)
"""


def scenario(*lines, methods=("",), name="s.toml"):
    """Each method is the inside of its table, and a short sweep unless it names a kind."""
    sweep = ['kind = "ess"', "f1_hz = 50", "gap_s = 0.2", *["duration_s = 0.3"] * ("duration_s" not in str(lines))]
    tables = [keys if "kind" in keys else ", ".join(filter(None, [*sweep, keys])) for keys in methods]
    method = f"method = [{', '.join(f'{{ {keys} }}' for keys in tables)}]"
    Path(name).write_text("\n".join(["format = 1", "rate = 16000", "band_hz = [200, 6000]", method, *lines]))


def until(condition, seconds=120):
    """Whether it comes true in time. The limit is for a machine that is very busy."""
    end = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < end:
        time.sleep(0.05)
    return bool(met)


def gone(pids):
    """Whether these processes end. An orphan may wait long to be reaped."""

    def runs(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = list(pids)
    return bool(pids) and until(lambda: not any(map(runs, pids)), 30)
