"""How well the twins of random Hammerstein rigs predict pink noise: python benchmarks/twin.py [FIRST_SEED [RIGS]]"""

import contextlib
import io
import sys
import tempfile

import numpy as np

from sweeprig import analysis, harness, sim
from sweeprig.core import Signal, write_audio

RATE = 32000


def random_rig(random, peak):
    """Of degree 2 to 7. At the peak each power gives 2 to 20 %, through a filter of its own."""
    branches = [{"power": 1, "filter": {"type": "highpass", "frequency_hz": random.uniform(20, 100)}}]
    for power in range(2, random.integers(3, 9)):
        own = {"type": random.choice(["lowpass", "highpass", "allpass"]), "frequency_hz": 10 ** random.uniform(2, 4)}
        size = random.choice([-1, 1]) * random.uniform(0.02, 0.2) / peak ** (power - 1)
        branches.append({"power": power, "coefficient": size, "filter": own})
    noise = sim.Noise(spectrum=random.choice(["white", "pink"]), level_db=20 * np.log10(peak) - random.uniform(55, 80))
    return sim.Rig([sim.Hammerstein(branch=branches), sim.Delay(delay_s=random.uniform(0, 0.05)), noise])


def twin_of(rig, stimulus, seed):
    """By the commands, with the sweep taken as another program's."""
    write_audio("in.wav", stimulus)
    write_audio("rec.wav", sim.VirtualDevice(rig, rate=RATE, seed=seed).play_record(stimulus).recording)
    for words in ("analyze rec.wav --stimulus in.wav --no-report --out out", "twin out -o twin.toml"):
        with contextlib.redirect_stdout(io.StringIO()):
            assert harness.main([*words.split(), "--overwrite"]) == 0
    return sim.load_rig("twin.toml")


def error_db(rig, twin, random, below_db):
    hz, (low, high) = np.fft.rfftfreq(2 * RATE, 1 / RATE), twin.holds.band_hz
    inside = (hz >= low) & (hz <= high)
    pink = np.fft.irfft(np.fft.rfft(random.standard_normal(2 * RATE)) * inside / np.sqrt(hz.clip(1)))[:RATE]
    pink *= np.minimum(10 * np.hanning(RATE), 1)
    signal = Signal(pink / np.abs(pink).max() * 10 ** ((twin.holds.level_db - below_db) / 20), RATE)
    devices = (sim.VirtualDevice(each, rate=RATE, without="noise", tail_s=1) for each in (rig, twin))
    true, own = (np.fft.rfft(device.play_record(signal).recording.samples[0])[inside] for device in devices)
    return 20 * np.log10(np.linalg.norm(own - true) / np.linalg.norm(true))


def main(first=7000, rigs=40):
    errors = []
    for seed in range(first, first + rigs):
        random = np.random.default_rng(seed)
        sweep = analysis.ExponentialSweep(rate=RATE, f1_hz=20, duration_s=3, level_db=random.uniform(-20, -3))
        rig = random_rig(random, 10 ** (sweep.level_db / 20))
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            twin = twin_of(rig, sweep.stimulus(), seed)
            errors.append([error_db(rig, twin, random, below_db) for below_db in (0, 20)])
    for name, column in zip(("At the stated level", "20 dB below it"), np.transpose(errors), strict=True):
        print(f"{name}: median {np.median(column):.0f} dB, worst {column.max():.0f} dB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
