"""The loud checks: THD against level, and the highest level at which an MLS still comes through.

Crosstalk with one output playing, with both in phase, and with both in antiphase.

What gets in through a weak supply follows the outputs' sum, so antiphase cancels it. On an open input that can be read.
On a looped one it hides under the signal, and is told from other crosstalk by its first-order rise towards the bass.

Silence and a steady tone: noise, DC, the clocks, and samples that go missing.

Tones in a steady recording, and the noise beside them.
"""

import math

import numpy as np
from scipy import fft

from ...core import Signal
from ...core.arrays import Complex, Real, amplitude, power_db
from ...core.fourier import Spectrum
from ...core.levels import levels
from ..estimate import SIGNIFICANT
from ..methods.mls import sequence_of
from .loopback import FULL_SCALE, Bench, Reading
from .wiring import BETA, LOBE

_BESIDE = np.outer([-1, 1], LOBE + 1 + np.arange(8)).ravel()  # in bins


def lines(bench: Bench, samples: Real, frequencies_hz: Real) -> tuple[Complex, Real]:
    """The amplitudes of tones that were played at these frequencies, and the noise power in each: (inputs, tones)."""
    window = np.kaiser(samples.shape[-1], BETA)
    window *= 2 / window.sum()
    spectrum, frequencies = Spectrum(samples * window, 0), frequencies_hz / bench.rate / bench.clock
    beside = np.abs(spectrum(frequencies[:, None] + _BESIDE / len(window))) ** 2
    white = bench.noise[:, None] * np.sum(window**2)
    floor = np.maximum(np.median(beside, axis=-1) / np.log(2), white)
    values = spectrum(frequencies)
    return values, np.maximum(floor, 1e-16 * np.max(np.abs(values)) ** 2)  # -160 dB: rounding is no tone


_NOISY_DB = -80.0  # 16 dB worse than dithered 16 bits
_OFFSET = 1e-3
_DRIFT_PPM = 0.5
_BLOCK_S = 0.04


def listen(bench: Bench) -> None:
    """Record silence. Its DC offset is taken out of all later recordings."""
    silence = bench.play(np.zeros(bench.rate // 2))
    bench.offset = silence.mean(axis=-1, keepdims=True)
    bench.silence = silence - bench.offset


def check_steady(bench: Bench) -> None:
    """A gate, or rounding with no dither, is quiet in silence. So the noise is also read under a tone."""
    sheet, block = bench.sheet, round(_BLOCK_S * bench.rate)
    turns = 2 * np.pi * round(1025 * _BLOCK_S) / block * np.arange(block)  # whole cycles, but not of whole samples
    gains = np.full((1, len(bench.names)), amplitude(bench.drive_db))
    (tone,) = bench.steps(np.sin(turns), gains, 40 * block)
    window = np.kaiser(block, BETA)
    blocks = tone.reshape(len(tone), -1, block) * window
    bench.noise = np.median(np.abs(fft.rfft(blocks)) ** 2, axis=(1, 2)) / np.log(2) / np.sum(window**2)

    idle, busy, offset = (row[: bench.looped] for row in (bench.silence.var(axis=-1), bench.noise, bench.offset[:, 0]))
    exact = "below -200 dB: the path is digital, or gated"
    for key, label, powers in (("noise_db", "Noise floor", idle), ("tone_noise_db", "Noise under a tone", busy)):
        sheet.read(key, label, [power_db(p) if p > 1e-20 else None for p in powers], "dB RMS", absent=exact)
    sheet.read("dc_offset", "DC offset", offset, "FS")
    if (worst_db := power_db(max(*idle, *busy))) > _NOISY_DB:
        advice = "Turn the input gain down, set the card to 24 bits, and look for a ground loop"
        sheet.blame("noise", worst_db, "dB RMS", f"the noise is {worst_db:.1f} dB RMS", advice)
    if abs(worst := max(offset, key=abs)) > max(_OFFSET, 0.1 * np.sqrt(idle.max())):
        advice = "It costs headroom. Switch on the card's high-pass filter, if it has one"
        sheet.blame("dc_offset", worst, "FS", f"the DC offset is {worst:.2g} of full scale", advice)

    # Blocks overlap by three quarters, so that no glitch hides under the window's skirts.
    frames = np.lib.stride_tricks.sliding_window_view(tone[0], block)[:: block // 4]
    starts = np.arange(len(frames)) * (block // 4)
    _check_clock(bench, frames @ (window * np.exp(-1j * turns)) * np.exp(-1j * turns[1] * starts), turns[1], block // 4)


def _check_clock(bench: Bench, phasors: Complex, omega: float, hop: int) -> None:
    """One clock leaves the tone's phase still, two turn it evenly, and lost samples make it jump."""
    sheet = bench.sheet
    moves = np.log(phasors[1:] / np.where(phasors[:-1] == 0, 1e-300, phasors[:-1]) + 1e-300)
    surprise = np.abs(moves - 1j * np.median(moves.imag))
    jumps = surprise > max(10 * float(np.median(surprise)), 0.01)
    if jumps.any():
        count = int(np.count_nonzero(np.diff(np.flatnonzero(jumps), prepend=-9) > 4))
        seconds = len(phasors) * hop / bench.rate
        message = f"a steady tone broke {count} time(s) in {seconds:.1f} s, so other readings may be wrong"
        advice = "Close other programs or enlarge the card's buffer, and qualify again"
        sheet.blame("dropout", count, "in one take", message, advice)
        turn, doubt = float(np.median(moves.imag)), float(np.median(surprise))
    else:
        phase = np.cumsum(moves.imag)
        index = np.arange(len(phase))
        turn, intercept = np.polyfit(index, phase, 1)
        doubt = 5 * float(np.std(phase - turn * index - intercept)) * np.sqrt(4 * 12 / len(phase) ** 3)
    ppm = 1e6 * (1 / (1 + turn / (omega * hop)) - 1)
    clear = abs(turn) > doubt
    known = clear or 1e6 * doubt / (omega * hop) < _DRIFT_PPM
    sheet.read("drift_ppm", "Clock drift", [ppm if known else None], "ppm", absent="the tone is too unsteady")
    if clear and abs(ppm) > _DRIFT_PPM:
        bench.clock = 1 + 1e-6 * ppm
        message = f"the recorder's clock is {abs(ppm):.3g} ppm {'fast' if ppm > 0 else 'slow'}"
        sheet.blame("clock_drift", ppm, "ppm", message, "Play and record on one card, or lock their clocks")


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
