"""Measure how a run scales: its speed with two jobs against one, and its memory and report with ten times the trials.

Each run is the command itself, in a process of its own. Peak memory needs Linux or macOS.
Run: python benchmarks/scale.py [speed] [seeds] [cases]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SPEED_SEEDS = 40  # of the built-in study, which has 48 cases: enough that starting the workers hardly counts
SHORT_TRIALS = """
format = 1
rate = 2000
band_hz = [100, 800]
metrics = ["complex_error_db"]
plots = 0
seeds = {seeds}
method = [{{ kind = "mls", order = 8, vary = {{ repeats = [1, 2] }} }}]

[[rig]]
stage = [{{ kind = "gain", gain_db = 0 }}, {{ kind = "noise", level_db = -60 }}]
vary = {{ gain.gain_db = {gains_db}, noise.level_db = {noise_levels_db} }}
"""


class Cost(NamedTuple):
    """What one run took, and how much it wrote."""

    seconds: float
    peak_memory_mb: float
    report_kb: float
    terminal_lines: int


def measure_run(scenario: str, *options: str) -> Cost:
    """Measure one `sweeprig run`, from the start of its process to its finished report."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "sweeprig.harness", "run", scenario, "--out", folder, *options]
        peak_bytes = float("nan")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            lines = sum(1 for _ in process.stdout)
            if hasattr(os, "wait4"):
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)  # Linux counts in KiB
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} exited with {process.returncode}")
        report_bytes = Path(folder, "report.html").stat().st_size
        return Cost(time.perf_counter() - start, peak_bytes / 1e6, report_bytes / 1e3, lines)


def measure_grid(gains: int, noise_levels: int, seeds: int) -> Cost:
    """Measure a run of 2 x gains x noise_levels x seeds short trials: two variants of an MLS on a grid of rigs."""
    gains_db = [-step / 10 for step in range(gains)]
    noise_levels_db = [-60 - step / 10 for step in range(noise_levels)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "short.toml")
        path.write_text(SHORT_TRIALS.format(seeds=seeds, gains_db=gains_db, noise_levels_db=noise_levels_db))
        return measure_run(str(path))


def print_speedup() -> None:
    one_s, two_s = (measure_run("study", "--seeds", str(SPEED_SEEDS), "--jobs", jobs).seconds for jobs in ("1", "2"))
    print(f"A study takes {one_s:.1f} s with one job. Two jobs are {one_s / two_s:.2f} times as fast.")


def print_growth(what: str, few: Cost, many: Cost) -> None:
    print(
        f"10,000 trials against 1,000, by more {what}: {many.peak_memory_mb / few.peak_memory_mb:.2f} times the peak "
        f"memory ({many.peak_memory_mb:.0f} MB), {many.report_kb / few.report_kb:.2f} times the report "
        f"({many.report_kb:.0f} kB), and {many.terminal_lines} lines in the terminal."
    )


PARTS = {
    "speed": print_speedup,
    "seeds": lambda: print_growth("seeds", measure_grid(2, 5, seeds=50), measure_grid(2, 5, seeds=500)),
    "cases": lambda: print_growth("cases", measure_grid(10, 10, seeds=5), measure_grid(25, 40, seeds=5)),
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= PARTS.keys():
        raise SystemExit(f"Name any of {', '.join(PARTS)}, or none for all.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        sys.stdout.flush()
