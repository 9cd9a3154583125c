"""How a run scales: two jobs against one, and 10,000 short trials against 1,000 in peak memory and report size.

Each run is the command itself, in a process of its own. Peak memory needs Linux or macOS.
Run: python benchmarks/scale.py [speed] [seeds] [cases]
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

SPEED_SEEDS = 40  # of the built-in study, which has 48 cases
SHORT = """
format = 1
rate = 2000
band_hz = [100, 800]
metrics = ["complex_error_db"]
plots = 0
seeds = {seeds}
method = [{{ kind = "mls", order = 8, vary = {{ repeats = [1, 2] }} }}]

[[rig]]
stage = [{{ kind = "gain", gain_db = 0 }}, {{ kind = "noise", level_db = -60 }}]
vary = {{ gain.gain_db = {gains}, noise.level_db = {levels} }}
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float
    report_kb: float
    lines: int


def cost(scenario: str, *options: str) -> Cost:
    """Of one `sweeprig run`, from its start to its report."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "sweeprig.harness", "run", scenario, "--out", folder, *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            lines, peak = sum(1 for _ in process.stdout), float("nan")
            if hasattr(os, "wait4"):
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        if process.returncode:
            raise SystemExit(f"{' '.join(command)} exited with {process.returncode}")
        return Cost(time.perf_counter() - start, peak / 1e6, Path(folder, "report.html").stat().st_size / 1e3, lines)


def short_trials(side: int, other: int, seeds: int) -> Cost:
    """Two methods on a grid of rigs."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "short.toml")
        gains, levels = [-n / 10 for n in range(side)], [-60 - n / 10 for n in range(other)]
        path.write_text(SHORT.format(seeds=seeds, gains=gains, levels=levels))
        return cost(str(path))


def speed() -> None:
    one, two = (cost("study", "--seeds", str(SPEED_SEEDS), "--jobs", jobs).seconds for jobs in "12")
    print(f"A study takes {one:.1f} s with one job. Two jobs are {one / two:.2f} times as fast.")


def growth(what: str, few: Cost, many: Cost) -> None:
    print(
        f"10,000 trials against 1,000, by more {what}: {many.peak_mb / few.peak_mb:.2f} times the peak memory "
        f"({many.peak_mb:.0f} MB), {many.report_kb / few.report_kb:.2f} times the report ({many.report_kb:.0f} kB), "
        f"and {many.lines} lines in the terminal."
    )


PARTS = {
    "speed": speed,
    "seeds": lambda: growth("seeds", short_trials(2, 5, 50), short_trials(2, 5, 500)),
    "cases": lambda: growth("cases", short_trials(10, 10, 5), short_trials(25, 40, 5)),
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= PARTS.keys():
        raise SystemExit(f"Name any of {', '.join(PARTS)}, or none for all.")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        sys.stdout.flush()
