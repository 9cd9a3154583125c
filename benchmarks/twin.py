"""How well the twins of random Hammerstein rigs predict pink noise.

Each rig is measured with one noisy sweep, and `sweeprig twin` makes its twin. Both then play the same pink noise, which
the twin has not seen, and the error between their noiseless outputs is taken over the twin's band.

Run: python benchmarks/twin.py [FIRST_SEED [RIGS]]
"""

import contextlib
import io
import sys
import tempfile

import numpy as np

from sweeprig import analysis, harness, sim
from sweeprig.core import Signal, write_audio

RATE = 32000


def random_rig(random, peak):
    """Return a noisy rig of degree 2 to 7. At the input `peak` each power gives 2 to 20 %, through its own filter."""
    branches = [{"power": 1, "filter": {"type": "highpass", "frequency_hz": random.uniform(20, 100)}}]
    for power in range(2, random.integers(3, 9)):
        shape = {"type": random.choice(["lowpass", "highpass", "allpass"]), "frequency_hz": 10 ** random.uniform(2, 4)}
        coefficient = random.choice([-1, 1]) * random.uniform(0.02, 0.2) / peak ** (power - 1)
        branches.append({"power": power, "coefficient": coefficient, "filter": shape})
    noise = sim.Noise(spectrum=random.choice(["white", "pink"]), level_db=20 * np.log10(peak) - random.uniform(55, 80))
    return sim.Rig([sim.Hammerstein(branch=branches), sim.Delay(delay_s=random.uniform(0, 0.05)), noise])


def measure_twin(rig, stimulus, seed):
    """Return a rig's twin, made by the commands in the current folder, with the sweep taken as another program's."""
    write_audio("in.wav", stimulus)
    write_audio("rec.wav", sim.VirtualDevice(rig, rate=RATE, seed=seed).play_record(stimulus).recording)
    for words in ("analyze rec.wav --stimulus in.wav --no-report --out out", "twin out -o twin.toml"):
        with contextlib.redirect_stdout(io.StringIO()):
            assert harness.main([*words.split(), "--overwrite"]) == 0
    return sim.load_rig("twin.toml")


def error_db(rig, twin, random, below_db):
    """Return the twin's error re the rig's output, for pink noise that peaks `below_db` under the twin's level."""
    hz = np.fft.rfftfreq(2 * RATE, 1 / RATE)
    low, high = twin.holds.band_hz
    in_band = (hz >= low) & (hz <= high)
    pink = np.fft.irfft(np.fft.rfft(random.standard_normal(2 * RATE)) * in_band / np.sqrt(hz.clip(1)))[:RATE]
    pink *= np.minimum(10 * np.hanning(RATE), 1)
    signal = Signal(pink / np.abs(pink).max() * 10 ** ((twin.holds.level_db - below_db) / 20), RATE)
    devices = (sim.VirtualDevice(each, rate=RATE, without="noise", tail_s=1) for each in (rig, twin))
    true, predicted = (np.fft.rfft(device.play_record(signal).recording.samples[0])[in_band] for device in devices)
    return 20 * np.log10(np.linalg.norm(predicted - true) / np.linalg.norm(true))


def main(first=7000, rigs=40):
    errors = []
    for seed in range(first, first + rigs):
        random = np.random.default_rng(seed)
        sweep = analysis.ExponentialSweep(rate=RATE, f1_hz=20, duration_s=3, level_db=random.uniform(-20, -3))
        rig = random_rig(random, 10 ** (sweep.level_db / 20))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            twin = measure_twin(rig, sweep.stimulus(), seed)
            errors.append([error_db(rig, twin, random, below_db) for below_db in (0, 20)])
    for name, column in zip(("At the stated level", "20 dB below it"), np.transpose(errors), strict=True):
        print(f"{name}: median {np.median(column):.0f} dB, worst {column.max():.0f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
