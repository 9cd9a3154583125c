"""How well limits from golden units sort simulated loudspeakers: `python benchmarks/limits.py [SETUP ...]`.

For each set-up, limits are made from golden units whose parameters scatter, with the defaults of `sweeprig limits`.
More units with the same scatter are then judged: good ones, and ones with a fault each. "Click" rows add a click or a
clap in the room at a random time and level. Each line counts the units that passed, failed and stayed undecided.

The units are judged in memory, which gives the verdicts of `sweeprig check` without the time that storing takes.
"""

import argparse
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sweeprig import analysis, sim
from sweeprig.harness.limits.golden import GoldenOptions, make_limits
from sweeprig.harness.limits.judging import judge
from sweeprig.harness.limits.units import Unit, estimate_unit
from sweeprig.harness.results.verdicts import limit_text

SCATTERED = ("fs_hz", "qms", "qes", "re_ohm", "le_h", "sd_m2", "mms_kg", "box_m3")
FAULTS = ("reversed", "notch", "distortion", "rattle")
ROWS = ("good", *FAULTS, "click, good", "click, bad")
MIDRANGE = {"fs_hz": 110, "qms": 5.0, "qes": 0.9, "re_ohm": 3.4, "le_h": 1e-4, "sd_m2": 0.003, "mms_kg": 0.003}


@dataclass(frozen=True)
class Setup:
    """A loudspeaker and its measurement. The rattle begins at an excursion that the level reaches."""

    sweep: dict[str, Any] = field(default_factory=dict)
    golden: int = 5
    noise_dba: float = 20
    notch_q: float = 4
    rattle_mm: float = 1.8
    driver: dict[str, Any] = field(default_factory=dict)
    room: bool = False
    allow: str | None = None


SETUPS = {
    "woofer": Setup(),
    "one-golden": Setup(golden=1),
    "quiet-drive": Setup({"level_db": -20}, rattle_mm=0.8),
    "loud-drive": Setup({"level_db": -8}, rattle_mm=3),
    "short-sweep": Setup({"rate": 44100, "f1_hz": 20, "duration_s": 1}),
    "long-sweep": Setup({"f1_hz": 20, "f2_hz": 5000, "duration_s": 4}),
    "repeats": Setup({"repeats": 2, "duration_s": 1}),
    "noisy": Setup(noise_dba=35),
    "silent": Setup(noise_dba=-40),
    "narrow-notch": Setup(notch_q=15),
    "wide-notch": Setup(notch_q=0.7),
    "midrange": Setup({"f1_hz": 30, "level_db": -16}, rattle_mm=0.9, driver=MIDRANGE | {"box_m3": 0.002}),
    "48-khz": Setup({"rate": 48000}),
    "room": Setup({"duration_s": 4}, room=True, allow="interference"),
}


def measure(setup: Setup, fault: str | None, click: bool, random: np.random.Generator) -> Unit:
    """Build one unit, with each parameter drawn from a normal distribution of 3 %, and measure it."""
    method = analysis.ExponentialSweep(**{"rate": 24000, "level_db": -12, "gap_s": 0.5} | setup.sweep)
    woofer = sim.load_rig("woofer")
    keys = woofer.stages[0].model_dump(exclude_defaults=True) | setup.driver
    keys |= {key: keys[key] * random.normal(1, 0.03) for key in SCATTERED}
    for key in ("force_factor", "stiffness"):
        keys[key] = [value * random.normal(1, 0.03) * (2 if fault == "distortion" else 1) for value in keys[key]]
    keys["rattle"] = keys["rattle"] | {"threshold_mm": setup.rattle_mm} if fault == "rattle" else None
    stages = [sim.Loudspeaker(**keys), woofer.stages[1]]
    if fault == "reversed":
        stages.append(sim.Filter(b=[-1], a=[1]))
    if fault == "notch":
        stages.append(_notch(np.exp(random.uniform(np.log(100), np.log(4000))), setup.notch_q, method.rate))
    if setup.room:
        stages += [stage for stage in sim.load_rig("living-room").stages if isinstance(stage, sim.Room)]
    if click:
        sound = {"sound": str(random.choice(["click", "clap"])), "peak_db": random.uniform(-60, -10)}
        stages.append(sim.Clicks(times_s=[random.uniform(0, method.duration_s)], **sound))
    stages.append(sim.Noise(spectrum="pink", level_dba=setup.noise_dba))
    rig = sim.Rig(stages, full_scale_spl_db=woofer.full_scale_spl_db)
    capture = sim.VirtualDevice(rig, rate=method.rate, seed=int(random.integers(2**31))).play_record(method.stimulus())
    return estimate_unit(analysis.examine(capture, method), "unit", capture)


def _notch(hz: float, q: float, rate: int) -> sim.Filter:
    """Return the peaking filter of the Audio EQ Cookbook, with a gain of -3 dB."""
    angle = 2 * np.pi * hz / rate
    alpha = np.sin(angle) / (2 * q)
    root = 10 ** (-3 / 40)
    middle = -2 * np.cos(angle)
    return sim.Filter(b=[1 + alpha * root, middle, 1 - alpha * root], a=[1 + alpha / root, middle, 1 - alpha / root])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setups", nargs="*", metavar="SETUP", help=f"of {', '.join(SETUPS)}; by default woofer")
    parser.add_argument("--units", type=int, default=100, help="in each row")
    parser.add_argument("--sets", type=int, default=1, help="of golden units, against each of which all are judged")
    parser.add_argument("--rows", nargs="+", default=ROWS, choices=ROWS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="say why for each verdict that is not the right one")
    options = parser.parse_args()
    for name in options.setups or ["woofer"]:
        setup = SETUPS[name]
        random = np.random.default_rng([options.seed, list(SETUPS).index(name)])
        sets = [[measure(setup, None, False, random) for _ in range(setup.golden)] for _ in range(options.sets)]
        all_limits = [make_limits(golden, GoldenOptions(allow=setup.allow))[0] for golden in sets]
        for row in options.rows:
            counts: list[Counter[str]] = [Counter() for _ in all_limits]
            for number in range(options.units):
                fault = FAULTS[number % len(FAULTS)] if row == "click, bad" else row if row in FAULTS else None
                unit = measure(setup, fault, row.startswith("click"), random)
                for count, limits in zip(counts, all_limits, strict=True):
                    verdict = judge(unit, limits).result
                    count[verdict.status] += 1
                    right = {"failed" if fault else "passed", *(["undecided"] if row.startswith("click") else [])}
                    if options.verbose and verdict.status not in right:
                        print(f"    {fault}: {limit_text(verdict.worst)}", *(each.code for each in verdict.findings))
            cells = (f"{count['passed']:3} {count['failed']:3} {count['undecided']:3}" for count in counts)
            print(f"{name:13} {row:12} passed, failed, undecided: {' | '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
