"""The loud checks: THD against level, and the highest level at which an MLS still comes through."""

import math

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Real, amplitude, power_db
from ...core.levels import levels
from ..methods.mls import sequence_of
from ..tables import SIGNIFICANT
from .bench import FULL_SCALE, Bench
from .lines import lines
from .pulse import BETA
from .sheet import Reading

_LIMIT_DB = -60.0  # 0.1 %
_ORDERS = 9
_MLS_ORDER = 12


def check_thd(bench: Bench) -> None:
    """A sine near 1 kHz, up to the last whole decibel that the input has room for."""
    sheet, period = bench.sheet, round(bench.rate / 50)
    cycles = next(count for count in (21, 19, 23, 17) if math.gcd(count, period) == 1)  # aliases miss the orders
    hz = cycles * bench.rate / period * np.arange(1, _ORDERS + 1)
    room_db = power_db(max(FULL_SCALE - np.abs(bench.offset).max(), 0.01) ** 2) - bench.gain_db
    top = _top(bench, "THD", min(-1, math.floor(room_db)), 0)
    steps_db = [top - down for down in (40, 30, 24, 18, 15, 12, 10, 8, 6, 5, 4, 3, 2, 1, 0)]
    steps = _staircase(bench, np.sin(2 * np.pi * cycles * np.arange(period) / period), steps_db, 5 * period)
    worst = {}
    for level_db, step in zip(steps_db, steps, strict=True):
        if bench.clipped(step):  # crosstalk or an echo has added to the level
            break
        values, noise = (part[: bench.looped] for part in lines(bench, step, hz[hz < 0.45 * bench.rate]))
        power = np.abs(values) ** 2
        own = power[:, :1].clip(1e-300)
        floor = SIGNIFICANT * noise[:, 1:] / own
        thd = np.sum(power[:, 1:] / own, axis=1, where=power[:, 1:] / own > floor)
        known = tuple(power_db(share) if share else None for share in thd)
        note = f"no harmonic above {power_db(floor.max()):.0f} dB" if None in known else ""
        sheet.thd_db[level_db] = Reading(f"THD at {level_db} dBFS", known, "dB", note)
        worst[level_db] = power_db(thd.max())
    if (worst_db := max(worst.values(), default=_LIMIT_DB)) > _LIMIT_DB:
        where = max(worst, key=lambda level_db: worst[level_db])
        clean = [level_db for level_db in worst if level_db < where and worst[level_db] <= _LIMIT_DB]
        advice = f"Keep sines at or below {clean[-1]} dBFS" if clean else "Check the word length, dither and effects"
        sheet.blame("distortion", worst_db, "dB", f"the THD reaches {worst_db:.1f} dB at {where} dBFS", advice)


def check_mls(bench: Bench) -> None:
    """Each level's answer is compared with that to a quiet MLS."""
    sheet, sequence, label = bench.sheet, sequence_of(_MLS_ORDER), "Highest safe MLS level"
    overshoot_db = levels(Signal(np.tile(sequence, 3), bench.rate)).true_peak_db
    top = _top(bench, "an MLS", min(0, math.floor(0.05 - bench.gain_db)), overshoot_db + 0.05)
    quiet = min(math.floor(bench.drive_db) - 6, top - 3)
    steps_db = [quiet, *(level for level in range(quiet + 1, top + 1) if level > top - 14 or (top - level) % 2 == 0)]
    steps = _staircase(bench, sequence, steps_db, len(sequence))
    safe, floor = None, _error(bench, steps[0], steps[0])[1]
    if floor > amplitude(2 * -36):
        sheet.read("safe_mls_db", label, [None], "dBFS", absent="the noise is too near the signal")
        return
    limit = max(amplitude(2 * _LIMIT_DB), 2 * floor)
    for level_db, step in zip(steps_db[1:], steps[1:], strict=True):
        if _error(bench, steps[0], step)[0] > limit:
            if not bench.clipped(step):
                message = f"an MLS at {level_db} dBFS is distorted, though the recording stays below full scale"
                advice = f"Keep an MLS at or below {safe} dBFS" if safe is not None else "Use sweeps, not an MLS"
                sheet.blame("mls_overload", safe, "dBFS", message, advice)
            note = f"the error passes {power_db(limit):.0f} dB at {level_db} dBFS"
            break
        safe = level_db
    else:
        note = "the highest that was tried"
    sheet.readings["safe_mls_db"] = Reading(label, (safe,), "dBFS", note)


def _top(bench: Bench, what: str, wanted_db: int, overshoot_db: float) -> int:
    if wanted_db + overshoot_db <= bench.ceiling_db:
        return wanted_db
    top = math.floor(bench.ceiling_db - overshoot_db)
    bench.sheet.unchecked.append(
        f"{what} above {top} dBFS: its true peak would pass the ceiling of {bench.ceiling_db:g} dBFS. With only the "
        f"cables connected, --ceiling {math.ceil(wanted_db + overshoot_db)} lifts it"
    )
    return top


def _staircase(bench: Bench, period: Real, steps_db: list[int], length: int) -> list[Real]:
    return bench.steps(period, np.outer([amplitude(level) for level in steps_db], np.ones(len(bench.names))), length)


def _error(bench: Bench, quiet: Real, loud: Real) -> tuple[float, float]:
    """The share of `loud` that is no scaled and slightly shifted copy of `quiet`, and the most that noise explains."""
    window = np.kaiser(quiet.shape[-1], BETA / 2)
    frequencies = fft.rfftfreq(len(window))
    band = (frequencies > 200 / bench.rate) & (frequencies < 0.4)
    errors, floors, omega = [], [], 2 * np.pi * frequencies[band]
    for channel in range(bench.looped):
        first, second = (fft.rfft(samples[channel] * window)[band] for samples in (quiet, loud))
        weights = np.abs(first) ** 2 * omega
        first *= np.exp(1j * omega * (weights @ np.angle(second * first.conj())) / (weights @ omega))  # two clocks
        powers = np.vdot(first, first).real, np.vdot(second, second).real
        errors.append(1 - abs(np.vdot(first, second)) ** 2 / (powers[0] * powers[1]))
        idle = fft.rfft(bench.silence[channel, : len(window)] * window)[band]  # hum is not white
        noise = max(np.vdot(idle, idle).real, bench.noise[channel] * np.sum(window**2) * len(omega))
        floors.append(noise * (1 / powers[0] + 1 / powers[1]))
    return float(max(errors)), float(max(floors))
