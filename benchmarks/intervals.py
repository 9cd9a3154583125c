"""How often the 95 % intervals contain the truth, on random rigs: python benchmarks/intervals.py [FIRST_SEED [RIGS]]"""

import sys
from collections import defaultdict

import numpy as np

from sweeprig import analysis, sim
from sweeprig.analysis.estimate import masked
from sweeprig.analysis.intervals import coverage
from sweeprig.core import Curve, Signal

RATE = 16000
SWEEP = {"rate": RATE, "level_db": -6}
METHODS = {
    "ess": analysis.ExponentialSweep(**SWEEP),
    "sss": analysis.SynchronizedSweep(**SWEEP, f1_hz=20, duration_s=3, repeats=2),
    "linear": analysis.LinearSweep(**SWEEP),
    "mls": analysis.Mls(**SWEEP),
    "irs": analysis.InverseRepeatedSequence(**SWEEP),
    "rpms": analysis.Multisine(**SWEEP),
    "noise": analysis.NoiseAnalyser(**SWEEP),
    "stepped": analysis.SteppedSine(**SWEEP, f1_hz=40, steps_per_octave=4),
    "silence-sweep": analysis.SilenceSweep(rate=RATE, level_db=0, duration_s=2, f1_hz=20),
    "arbitrary sweep": analysis.ExponentialSweep(**SWEEP, f1_hz=25),
    "arbitrary noise": analysis.NoiseAnalyser(**SWEEP, duration_s=4),
    "ess, reference": analysis.ExponentialSweep(**SWEEP),
    "mls, reference": analysis.Mls(**SWEEP),
    "ess, corrected": analysis.ExponentialSweep(**SWEEP),
}
MICROPHONE = Curve(np.array([20.0, 1000, 8000]), np.array([-4.0, 0, 6]))


def noise(random):
    """Return noise stages of any colour, with hum in a third of the rigs."""
    level_db = random.uniform(-70, -45)
    hum = sim.Hum(level_db=level_db, frequency_hz=random.uniform(49, 61))
    has_hum = random.random() < 1 / 3
    broadband = sim.Noise(spectrum=random.choice(["white", "pink", "speech"]), level_db=level_db)
    return [broadband, hum] if has_hum else [broadband]


def room(random):
    """Return a stage with a direct sound and a decay of 0.2 to 1.2 s."""
    decay_s = random.uniform(0.2, 1.2)
    times = np.arange(round(2 * decay_s * RATE)) / RATE
    taps = 0.015 * random.standard_normal(len(times)) * 10 ** (-3 * times / decay_s)
    return [sim.Filter(name="room", b=(0.4, *taps))]


def measure(name, stages, noises, seed):
    """Return the estimate, the truth, and the corrections that were made."""
    method = METHODS[name]
    reference = 2 if "reference" in name else None
    if reference:  # only the noise reaches the loopback
        stages = [sim.Route(sources=[1, 1]), *(each.model_copy(update={"channels": (1,)}) for each in stages)]
    device = sim.VirtualDevice(sim.Rig([*stages, *noises]), rate=RATE, seed=seed, reference=reference)
    capture = device.play_record(method.stimulus())
    estimate = analysis.estimate_response(capture) if "arbitrary" in name else method.estimate(capture)
    options = {"microphone": MICROPHONE, "invert": True} if "corrected" in name else {}
    return analysis.correct(estimate, **options), device.truth(referenced=bool(reference)), options


def true_response(truth, options):
    exact = truth.small_signal_response()
    exact = Signal(np.pad(exact.samples, ((0, 0), (RATE, RATE))), RATE, exact.start_s - 1)
    return analysis.correct(analysis.Estimate(exact), **options).response


def room_coverage(estimate, exact):
    found = analysis.room_parameters(estimate.response, band_hz=estimate.band_hz)
    return coverage.room_coverage(found, analysis.room_parameters(exact))


def trial(name, seed):
    """Yield the name and the coverage of each kind of interval, for one method on one random rig."""
    random = np.random.default_rng(seed)
    band = sim.Filter(type="bandpass", band_hz=(random.uniform(20, 80), random.uniform(4000, 7500)))
    device = [band, sim.Delay(delay_s=random.uniform(0.001, 0.05))]
    reverberation = room(random)
    reverberant = seed % 2
    if reverberant:
        device += reverberation
    estimate, truth, options = measure(name, device, noise(random), seed)
    exact = true_response(truth, options)
    yield "response", coverage.response_coverage(estimate, exact, (20, 7000))
    quiet = sim.Noise(spectrum=random.choice(["white", "pink"]), level_db=random.uniform(-120, -95))
    yield "response, quiet", coverage.response_coverage(measure(name, device, [quiet], seed)[0], exact, (20, 7000))
    if reverberant:
        yield "room", room_coverage(estimate, exact)
        estimate, truth, options = measure(name, device[1:], noise(random), seed)
        yield "room, flat", room_coverage(estimate, true_response(truth, options))
    elif estimate.harmonics:
        curve = sim.Polynomial(coefficients=[1, *random.uniform(-0.3, 0.3, 4)])
        estimate, truth, options = measure(name, [curve, *device], noise(random), seed)
        measured = estimate.harmonics
        values = masked(truth.harmonics(measured.frequencies_hz, measured.level_db, orders=measured.values.shape[1]))
        table = analysis.Harmonics(measured.frequencies_hz, values, measured.floor, level_db=measured.level_db)
        table = analysis.correct(analysis.Estimate(exact, harmonics=table), **options).harmonics
        yield "harmonics", coverage.harmonics_coverage(estimate, table)


def main(first=30000, rigs=12):
    for index, name in enumerate(METHODS):
        sums = defaultdict(lambda: np.zeros(2, dtype=int))
        for seed in range(first + index * rigs, first + (index + 1) * rigs):
            for what, counts in trial(name, seed):
                sums[what] += counts
        shares = (f"{what} {covered / max(cases, 1):.1%} of {cases}" for what, (covered, cases) in sorted(sums.items()))
        print(f"{name:15}", *shares, sep="  ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
