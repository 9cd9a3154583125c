"""The measurements from which a Calibration is made."""

import math

import numpy as np
from scipy import fft

from ..core import Device, InputError, Signal
from ..core.arrays import amplitude, fades, power_db
from .loudspeaker.spectra import smoothed_response
from .methods.ess import ExponentialSweep

METER_HZ = 400.0  # many voltmeters read low at 1 kHz
_CALIBRATORS_HZ = (200.0, 1100.0)  # pistonphones run at 250 Hz
_CLEAR_DB, _STEADY_DB, _FLAT_DB = 20.0, 0.2, 1.0


def meter_tone(rate: int, level_db: float, duration_s: float) -> Signal:
    """A sine of this peak level, for a voltmeter."""
    length = round(duration_s * rate)
    fade = min(rate // 20, length // 2)
    sine = np.sin(2 * np.pi * METER_HZ * np.arange(length) / rate)
    return Signal(amplitude(level_db) * sine * fades(length, fade, fade), rate)


def dac_volts(meter_volts: float, level_db: float) -> float:
    """The voltage for a sample of 1.0, from the RMS that the meter showed for that tone."""
    return math.sqrt(2) * meter_volts / amplitude(level_db)


def loop_gain(device: Device, level_db: float) -> float:
    """The gain at 1 kHz from the output to the first input, negative if the loop inverts."""
    sweep = ExponentialSweep(rate=device.rate, duration_s=1.5, level_db=level_db, orders=1, against="stimulus")
    estimate = sweep.estimate(device.play_record(sweep.stimulus()))
    if estimate.findings or estimate.band_hz is None:
        cause = estimate.findings[0].message if estimate.findings else "it is valid in no band"
        raise InputError(f"the loopback cannot be trusted: {cause}")
    at_hz = np.array([1, 0.4, 2]) * min(1000, device.rate / 8)
    gains = smoothed_response(estimate.response, at_hz, 3, delay_s=estimate.delay_s or 0)[0]
    if (spread_db := float(np.ptp(20 * np.log10(np.abs(gains))))) > _FLAT_DB:
        raise InputError(
            f"the loop's gain varies by {spread_db:.1f} dB around 1 kHz. Wire the output straight to the input"
        )
    return math.copysign(abs(gains[0]), gains[0].real)


def calibrator_rms(recording: Signal) -> float:
    """The RMS of a calibrator's tone in the first channel, without the noise and rumble beside it."""
    samples, half = recording.samples[0], recording.length // 2
    if np.abs(samples).max() > 0.99:
        raise InputError("the calibrator's tone clips the input. Turn its gain down, or use 94 dB")
    window, f = np.blackman(half), fft.rfftfreq(half, 1 / recording.rate)
    power = 2 * np.abs(fft.rfft(samples[: 2 * half].reshape(2, -1) * window)) ** 2 / (half * np.sum(window**2))
    tone_hz = f[np.argmax(power.sum(axis=0) * (f >= _CALIBRATORS_HZ[0]) * (f <= _CALIBRATORS_HZ[1]))]
    own = np.abs(f - tone_hz) <= 5 * f[1]
    tone, rest = power[:, own].sum(axis=-1), power[:, ~own & (f > _CALIBRATORS_HZ[0] / 2)].sum(axis=-1)
    if not tone.min() > 10 ** (_CLEAR_DB / 10) * rest.max():
        raise InputError(
            f"no tone from {_CALIBRATORS_HZ[0]:g} to {_CALIBRATORS_HZ[1]:g} Hz stands {_CLEAR_DB:g} dB above the rest. "
            "Seat the calibrator on the microphone, switch it on, and check the input"
        )
    if (change_db := abs(power_db(tone[0] / tone[1]))) > _STEADY_DB:
        raise InputError(f"the calibrator's tone changed by {change_db:.1f} dB. Hold it still, and try again")
    return math.sqrt(tone.mean())
