"""Room parameters in octaves against pyfar's filters with pyrato, and their accuracy on synthetic decays.

Run: python benchmarks/room.py [IR.wav ...]
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pyfar
import pyrato

from sweeprig.analysis.room import room_parameters
from sweeprig.core import Signal, read_audio

RATE = 48000
SEEDS = 200


def synthetic_decay(rt60_s: float, seed: int, range_db: float) -> Signal:
    """Return Gaussian noise that decays by 60 dB in `rt60_s`, into steady noise `range_db` below its start."""
    times_s = np.arange(round(2 * rt60_s * RATE)) / RATE
    decay, noise = np.random.default_rng(seed).standard_normal((2, len(times_s)))
    return Signal(decay * 10 ** (-3 * times_s / rt60_s) + noise * 10 ** (-range_db / 20), RATE)


def pyrato_parameters(response: Signal) -> None:
    """Compute EDT, T20, T30, C50, C80, D50 and Ts with pyfar and pyrato, in the octaves from 63 Hz to 8 kHz."""
    signal = pyfar.Signal(response.samples[0], response.rate)
    bands = pyfar.dsp.filter.fractional_octave_bands(signal, 1, frequency_range=(63, 8000))
    for index in range(bands.cshape[0]):
        try:
            curve = pyrato.edc.energy_decay_curve_lundeby(bands[index], smoothing_parameter=63 * 2**index)
            for name in ("EDT", "T20", "T30"):
                pyrato.parameters.reverberation_time_linear_regression(curve, name)
            pyrato.parameters.clarity(curve, 50)
            pyrato.parameters.clarity(curve, 80)
            pyrato.parameters.definition(curve, 50)
            pyrato.parameters.center_time(curve)
        except ValueError as error:
            print(f"  pyrato gives up at {63 * 2**index} Hz: {error}")


def best_time_s(work: Callable[[], object]) -> float:
    """Return the shortest time of five runs."""
    times = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    responses = {f"A decay of {rt60_s} s": synthetic_decay(rt60_s, 0, 60) for rt60_s in (0.5, 1.5, 4.5)}
    for path in sys.argv[1:]:
        audio = read_audio(path)
        responses[path] = Signal(audio.samples[0], audio.rate)
    for title, response in responses.items():
        ours = best_time_s(partial(room_parameters, response))
        theirs = best_time_s(partial(pyrato_parameters, response))
        print(f"{title}: {1000 * ours:.0f} ms against {1000 * theirs:.0f} ms, {theirs / ours:.1f} times as fast")
    print(f"Mean error in per cent over {SEEDS} seeds with 50 dB of range, by octave from 63 Hz")
    for rt60_s in (0.5, 1.0, 2.0):
        results = [room_parameters(synthetic_decay(rt60_s, seed, 50)).values for seed in range(SEEDS)]
        for name in ("edt_s", "t20_s", "t30_s"):
            errors = 100 * (np.ma.vstack([values[name] for values in results]) / rt60_s - 1)
            print(f"{rt60_s} s, {name}:", *(f"{error:5.1f}" for error in errors.mean(axis=0)), end="; ")
            print(f"scatter {errors[:, 0].std():.0f} at 63 Hz, {errors[:, 4].std():.0f} at 1 kHz")
