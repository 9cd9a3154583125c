"""The loopback test's check of crosstalk, with each output playing alone, both in phase, and both in antiphase.

There are two kinds. One channel leaks into the other, through resistance or capacitance. And both outputs load a weak
power supply, which leaks their sum into the inputs, so that driving them in antiphase cancels it. On an input with
nothing plugged in, the two can be read directly. On a looped input the supply's leak hides under the signal, and is
told from the other kind by its first-order rise towards the bass.

`card` is the soundcard under test, with what earlier checks have learnt of it. A loop is a path from one of its outputs
through a cable to an input. A `leak` is a complex amplitude re the signal in a looped input, and its `noise` is an RMS
on the same scale.
"""

import numpy as np

from ...core.arrays import Complex, Real, db_to_amplitude, power_db
from ..estimate import DETECTION_RATIO
from .loopback import Loopback

MAX_LEAK = db_to_amplitude(-70)  # 0.03 %, which is still an error of 3 % in a signal 40 dB below the other channel
TONES_HZ = (30, 80, 215, 995)  # away from hum and from each other's harmonics. A fifth tone lies in the treble.
FEEDS = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])  # the outputs' gains: each alone, in phase, and in antiphase
MIN_TONE_SNR = 100  # as a power ratio, 20 dB: a noisier tone cannot serve as the reference for its leak
MIN_CANCELLATION = 2  # antiphase must lower a leak by 6 dB for the supply to be its cause
MODEL_ERROR = 1e-3  # the least error that is assumed: of a leak's amplitude, and of the power that is fitted
SUPPLY_CORNERS_HZ = np.geomspace(3, 500, 1500)  # the corner frequencies that are tried for the supply's leak


def check_crosstalk(card: Loopback) -> None:
    """Play five tones with each of `FEEDS`, and read the crosstalk of a card with two channels."""
    period = round(card.rate / 5)  # every tone is a multiple of 5 Hz
    nominal_hz = np.array([*TONES_HZ, min(10000, 5 * (card.rate // 15))], dtype=float)
    multitone = np.sin(2 * np.pi * np.outer(nominal_hz, np.arange(period)) / period / 5).mean(axis=0)
    tones_hz = nominal_hz * (card.rate / 5 / period)
    steps = card.play_steps(multitone, db_to_amplitude(card.drive_db + 6) * FEEDS, card.rate // 2)
    # Both have the shape (feeds, inputs, tones). Feeds 0 and 1 are the outputs alone, 2 is in phase and 3 antiphase.
    amplitudes, noise_power = map(np.array, zip(*(card.read_tones(step, tones_hz) for step in steps), strict=True))
    usable = np.all(np.abs(amplitudes[2]) ** 2 > MIN_TONE_SNR * noise_power[2], axis=0)
    if card.loops < 2:
        signal = amplitudes[2:, 0]
        _check_open_input(card, tones_hz, amplitudes[2:, 1] / signal, np.sqrt(noise_power[2:, 1]) / np.abs(signal))
    elif not usable[: len(TONES_HZ)].all():
        card.result.unchecked.append("crosstalk: the tones are too near the noise")
    else:
        # Each ratio is taken within one step, so that the clocks drop out. The step in phase undoes skew and imbalance.
        amplitudes = amplitudes[..., usable]
        scale = np.array([amplitudes[2, 1 - i] / amplitudes[2, i] / amplitudes[1 - i, 1 - i] for i in (0, 1)])
        noise = np.sqrt(noise_power[[1, 0], [0, 1]][:, usable]) * np.abs(scale)
        _check_looped_inputs(card, tones_hz[usable], amplitudes[[1, 0], [0, 1]] * scale, noise)


def _check_open_input(card: Loopback, tones_hz: Real, leaks: Complex, noise: Real) -> None:
    """Judge the leaks into an unplugged input. The two rows are with the outputs in phase and in antiphase."""
    _add_reading(card, "crosstalk_in_phase_db", "Crosstalk in phase, 30 Hz", leaks[0, :1], noise[0, :1])
    _add_reading(card, "crosstalk_antiphase_db", "Crosstalk in antiphase, 30 Hz", leaks[1, :1], noise[1, :1])
    in_phase, antiphase = _significant(leaks, noise)
    _judge_channel_leak(card, tones_hz, antiphase)
    if in_phase[0] > MIN_CANCELLATION * antiphase[0]:
        _judge_supply_leak(card, in_phase[0], "Drive the two outputs in antiphase")


def _check_looped_inputs(card: Loopback, tones_hz: Real, leaks: Complex, noise: Real) -> None:
    """Judge the leak into each looped input from the other output alone. `leaks` has a row for each input.

    That leak holds the supply's part once. With both outputs it would hold it twice in phase, and not at all in
    antiphase.
    """
    for key, tone in (("crosstalk_low_db", 0), ("crosstalk_mid_db", 3), ("crosstalk_high_db", 4)):
        if tone < len(tones_hz):
            _add_reading(card, key, f"Crosstalk, {tones_hz[tone]:.0f} Hz", leaks[:, tone], noise[:, tone])
    fits = [_fit_supply_leak(tones_hz, *row) for row in zip(leaks, noise, strict=True)]
    unplug = f"unplug input {card.inputs[1]}"
    if any(fit is None for fit in fits):
        advice = f"{unplug}, and qualify again to read it there"
        card.result.unchecked.append(f"crosstalk in phase and in antiphase: {advice}")
        _judge_channel_leak(card, tones_hz, _significant(leaks, noise).max(axis=0))
        return
    supply = np.array(fits)
    in_phase = (leaks + supply)[:, 0]
    antiphase = leaks - supply
    noise = 2 * noise + MODEL_ERROR * np.abs(supply)  # with what the fit adds
    for key, feed, leak in (("in_phase", "phase", in_phase), ("antiphase", "antiphase", antiphase[:, 0])):
        _add_reading(card, f"crosstalk_{key}_db", f"Crosstalk in {feed}, 30 Hz, inferred", leak, noise[:, 0])
    _judge_channel_leak(card, tones_hz, _significant(antiphase, noise).max(axis=0))
    weak_supply = _significant(2 * supply, noise)[:, 0] > MAX_LEAK
    advice = f"To confirm it, {unplug} and qualify again. Then drive the two outputs in antiphase"
    _judge_supply_leak(card, _significant(in_phase, noise[:, 0]).max(where=weak_supply, initial=0), advice)


def _fit_supply_leak(tones_hz: Real, leak: Complex, noise: Real) -> Complex | None:
    """Return the supply's part of a leak at each tone, or None if the leak does not fit the model.

    The model is a + b j f + c / (1 + j f / corner), with real a, b and c, for resistance, capacitance and the supply.
    It is fitted to `TONES_HZ` by weighted least squares, for each of `SUPPLY_CORNERS_HZ`.
    """
    fitted = len(TONES_HZ)
    weights = 1 / (noise + MODEL_ERROR * np.abs(leak))[:fitted]
    target = leak[:fitted] * weights

    def fit(corner_hz: float) -> tuple[float, Complex]:
        terms = np.array([np.ones(len(tones_hz)), 1j * tones_hz / 1000, 1 / (1 + 1j * tones_hz / corner_hz)])
        design = (terms[:, :fitted] * weights).T
        coefficients = np.linalg.lstsq(np.r_[design.real, design.imag], np.r_[target.real, target.imag])[0]
        return float(np.sum(np.abs(design @ coefficients - target) ** 2)), coefficients[2] * terms[2]

    misfit, supply = min(map(fit, SUPPLY_CORNERS_HZ), key=lambda result: result[0])
    return None if misfit > DETECTION_RATIO + MODEL_ERROR * np.sum(np.abs(target) ** 2) else supply


def _significant(leak: Complex, noise: Real) -> Real:
    """Return the magnitude of each leak, or 0 where noise could explain it."""
    return np.where(np.abs(leak) ** 2 > DETECTION_RATIO * noise**2, np.abs(leak), 0)


def _add_reading(card: Loopback, key: str, label: str, leak: Complex, noise: Real) -> None:
    levels_db = [power_db(magnitude**2) if magnitude else None for magnitude in _significant(leak, noise)]
    card.result.add_reading(key, label, levels_db, "dB", f"below {power_db(DETECTION_RATIO * noise.max() ** 2):.0f} dB")


def _judge_channel_leak(card: Loopback, tones_hz: Real, magnitudes: Real) -> None:
    if magnitudes.max() > MAX_LEAK:
        level_db = power_db(magnitudes.max() ** 2)
        message = f"the channels leak into each other at {level_db:.1f} dB ({tones_hz[magnitudes.argmax()]:.0f} Hz)"
        advice = "Check that the system records in stereo. A reference channel leaks as much into a weak signal"
        card.result.add_fault("crosstalk", level_db, "dB", message, advice)


def _judge_supply_leak(card: Loopback, magnitude: float, advice: str) -> None:
    if magnitude > MAX_LEAK:
        level_db = power_db(magnitude**2)
        message = f"outputs in phase leak into the inputs at {level_db:.1f} dB at 30 Hz, as through a weak supply"
        card.result.add_fault("supply_crosstalk", level_db, "dB", message, advice)
