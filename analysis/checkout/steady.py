"""Silence and a steady tone: noise, DC, the clocks, and samples that go missing."""

import numpy as np
from scipy import fft

from ...core.arrays import Complex, amplitude, power_db
from .bench import Bench
from .pulse import BETA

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
