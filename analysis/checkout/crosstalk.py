"""Crosstalk with one output playing, with both in phase, and with both in antiphase.

What gets in through a weak supply follows the outputs' sum, so antiphase cancels it. On an open input that can be read.
On a looped one it hides under the signal, and is told from other crosstalk by its first-order rise towards the bass.
"""

import numpy as np

from ...core.arrays import Complex, Real, amplitude, power_db
from ..tables import SIGNIFICANT
from .bench import Bench
from .lines import lines

_LIMIT = amplitude(-70)
_TONES_HZ = (30, 80, 215, 995)  # away from hum and from each other's harmonics; a fifth lies in the treble
_FEEDS = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
_BOTH = (("crosstalk_in_phase_db", "in phase"), ("crosstalk_antiphase_db", "in antiphase"))


def check_crosstalk(bench: Bench) -> None:
    """Levels are relative to the signal in a looped input."""
    hz = np.array([*_TONES_HZ, min(10000, 5 * (bench.rate // 15))], dtype=float)
    period = np.sin(2 * np.pi * np.outer(hz, np.arange(round(bench.rate / 5))) / round(bench.rate / 5) / 5).mean(axis=0)
    hz *= bench.rate / 5 / len(period)
    steps = bench.steps(period, amplitude(bench.drive_db + 6) * _FEEDS, bench.rate // 2)
    values, noise = (np.array(part) for part in zip(*(lines(bench, step, hz) for step in steps), strict=True))
    heard = np.all(np.abs(values[2]) ** 2 > 100 * noise[2], axis=0)
    if bench.looped < 2:
        _on_an_open_input(bench, hz, values[2:, 1] / values[2:, 0], np.sqrt(noise[2:, 1]) / np.abs(values[2:, 0]))
    elif not heard[:-1].all():
        bench.sheet.unchecked.append("crosstalk: the tones do not stand clear of the noise")
    else:
        hz, values, noise = hz[heard], values[..., heard], noise[..., heard]
        # Each ratio is taken within one step, so that the clocks drop out. The second factor undoes skew and imbalance.
        scale = np.array([values[2, 1 - i] / values[2, i] / values[1 - i, 1 - i] for i in (0, 1)])
        _on_looped_inputs(bench, hz, values[[1, 0], [0, 1]] * scale, np.sqrt(noise[[1, 0], [0, 1]]) * np.abs(scale))


def _on_an_open_input(bench: Bench, hz: Real, leaks: Complex, noise: Real) -> None:
    for (key, drive), leak, floor in zip(_BOTH, leaks, noise, strict=True):
        _read(bench, key, f"Crosstalk {drive}, 30 Hz", leak[:1], floor[:1])
    together, opposed = _clear(leaks, noise)
    _judge(bench, hz, opposed, together[0] if together[0] > 2 * opposed[0] else 0, "Drive")


def _on_looped_inputs(bench: Bench, hz: Real, leaks: Complex, noise: Real) -> None:
    for key, index in (("low", 0), ("mid", 3), ("high", 4))[: len(hz) - 2]:
        _read(bench, f"crosstalk_{key}_db", f"Crosstalk, {hz[index]:.0f} Hz", leaks[:, index], noise[:, index])
    fits = [_supply(hz, leak, floor) for leak, floor in zip(leaks, noise, strict=True)]
    if fits[0] is None or fits[1] is None:
        bench.sheet.unchecked.append(
            f"crosstalk in phase and in antiphase: unplug input {bench.names[1]}, and qualify again to read it there"
        )
        _judge(bench, hz, _clear(leaks, noise).max(axis=0), 0, "")
        return
    supply = np.array(fits)
    rest = leaks - supply
    noise = 2 * noise + 1e-3 * np.abs(supply)  # what the fit adds
    for (key, drive), leak in zip(_BOTH, (leaks + supply, rest), strict=True):
        _read(bench, key, f"Crosstalk {drive}, 30 Hz, inferred", leak[:, 0], noise[:, 0])
    together = _clear(leaks + supply, noise)[:, 0] * (_clear(2 * supply, noise)[:, 0] > _LIMIT)
    confirm = f"To confirm it, unplug input {bench.names[1]} and qualify again. Then drive"
    _judge(bench, hz, _clear(rest, noise).max(axis=0), together.max(), confirm)


def _supply(hz: Real, leak: Complex, noise: Real) -> Complex | None:
    """The last term of a + b jf + c / (1 + jf / corner), with real a, b and c. None if that is not the leak's shape."""
    fitted = len(_TONES_HZ)
    weights = 1 / (noise + 1e-3 * np.abs(leak))[:fitted]
    wanted, best = leak[:fitted] * weights, []
    for corner in np.geomspace(3, 500, 1500):
        shapes = np.array([np.ones(len(hz)), 1j * hz / 1000, 1 / (1 + 1j * hz / corner)])
        basis = (shapes[:, :fitted] * weights).T
        sizes = np.linalg.lstsq(np.vstack([basis.real, basis.imag]), np.r_[wanted.real, wanted.imag])[0]
        best.append((float(np.sum(np.abs(basis @ sizes - wanted) ** 2)), sizes[2] * shapes[2]))
    misfit, supply = min(best, key=lambda fit: fit[0])
    return None if misfit > SIGNIFICANT + 1e-3 * np.sum(np.abs(wanted) ** 2) else supply


def _clear(leak: Complex, noise: Real) -> Real:
    return np.where(np.abs(leak) ** 2 > SIGNIFICANT * noise**2, np.abs(leak), 0)


def _read(bench: Bench, key: str, label: str, leak: Complex, noise: Real) -> None:
    levels = [power_db(size**2) if size else None for size in _clear(leak, noise)]
    bench.sheet.read(key, label, levels, "dB", absent=f"below {power_db(SIGNIFICANT * noise.max() ** 2):.0f} dB")


def _judge(bench: Bench, hz: Real, between: Real, supply: float, drive: str) -> None:
    if between.max() > _LIMIT:
        level_db = power_db(between.max() ** 2)
        message = f"the channels leak into each other at {level_db:.1f} dB ({hz[between.argmax()]:.0f} Hz)"
        advice = "Check that the system records in stereo. A reference channel leaks as much into a weak signal"
        bench.sheet.blame("crosstalk", level_db, "dB", message, advice)
    if supply > _LIMIT:
        level_db = power_db(supply**2)
        message = f"outputs in phase leak into the inputs at {level_db:.1f} dB at 30 Hz, as through a weak supply"
        bench.sheet.blame("supply_crosstalk", level_db, "dB", message, f"{drive} the two outputs in antiphase")
