"""Harmonics behind rooms: python benchmarks/harmonics_in_rooms.py [FIRST_SEED [RIGS [SECONDS [IR.wav ...]]]]

Each rig is a random distorting loudspeaker, a room and noise. The rooms are exponential decays and shoeboxes of 0.3 to
1 s, and any measured responses that are named. In the rows "Another path" the harmonics cross a decay of their own,
which no linear response shows. For orders 2 and 3, a row gives the 95th percentile of the error in level, the share of
the error bars that hold the truth, and the share of the frequencies that have a value. "Silent" counts the rigs in
which an order misses 1.5 dB with no finding.
"""

import sys
from pathlib import Path

import numpy as np

from sweeprig import analysis, sim
from sweeprig.core import Capture, Signal

RATE = 24000
LEVEL_DB = -6
DECAYS_S = (0.3, 0.5, 0.7, 1.0)
LIMIT_DB = 1.5
BAND_HZ = (40, RATE / 2)  # of the excitation


def loudspeaker(random):
    """Return a polynomial between two filters, whose orders 2 and 3 each lie about 25 to 50 dB down."""
    square, cube = 10 ** random.uniform([-1.9, -1.3], [-0.7, -0.3]) * random.choice([-1, 1], 2)
    return [
        sim.Filter(name="before", type="highpass", frequency_hz=random.uniform(25, 70), q=random.uniform(0.6, 1.2)),
        sim.Polynomial(coefficients=[1, square, cube]),
        sim.Filter(
            name="after", type="peak", frequency_hz=random.uniform(200, 3000), gain_db=random.uniform(-6, 6), q=2
        ),
    ]


def decay(random, decay_s):
    """Return a direct sound and an exponential decay, which holds from half to ten times the energy."""
    times = np.arange(round(1.5 * decay_s * RATE)) / RATE
    taps = random.standard_normal(len(times)) * 10 ** (-3 * times / decay_s)
    taps *= 10 ** random.uniform(-0.15, 0.5) / np.linalg.norm(taps)
    return sim.Filter(name="room", b=tuple(0.2 * np.r_[np.zeros(100), 1, taps]))


def shoebox(random, decay_s):
    size_m = random.uniform([5, 4, 2.6], [7, 5, 3.2]) * (0.8 + decay_s / 2)
    source_m, microphone_m = random.uniform([[0.1] * 3, [0.5, 0.3, 0.3]], [[0.3, 0.8, 0.6], [0.9, 0.8, 0.6]]) * size_m
    places = {"size_m": size_m.tolist(), "sources_m": source_m.tolist(), "microphones_m": microphone_m.tolist()}
    return sim.Room(**places, rt60_s=decay_s, seed=int(random.integers(1000)), portable_tail=True)


def play(sweep, stages, seed=0):
    """Return the recorded samples and the rig's truth."""
    device = sim.VirtualDevice(sim.Rig(stages), rate=RATE, seed=seed, tail_s=1.0)
    return device.play_record(sweep.stimulus()).recording.samples, device.truth()


def trial(seed, sweep, make_room, own_path):
    """Return whether there is a finding, and for orders 2 and 3 the errors in dB and whether each error bar holds."""
    random = np.random.default_rng(seed)
    speaker = loudspeaker(random)
    room = make_room(random)
    samples, truth = play(sweep, [*speaker, room])
    if own_path:  # the linear part is taken out, and sent through another room
        gain = 1 + 0.75 * speaker[1].coefficients[2] * 10 ** (LEVEL_DB / 10)
        linear = [speaker[0], sim.Polynomial(coefficients=[gain]), speaker[2]]
        samples = samples - play(sweep, [*linear, room])[0] + play(sweep, [*linear, make_room(random)])[0]
    samples = samples + random.standard_normal(samples.shape) * samples.std() * 10 ** random.uniform(-4.5, -3)
    estimate = sweep.estimate(Capture(Signal(samples / np.abs(samples).max() / 2, RATE), sweep.stimulus()))
    hz = estimate.harmonics.frequencies_hz
    values = estimate.harmonics.values[0] * np.abs(samples).max() * 2
    radii = analysis.harmonics_interval(estimate)[0] * np.abs(samples).max() * 2
    exact = truth.harmonics(hz, LEVEL_DB, orders=3)[0]
    orders = []
    for row in (1, 2):
        inside = (hz >= BAND_HZ[0]) & ((row + 1) * hz < 0.48 * RATE)
        found = values[row, inside]
        errors_db = np.abs(20 * np.ma.log10(np.abs(found) / np.abs(exact[row, inside]))).compressed()
        holds = (radii[row, inside] >= np.abs(found - exact[row, inside])).compressed()
        orders.append((errors_db, holds, inside.sum()))
    return any(finding.code == "time_aliasing" for finding in estimate.findings), orders


def percentile(errors_db):
    return np.percentile(errors_db, 95) if len(errors_db) else np.nan


def print_row(name, trials):
    cells = []
    for row in range(2):
        errors_db, holds, counts = zip(*(orders[row] for _, orders in trials), strict=True)
        errors_db = np.concatenate(errors_db)
        held = np.concatenate(holds).sum() / max(len(errors_db), 1)
        cells.append(f"{percentile(errors_db):.2f} dB, {held:.0%}, {len(errors_db) / sum(counts):.0%}")
    silent = sum(not warned and any(percentile(each[0]) > LIMIT_DB for each in orders) for warned, orders in trials)
    print(f"| {name} | {' | '.join(cells)} | {sum(warned for warned, _ in trials)} | {silent} |", flush=True)


def main(first_seed=0, rigs=6, duration_s=5.0, *files):
    sweep = analysis.ExponentialSweep(rate=RATE, duration_s=float(duration_s), level_db=LEVEL_DB)
    rows = [
        (
            f"{name}, {decay_s} s",
            lambda random, make=make, decay_s=decay_s: make(random, decay_s),
            name == "Another path",
        )
        for name, make in (("Decay", decay), ("Shoebox", shoebox), ("Another path", decay))
        for decay_s in DECAYS_S
    ]
    rows += [(Path(file).stem, lambda _, file=file: sim.ImpulseResponse(file=file), False) for file in files]
    print("| Room | Order 2 | Order 3 | Findings | Silent |\n|---|---|---|---|---|")
    for index, (name, make_room, own_path) in enumerate(rows):
        seeds = int(first_seed) + 1000 * index + np.arange(int(rigs))
        print_row(name, [trial(seed, sweep, make_room, own_path) for seed in seeds])


if __name__ == "__main__":
    main(*sys.argv[1:])
