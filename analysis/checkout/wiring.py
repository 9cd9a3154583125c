"""Whether the cables are there, and how long the way through them takes."""

import numpy as np

from ...core.arrays import amplitude, power_db
from .bench import Bench, TooLateError
from .pulse import Pulse, chirp

CAPTURES = 8
_FAINTEST = amplitude(-60)  # a lower gain is crosstalk, not a cable
_STEADY_SAMPLES = 0.1
_SKEW_SAMPLES = 0.02  # 3.6 degrees at the Nyquist frequency
_OPEN = ". If you unplugged it to read the crosstalk, ignore this"
_LATE = "or, if the card is very slow, record a longer tail (--tail)"


def check_wiring(bench: Bench) -> bool:
    """Find the loops, quietly at first, and a level that does not clip. False if the first loop is missing."""
    count, names = len(bench.names), bench.names
    for level_db in (bench.drive_db - 50, bench.drive_db - 25, bench.drive_db):
        gains = np.zeros((count, count))  # by output and input
        for output, weights in enumerate(np.eye(count)):
            recorded = bench.play(played := chirp(bench, level_db), weights)
            pulses = [Pulse(bench, played, channel) for channel in recorded]
            gains[output] = [pulse.height * (pulse.found and pulse.height > _FAINTEST) for pulse in pulses]
        if gains.any(axis=1).all() or gains.max() * amplitude(level_db + 25) > 1:
            break
    if count == 2 and gains[0, 1] > 2 * gains[0, 0]:
        message = f"the first output reaches input {names[1]}, not input {names[0]}"
        bench.sheet.blame("swapped", None, "", message, "Swap the cables, or the order of the inputs (--inputs)")
        return False
    wired = np.diag(gains) > gains.max() * amplitude(-40)
    if not wired.all():
        message = f"input {names[int(wired.argmin())]} does not hear its output"
        advice = f"Wire each output to its input and turn both up {_LATE}"
        bench.sheet.blame("no_signal", None, "", message, advice + (_OPEN if wired[0] else ""))
    bench.looped = int(wired.cumprod().sum())
    bench.sheet.inputs = names[: bench.looped]
    bench.gain_db = power_db(float(gains.max()) ** 2)
    bench.drive_db = min(bench.drive_db, round(-14 - bench.gain_db))
    return bool(wired[0])


def check_timing(bench: Bench) -> None:
    """Latency, its spread, skew and polarity."""
    sheet, played = bench.sheet, chirp(bench, bench.drive_db)
    takes = [[Pulse(bench, played, row) for row in bench.play(played)[: bench.looped]] for _ in range(CAPTURES)]
    if not all(pulse.found for take in takes for pulse in take):
        raise TooLateError
    times = np.array([[pulse.latency for pulse in take] for take in takes])
    doubt = float(np.median([max(pulse.uncertainty for pulse in take) for take in takes]))
    bench.latency = (float(times.min()), float(times.max()))
    spread = float(np.ptp(times[:, 0]))
    sheet.read("latency_s", "Latency", [np.median(times[:, 0]) / bench.rate], "s")
    sheet.read("latency_spread_s", f"Its range in {CAPTURES} captures", [spread / bench.rate], "s")
    if spread > max(_STEADY_SAMPLES, 2 * doubt):
        message = f"the latency varies by {1000 * spread / bench.rate:.3g} ms from capture to capture"
        advice = "For absolute delay and phase, loop one channel back and name it with --reference"
        sheet.blame("latency_spread", spread / bench.rate, "s", message, advice)

    inverted = [pulse.inverted(1000 / bench.rate) for pulse in takes[0]]
    sheet.read("polarity", "Polarity", [-1 if flipped else 1 for flipped in inverted], "")
    if any(inverted):
        which = " and ".join(str(name) for name, flipped in zip(bench.names, inverted, strict=False) if flipped)
        advice = "Check the cable's wiring. If the card itself inverts, --reference cancels what both inputs share"
        sheet.blame("polarity", None, "", f"the loop into input {which} inverts", advice)

    skew = float(np.median(times[:, 1] - times[:, 0])) if bench.looped == 2 else None
    sheet.read("skew_samples", "Skew", [skew], "samples", absent="it takes two loops")
    if skew is not None and abs(skew) > max(_SKEW_SAMPLES, doubt):
        message = f"input {bench.names[1]} is {abs(skew):.2f} samples {'late' if skew > 0 else 'early'}"
        advice = (
            f"The phase between the inputs, and against a reference, is {abs(skew) * 360e3 / bench.rate:.2g} degrees "
            "off for each kHz: allow for it"
        )
        sheet.blame("skew", skew, "samples", message, advice)
