"""Detection, false alarms and the gain of each repair, on random rigs.

python benchmarks/trust.py FAULT [--trials N] [--seed N] [--repeats 1|many] [--methods ess,mls] [--verbose]

FAULT is clean, drift, clicks, dropouts, variance, clipping, truncated or precision.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from sweeprig import sim
from sweeprig.analysis import score
from sweeprig.analysis.methods import METHODS
from sweeprig.analysis.trust import examine
from sweeprig.core import Signal, write_audio

RATE = 24000  # of the short trials, to save time
CODES = {
    "drift": {"clock_drift"},
    "clicks": {"impulsive_noise"},
    "dropouts": {"dropout"},
    "variance": {"time_variance"},
    "clipping": {"clipping"},
    "truncated": {"truncated"},
}


def spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def draw_method(random, kinds, repeats):
    kind = str(random.choice(kinds))
    common = {"rate": RATE, "repeats": repeats, "level_db": -12}
    if kind in ("mls", "irs"):
        return METHODS[kind](order=14, **common)
    if kind in ("rpms", "noise"):
        return METHODS[kind](duration_s=0.7 if kind == "rpms" else 2.5, **common)
    return METHODS[kind](duration_s=random.uniform(0.8, 1.6), f1_hz=20, gap_s=0.5, **common)


def draw_rig(random, folder, rate=RATE):
    """The stages before the room, the room, and those after it."""
    before = [sim.Delay(delay_samples=random.uniform(0, 3000))]
    if random.random() < 0.7:
        before.append(sim.Filter(name="bass", type="highpass", frequency_hz=spread(random, 5, 100)))
    if random.random() < 0.5:
        before.append(sim.Polynomial(coefficients=[1, random.uniform(-0.05, 0.05), random.uniform(-0.1, 0.1)]))
    if random.random() < 0.5:
        before.append(sim.Filter(name="treble", type="lowpass", frequency_hz=spread(random, rate / 8, rate / 2.4)))
    room = None
    if random.random() < 0.6:
        rt60_s = random.uniform(0.1, 0.3)
        times = np.arange(round(1.2 * rt60_s * rate)) / rate
        taps = spread(random, 0.003, 0.03) * random.standard_normal(len(times)) * 10 ** (-3 * times / rt60_s)
        taps[:100], taps[0] = 0, 0.5
        write_audio(path := folder / f"{random.integers(2**62)}.wav", Signal(np.pad(taps, (300, 0)) / 2, rate))
        room = sim.ImpulseResponse(name="room", file=path)
    spectrum = str(random.choice(["white", "pink", "brown", "speech"]))
    after = [sim.Noise(spectrum=spectrum, level_db=random.uniform(-85, -50))]
    if random.random() < 0.4:
        after.append(sim.Hum(level_db=random.uniform(-80, -50), frequency_hz=float(random.choice([50, 60]))))
    card = []
    if random.random() < 0.3:
        card.append(sim.Adc(highpass_hz=5, passband=0.45, dc_offset=0.001))
    if random.random() < 0.5:
        card.append(sim.Quantiser(bits=16, dither=bool(random.random() < 0.5)))
    return before, room, after, card


def draw_stages(random, fault, method, folder, options):
    """The rig without the fault, and with it."""
    before, room, after, card = draw_rig(random, folder)
    middle, length_s = [room] * bool(room), method.stimulus().duration_s
    clean = [*before, *middle, *after, *card]
    if fault == "drift":
        ppm = spread(random, 0.05, 200) * random.choice([-1, 1])
        return clean, [*before, *middle, *after, sim.ClockDrift(ppm=ppm), *card]
    if fault == "clicks":
        count = method.repeats * (1 + (method.kind == "irs")) + (method.kind in ("mls", "irs", "rpms"))
        times = np.concatenate([n + random.random(random.integers(1, 3)) for n in range(count)]) * length_s / count
        sound = options.sound or str(random.choice(["click", "clap"]))
        ringing = {"room": "room"} if room and not options.sound and random.random() < 0.5 else {}
        clicks = sim.Clicks(times_s=list(times), sound=sound, peak_db=random.uniform(-40, -3), **ringing)
        return clean, [*before, *middle, clicks, *after, *card]
    if fault == "dropouts":
        kind, size = str(random.choice(["lost", "inserted", "muted"])), round(spread(random, 1, 2048))
        size = int(random.choice([size, 1 << int(random.integers(5, 11))]))
        return clean, [*clean, sim.Dropouts(type=kind, samples=size, times_s=[random.uniform(0.05, 0.95) * length_s])]
    if fault == "variance":
        stage = [
            sim.GainDrift(db_per_s=spread(random, 0.002, 0.5) * random.choice([-1, 1])),
            sim.GainDrift(rms_db=spread(random, 0.01, 1), bandwidth_hz=1),
            sim.Fan(
                frequency_hz=random.uniform(3, 20), depth=spread(random, 1e-3, 0.05), delay_s=spread(random, 1e-8, 1e-5)
            ),
            sim.Heating(rise_k=spread(random, 30, 3000)),
            sim.Delay(name="air", delay_s=0.01, air={"draught_k": spread(random, 0.003, 1), "bandwidth_hz": 0.5}),
        ][random.integers(5)]
        if stage.kind == "delay":
            clean = [*before, sim.Delay(name="air", delay_s=0.01), *middle, *after, *card]
        return clean, [*before, stage, *middle, *after, *card]
    if fault == "clipping":
        clip = sim.Clip(level_db=-12 - random.uniform(0.3, 8), oversampling=8)
        return clean, [before[0], clip, *before[1:], *middle, sim.Gain(gain_db=0), *after, *card]
    return clean, clean


def error_db(estimate, truth):
    return score(estimate, truth, band_hz=(100, estimate.response.rate / 3)).values["complex_error_db"]


def trial(fault, seed, folder, options):
    random = np.random.default_rng([seed, len(fault)])
    repeats = int(random.integers(2, 4)) if options.repeats == "many" else int(options.repeats)
    # A periodic method refuses a recording that has no whole period left.
    kinds = [kind for kind in options.methods.split(",") if fault != "truncated" or kind not in ("mls", "irs", "rpms")]
    method = draw_method(random, kinds, repeats)
    clean, faulty = draw_stages(random, fault, method, folder, options)
    stimulus, device = method.stimulus(), sim.VirtualDevice(sim.Rig(clean), rate=RATE, seed=seed)
    capture, truth = device.play_record(stimulus), device.truth()
    if not truth.depends_on_drive:
        exact = truth.small_signal_response()
    else:
        exact = truth.tone_response(-12) if method.drive == "tone" else truth.best_fit_response(stimulus)
    base = None if fault == "clean" else method.estimate(capture)
    if faulty is not clean:
        capture = sim.VirtualDevice(sim.Rig(faulty), rate=RATE, seed=seed).play_record(stimulus)
    if fault == "truncated":
        samples, cut = capture.recording.samples, round(random.uniform(0.05, 0.4) * stimulus.length)
        late = Signal(samples[:, cut:], RATE, cut / RATE)
        capture = replace(capture, recording=late if random.random() < 0.5 else Signal(samples[:, : -2 * cut], RATE))
    start = time.process_time()
    plain = method.estimate(capture)
    middle = time.process_time()
    estimate = examine(capture, method)
    cost = (time.process_time() - middle) / (middle - start)
    codes, errors = (
        {finding.code for finding in estimate.findings},
        [error_db(e, exact) for e in (base or plain, plain, estimate)],
    )
    odd = codes != CODES.get(fault, set()) and (codes or errors[1] - errors[0] > 3)
    if options.verbose and (
        odd or (errors[2] - errors[0] > 3 and fault in ("drift", "clicks", "dropouts") and repeats > 1)
    ):
        print(seed, method.kind, repeats, np.round(errors, 1), sorted(codes), [stage.kind for stage in clean])
        print("   ", *(stage.model_dump(exclude_defaults=True) for stage in faulty if stage not in clean))
        print(*(f"     {finding.message[:170]}\n" for finding in estimate.findings), end="")
    return codes, *errors, cost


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
    parser.add_argument("--methods", default="ess,ess,ess,sss,linear,mls,irs,rpms")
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
        print(
            f"clean: {sum(map(bool, codes))} of {len(codes)} have a finding; {(repaired - plain).max():.2f} dB worse;",
            end=" ",
        )
        print(f"examine costs {np.median(cost):.1f} estimates")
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
