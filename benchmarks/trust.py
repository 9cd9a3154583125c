"""Detection, false alarms and the gain of each repair, on random rigs.

python benchmarks/trust.py FAULT [--trials N] [--seed N] [--repeats 1|many] [--methods ess,mls] [--verbose]

FAULT is clean, drift, clicks, dropouts, variance, clipping, truncated or precision.
"""

import argparse
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from faulty_rigs import LEVEL_DB, PERIODIC, RATE, draw_method, draw_rig, draw_stages, spread

from sweeprig import sim
from sweeprig.analysis import score
from sweeprig.analysis.diagnosis import examine
from sweeprig.analysis.methods import METHODS
from sweeprig.core import Signal

CODES = {
    "drift": {"clock_drift"},
    "clicks": {"impulsive_noise"},
    "dropouts": {"dropout"},
    "variance": {"time_variance"},
    "clipping": {"clipping"},
    "truncated": {"truncated"},
}


def error_db(estimate, truth):
    return score(estimate, truth, band_hz=(100, estimate.response.rate / 3)).values["complex_error_db"]


def measured(fault, seed, folder, options):
    """A method, its capture of a faulty rig, the truth, the error without the fault, and the stages."""
    random = np.random.default_rng([seed, len(fault)])
    repeats = int(random.integers(2, 4)) if options.repeats == "many" else int(options.repeats)
    # A periodic method refuses a recording that has no whole period left.
    kinds = [kind for kind in options.methods.split(",") if fault != "truncated" or kind not in PERIODIC]
    method = draw_method(random, kinds, repeats)
    clean, faulty = draw_stages(random, fault, method, folder, options.sound)
    stimulus, device = method.stimulus(), sim.VirtualDevice(sim.Rig(clean), rate=RATE, seed=seed)
    capture, truth = device.play_record(stimulus), device.truth()
    if not truth.depends_on_drive or any(stage.kind == "loudspeaker" for stage in clean):  # whose others take long
        exact = truth.small_signal_response()
    else:
        exact = truth.tone_response(LEVEL_DB) if method.drive == "tone" else truth.best_fit_response(stimulus)
    base_db = error_db(method.estimate(capture), exact)
    if faulty is not clean:
        capture = sim.VirtualDevice(sim.Rig(faulty), rate=RATE, seed=seed).play_record(stimulus)
    if fault == "truncated":
        samples, cut = capture.recording.samples, round(random.uniform(0.05, 0.4) * stimulus.length)
        late = Signal(samples[:, cut:], RATE, cut / RATE)
        capture = replace(capture, recording=late if random.random() < 0.5 else Signal(samples[:, : -2 * cut], RATE))
    return method, capture, exact, base_db, faulty


def trial(fault, seed, folder, options):
    method, capture, exact, base_db, stages = measured(fault, seed, folder, options)
    start = time.process_time()
    plain = method.estimate(capture)
    middle = time.process_time()
    estimate = examine(capture, method)
    cost = (time.process_time() - middle) / (middle - start)
    codes, errors = {finding.code for finding in estimate.findings}, [error_db(e, exact) for e in (plain, estimate)]
    odd = codes != CODES.get(fault, set()) and (codes or errors[0] - base_db > 3)
    left = errors[1] - base_db > 3 and fault in ("drift", "clicks", "dropouts") and method.repeats > 1
    if options.verbose and (odd or left):
        print(seed, method.kind, method.repeats, np.round([base_db, *errors], 1), [stage.kind for stage in stages])
        print(*(f"     {finding.code}: {finding.message[:170]}\n" for finding in estimate.findings), end="")
    return codes, base_db, *errors, cost


def precision(seed, folder):
    """The error in ppm from two sweeps of 5 s at 30 dB SNR, and the error in dB beyond that without drift."""
    random = np.random.default_rng([seed, 0])
    before, room, after, _ = draw_rig(random, folder, rate := 48000)
    method, ppm = METHODS["ess"](rate=rate, duration_s=5, repeats=2), spread(random, 1, 200) * random.choice([-1, 1])
    stages, stimulus = [*before, *[room] * bool(room)], method.stimulus()
    device = sim.VirtualDevice(sim.Rig(stages), rate=rate)
    power = np.sum(device.play_record(stimulus).recording.samples ** 2) / (10 * rate)
    stages.append(sim.Noise(spectrum=after[0].spectrum, level_db=10 * np.log10(power) - 30))
    still, drifting = (
        sim.VirtualDevice(sim.Rig(stages + more), rate=rate, seed=seed).play_record(stimulus)
        for more in ([], [sim.ClockDrift(ppm=ppm)])
    )
    estimate, exact = examine(drifting, method), device.truth().tone_response(method.level_db)
    return abs(estimate.drift_ppm - ppm), error_db(estimate, exact) - error_db(method.estimate(still), exact)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fault", choices=["clean", "precision", *CODES])
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--repeats", default="many")
    parser.add_argument("--methods", default="ess,ess,ess,sss,linear,mls,irs,rpms,noise")
    parser.add_argument("--sound", choices=["click", "clap"], help="Only this sound, and never through the room.")
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.trials)
    with TemporaryDirectory() as name:
        if options.fault == "precision":
            ppm, excess = np.array([precision(seed, Path(name)) for seed in seeds]).T
            print(f"precision: worst {ppm.max():.2g} ppm and {excess.max():.2f} dB")
            return
        codes, *columns = zip(*(trial(options.fault, seed, Path(name), options) for seed in seeds), strict=True)
    base, plain, repaired, cost = map(np.array, columns)
    if options.fault == "clean":
        found = Counter(code for each in codes for code in each)
        print(
            f"clean: {sum(map(bool, codes))} of {len(codes)} have a finding {dict(found)}; "
            f"{(repaired - plain).max():.2f} dB worse; examine costs {np.median(cost):.1f} estimates"
        )
        return
    costly, excess = plain - base > 3, repaired - base
    named, any_code = (
        np.array([bool(test(each)) for each in codes]) for test in (CODES[options.fault].intersection, len)
    )
    print(
        f"{options.fault}: {costly.sum()} of {len(codes)} cost over 3 dB; named {named[costly].sum()}, any finding "
        f"{any_code[costly].sum()}; median cost {np.median((plain - base)[costly]):.1f} dB, repaired "
        f"{np.median(excess[costly]):.1f} dB; within 3 dB {(excess <= 3).sum()} of all, worst {excess.max():.1f} dB; "
        f"gain median {np.median((plain - repaired)[costly]):.1f}, least {(plain - repaired).min():.1f} dB"
    )


if __name__ == "__main__":
    main()
