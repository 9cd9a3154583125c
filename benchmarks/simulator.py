"""Measure the simulator: its speed against real time, the cost of building a room, and its aliasing.

Each case runs in a process of its own, on one thread and with an empty cache. It needs the extra `test`.
Run: python benchmarks/simulator.py
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from sweeprig import analysis, sim
from sweeprig.core import Signal
from sweeprig.sim.stage import Stage

RATE = 48000
ROOMS = {0.3: (6, 5, 3), 1.3: (13, 10, 5), 4.5: (50, 20, 18)}  # the size in metres, by reverberation time in seconds


def room(rt60_s: float) -> sim.Room:
    return sim.Room(size_m=ROOMS[rt60_s], sources_m=(1.2, 1.4, 1.1), microphones_m=(4.1, 3.3, 1.6), rt60_s=rt60_s)


def speed(*stages: Stage) -> str:
    """Time the best of three captures of a 10 s sweep, after one that builds rooms and compiles code."""
    device = sim.VirtualDevice(sim.Rig(stages), rate=RATE)
    sweep = analysis.ExponentialSweep(rate=RATE, duration_s=10, gap_s=0, level_db=-3).stimulus()
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        device.play_record(sweep)
        seconds.append(time.perf_counter() - start)
    return f"{sweep.duration_s / min(seconds[1:]):.1f} times real time"


def whole_rig(numba: bool) -> str:
    """Time a nonlinear loudspeaker in a room, with pink noise and clock drift."""
    if not numba:
        sys.modules["numba"] = None  # type: ignore[assignment]
    woofer = sim.load_rig("woofer").stages[0].model_copy(update={"rattle": None})
    return speed(woofer, room(1.3), sim.Noise(spectrum="pink", level_db=-70), sim.ClockDrift(ppm=50))


def volterra(taps: int) -> str:
    """Time full Volterra kernels of the first three orders, with this many taps a side."""
    random = np.random.default_rng(0)
    kernels = {f"h{order}": random.standard_normal((taps,) * order) / taps**order for order in (1, 2, 3)}
    return speed(sim.Volterra(rate=RATE, **kernels))


def build_room(rt60_s: float) -> str:
    """Give the time and the peak memory that a room takes to build, and the T30 that it reaches."""
    import resource

    start = time.perf_counter()
    device = sim.VirtualDevice(sim.Rig([room(rt60_s)]), rate=RATE)
    seconds = time.perf_counter() - start
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return f"{seconds:.1f} s, {peak_mb:.0f} MB, T30 {t30(device.truth().small_signal_response()):.3f} s"


def t30(response: Signal) -> float:
    """Return the mean T30 of the 500 Hz and 1 kHz octaves in seconds, by Schroeder integration and pyrato's fit."""
    import pyfar
    import pyrato

    bands = pyfar.dsp.filter.fractional_octave_bands(
        pyfar.Signal(response.samples[0], RATE), 1, frequency_range=(500, 1000)
    )
    energy = np.cumsum(bands.time.reshape(-1, bands.n_samples)[:, ::-1] ** 2, axis=-1)[:, ::-1]
    decay = pyfar.TimeData(energy / energy[:, :1] + 1e-30, bands.times)
    return float(pyrato.parameters.reverberation_time_linear_regression(decay, T="T30").mean())


def aliases(stage: Stage) -> str:
    """Give the largest spectral line that is no harmonic, in dB re the fundamental of a full-scale sine.

    A quarter of a second is analysed, so the bins lie 4 Hz apart and every harmonic and alias falls exactly on one.
    """
    figures = []
    for hz in (1004, 10004):
        sine = Signal(np.sin(2 * np.pi * hz * np.arange(RATE) / RATE), RATE)
        out = sim.VirtualDevice(sim.Rig([stage]), rate=RATE).play_record(sine).recording.samples[0]
        lines = np.abs(np.fft.rfft(out[RATE // 2 : 3 * RATE // 4]))
        figures.append(f"{20 * np.log10(np.delete(lines, np.s_[:: hz // 4]).max() / lines[hz // 4]):.0f} dB at {hz} Hz")
    return ", ".join(figures)


CASES: dict[str, tuple[Callable[..., str], object]] = {
    "Loudspeaker, room, noise and drift, with numba": (whole_rig, True),
    "The same without numba": (whole_rig, False),
    "Volterra kernels of 32 taps": (volterra, 32),
    **{f"Building a room of {rt60_s} s": (build_room, rt60_s) for rt60_s in ROOMS},
    "Aliases of a cubic": (aliases, sim.Polynomial(coefficients=(1, 1, 1))),
    "Aliases of a hard clip at -6 dB": (aliases, sim.Clip(level_db=-6)),
    "Aliases of a hard clip at -20 dB": (aliases, sim.Clip(level_db=-20)),
    "Aliases of a hard clip at -6 and -20 dB": (aliases, sim.Clip(level_db=-6, negative_level_db=-20)),
    "Aliases of a soft clip at -20 dB": (aliases, sim.Clip(level_db=-20, shape="soft")),
    "Aliases of a soft clip at -6 and -20 dB": (aliases, sim.Clip(level_db=-6, negative_level_db=-20, shape="soft")),
    "Aliases of a crossover at -20 dB": (aliases, sim.Crossover(level_db=-20)),
}

if __name__ == "__main__":
    for title, (case, argument) in CASES.items():
        with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            os.environ.update(SWEEPRIG_CACHE=cache, OPENBLAS_NUM_THREADS="1")
            print(f"{title}: {pool.submit(case, argument).result()}", flush=True)
