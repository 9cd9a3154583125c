"""A user's source files and scenarios, and helpers that wait for processes, for the tests of plugins and workers."""

import time
from pathlib import Path

import psutil

# A user's estimator: regularised spectral division, which keeps 1000 samples before time zero.
DIVIDE = """
import numpy as np

def divide(recording, stimulus):
    size = 2 * len(recording)
    x = np.fft.rfft(stimulus, size)
    h = np.fft.irfft(np.fft.rfft(recording, size) * x.conj() / (abs(x) ** 2 + 1e-9 * abs(x).max() ** 2), size)
    return np.roll(h, 1000)[: len(recording)]
"""
# That estimator as an external program. It prints any further arguments.
PROGRAM = """
import sys
import soundfile
from division import divide

(recording, rate), (stimulus, _) = map(soundfile.read, sys.argv[1:3])
soundfile.write(sys.argv[3], divide(recording, stimulus), rate, subtype="FLOAT")
print(sys.argv[4:], file=sys.stderr)
"""


def scenario(*lines, methods=("",), name="s.toml"):
    """Write a scenario file with these lines. Each method is its table's keys, and a short sweep if it has no kind."""
    sweep = ['kind = "ess"', "f1_hz = 50", "gap_s = 0.2"]
    if "duration_s" not in str(lines):
        sweep.append("duration_s = 0.3")
    tables = [keys if "kind" in keys else ", ".join(filter(None, [*sweep, keys])) for keys in methods]
    method = f"method = [{', '.join(f'{{ {keys} }}' for keys in tables)}]"
    Path(name).write_text("\n".join(["format = 1", "rate = 16000", "band_hz = [200, 6000]", method, *lines]))


def wait_until(condition, timeout_s=120):
    """Wait for a condition, and tell whether it came true. The long timeout is for a machine that is very busy."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def processes_end(pids):
    """Wait for some processes to end, and tell whether they did. A zombie counts, as it may wait long to be reaped."""

    def is_running(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids = list(pids)
    return bool(pids) and wait_until(lambda: not any(map(is_running, pids)), 30)
