"""The loopback test's checks of noise, DC offset, clock drift and dropouts, from silence and from a steady sine.

A noise gate or undithered rounding hides the noise in silence, so the noise is read under the sine as well. The
sine's phase against time tests the clocks: it is constant with one clock, has a slope with two, and jumps at a dropout.

`card` is the soundcard under test, with what earlier checks have learnt of it. A loop is a path from one of its outputs
through a cable to an input. The sine is analysed in blocks, and a phasor is its complex amplitude in one.
"""

import numpy as np
from scipy import fft

from ...core.arrays import Complex, db_to_amplitude, power_db
from .loopback import DROPOUT_ADVICE, KAISER_BETA, Loopback

TONE_HZ = 1025  # has 41 whole cycles in a block, but no whole number of samples in a cycle
BLOCK_S = 0.04  # its bins are 25 Hz apart, so the tone and any hum fill few of them
BLOCKS = 40  # 1.6 s of tone
HOPS_PER_BLOCK = 4  # blocks overlap by three quarters, so that no glitch hides under the window's skirts
DIGITAL_SILENCE = 1e-20  # -200 dB, which no analogue path reaches
MAX_NOISE_DB = -80.0  # RMS, 16 dB worse than dithered 16 bits
MAX_DC_OFFSET = 1e-3  # of full scale: -60 dB
MIN_DC_OVER_NOISE = 0.1  # re the noise's RMS. A smaller mean may be the noise's own.
JUMP_RATIO = 10  # a change of the phasor by so many times its median change is a dropout; noise makes none
MIN_JUMP = 0.01  # radians or nepers. One lost sample shifts the tone's phase by more, at rates up to 384 kHz.
DRIFT_SIGMAS = 5  # standard errors, which chance passes in fewer than one test per million
MAX_DRIFT_PPM = 0.5  # a larger drift is a fault: this one turns 20 kHz by 3.6 degrees in each second


def record_silence(card: Loopback) -> None:
    """Record silence. Its DC offset is subtracted from all later recordings."""
    silence = card.play(np.zeros(card.rate // 2))
    card.dc_offset = silence.mean(axis=-1, keepdims=True)
    card.silence = silence - card.dc_offset


def check_steady_tone(card: Loopback) -> None:
    """Play a sine, and check the noise, the DC offset and the clocks.

    The noise under the sine comes from the median power of all bins in all blocks, which ignores the tone and any hum.
    For Gaussian noise that median is ln 2 times the mean.
    """
    block = round(BLOCK_S * card.rate)
    omega = 2 * np.pi * round(TONE_HZ * BLOCK_S) / block
    (tone,) = card.play_steps(np.sin(omega * np.arange(block)), [db_to_amplitude(card.drive_db)], BLOCKS * block)
    window = np.kaiser(block, KAISER_BETA)
    spectra = fft.rfft(tone.reshape(len(tone), -1, block) * window)
    card.noise_power = np.median(np.abs(spectra) ** 2, axis=(1, 2)) / np.log(2) / np.sum(window**2)
    _check_noise_and_offset(card)
    hop = block // HOPS_PER_BLOCK
    frames = np.lib.stride_tricks.sliding_window_view(tone[0], block)[::hop]
    phasors = frames @ (window * np.exp(-1j * omega * np.arange(block)))
    _check_clock(card, phasors * np.exp(-1j * omega * (hop * np.arange(len(frames)))), omega, hop)


def _check_noise_and_offset(card: Loopback) -> None:
    idle = card.silence.var(axis=-1)[: card.loops]
    driven = card.noise_power[: card.loops]
    offsets = card.dc_offset[: card.loops, 0]
    for key, label, powers in (("noise_db", "Noise floor", idle), ("tone_noise_db", "Noise under a tone", driven)):
        levels_db = [power_db(power) if power > DIGITAL_SILENCE else None for power in powers]
        card.result.add_reading(key, label, levels_db, "dB RMS", absent="below -200 dB: the path is digital, or gated")
    card.result.add_reading("dc_offset", "DC offset", offsets, "FS")
    if (noise_db := power_db(max(*idle, *driven))) > MAX_NOISE_DB:
        advice = "Turn the input gain down, set the card to 24 bits, and look for a ground loop"
        card.result.add_fault("noise", noise_db, "dB RMS", f"the noise is {noise_db:.1f} dB RMS", advice)
    if abs(offset := max(offsets, key=abs)) > max(MAX_DC_OFFSET, MIN_DC_OVER_NOISE * np.sqrt(idle.max())):
        advice = "It costs headroom. Switch on the card's high-pass filter, if it has one"
        card.result.add_fault("dc_offset", offset, "FS", f"the DC offset is {offset:.2g} of full scale", advice)


def _check_clock(card: Loopback, phasors: Complex, omega: float, hop: int) -> None:
    """Check for dropouts and clock drift, from the phasor of a sine of `omega` radians a sample at every `hop` samples.

    The drift is the slope of the phase. For n independent values that scatter by s, a fitted slope has the standard
    error s sqrt(12 / n^3); overlapping blocks multiply its variance by `HOPS_PER_BLOCK`. After a dropout, the median
    step of the phase serves instead of a fit.
    """
    log_steps = np.log(phasors[1:] / np.where(phasors[:-1] == 0, 1e-300, phasors[:-1]) + 1e-300)
    slope = float(np.median(log_steps.imag))
    deviations = np.abs(log_steps - 1j * slope)
    uncertainty = float(np.median(deviations))
    if len(jumps := np.flatnonzero(deviations > max(JUMP_RATIO * uncertainty, MIN_JUMP))):
        count = 1 + int(np.count_nonzero(np.diff(jumps) > HOPS_PER_BLOCK))  # one dropout shows in overlapping blocks
        duration_s = len(phasors) * hop / card.rate
        message = f"a steady tone broke {count} time(s) in {duration_s:.1f} s, so other readings may be wrong"
        card.result.add_fault("dropout", count, "in one take", message, DROPOUT_ADVICE)
    else:
        phase = np.cumsum(log_steps.imag)
        hops = np.arange(len(phase))
        slope = np.polyfit(hops, phase, 1)[0]
        uncertainty = DRIFT_SIGMAS * np.std(phase - slope * hops) * np.sqrt(HOPS_PER_BLOCK * 12 / len(phase) ** 3)
    ppm = 1e6 * (1 / (1 + slope / (omega * hop)) - 1)
    significant = abs(slope) > uncertainty
    known = significant or 1e6 * uncertainty / (omega * hop) < MAX_DRIFT_PPM
    card.result.add_reading("drift_ppm", "Clock drift", [ppm if known else None], "ppm", "the tone is too unsteady")
    if significant and abs(ppm) > MAX_DRIFT_PPM:
        card.clock_ratio = 1 + 1e-6 * ppm
        message = f"the recorder's clock is {abs(ppm):.3g} ppm {'fast' if ppm > 0 else 'slow'}"
        card.result.add_fault("clock_drift", ppm, "ppm", message, "Play and record on one card, or lock their clocks")
