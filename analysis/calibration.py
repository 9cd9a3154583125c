"""The measurements from which a Calibration is made.

From samples to volts and pascals, after Vanderkooy and Mann's equations 7 to 11.
"""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy import fft

from ..core import Device, InputError, Signal
from ..core.arrays import amplitude, fades, power_db
from ..core.errors import blame
from ..core.files import FORMAT, read_table, write_text
from ..core.model import Decibels, Model
from .loudspeaker.spectra import smoothed_response
from .methods.sweeps import ExponentialSweep

P0_PA = 20e-6


def _usable(value: float) -> float:
    if not 1e-9 <= abs(value) <= 1e9:
        raise InputError(f"{value:g} is no usable factor. Give one between 1e-9 and 1e9, negative if it inverts")
    return value


Signed = Annotated[float, AfterValidator(_usable)]


class Calibration(Model):
    """The sensitivities of a measuring chain. One that inverts is negative.

    A response is `referenced` if it is relative to a reference channel or a stored loopback. Both converters have then
    cancelled, and it is a ratio of voltages.
    """

    dac_volts: Signed | None = Field(default=None, description="The output's voltage for a sample of 1.0.")
    adc_volts: Signed | None = Field(default=None, description="The input's voltage for a sample of 1.0.")
    amplifier_gain: Signed = Field(default=1.0, description="Of the power amplifier, in V/V.")
    preamp_gain: Signed = Field(default=1.0, description="Of the microphone's preamplifier, in V/V.")
    microphone_v_per_pa: Signed | None = Field(default=None, description="The microphone's sensitivity.")
    full_scale_spl_db: Decibels | None = Field(
        default=None, description="Or the sound level that is recorded with an RMS of 1.0, as for a USB microphone."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.full_scale_spl_db is not None and (self.microphone_v_per_pa, self.preamp_gain) != (None, 1):
            raise InputError("full_scale_spl_db stands for microphone_v_per_pa and preamp_gain. Give it or them")
        return self

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a calibration file."""
        table = read_table(Path(path), syntax="TOML")
        with blame(path):
            return cls(**table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a calibration file."""
        fields = type(self).model_fields
        lines = [f"{key} = {value!r}  # {fields[key].description}" for key, value in self if value is not None]
        write_text(Path(path), "\n".join([f"format = {FORMAT}", *lines, ""]))

    @property
    def acoustic(self) -> bool:
        """Whether it leads to dB SPL. With no microphone it leads to volts."""
        return (self.microphone_v_per_pa, self.full_scale_spl_db) != (None, None)

    def with_loopback(self, gain: float) -> Self:
        """With the `adc_volts` that the signed gain from output to input shows (equation 7)."""
        return type(self)(**dict(self) | {"adc_volts": self._need("dac_volts") / gain})

    def with_calibrator(self, rms: float, spl_db: float = 94.0) -> Self:
        """With the sensitivity at which a calibrator's tone of `spl_db` is recorded with this RMS."""
        if not rms > 0:
            raise InputError(f"the calibrator's RMS is {rms:g}, and must be above 0")
        found: dict[str, Any]
        if self.adc_volts is None:
            found = {"full_scale_spl_db": spl_db - 20 * math.log10(rms), "microphone_v_per_pa": None, "preamp_gain": 1}
        else:  # a tone cannot tell the polarity
            size = rms * abs(self.adc_volts / self.preamp_gain) / (P0_PA * amplitude(spl_db))
            found = {
                "microphone_v_per_pa": math.copysign(size, self.microphone_v_per_pa or 1),
                "full_scale_spl_db": None,
            }
        return type(self)(**dict(self) | found)

    def sensitivity_factor(self, *, referenced: bool, volts: float = 1.0) -> float:
        """Level-independent (equation 10): what turns a response into the output for `volts` at the device.

        The output is in units of 20 micropascals or, with no microphone, in volts.
        """
        return volts * self._output(referenced) / self.amplifier_gain / (1 if referenced else self._need("dac_volts"))

    def level_factor(self, rms_db: float, *, referenced: bool) -> float:
        """Level-dependent (equation 11): the same, for a sine that is played with an RMS of `rms_db` dBFS."""
        polarity = math.copysign(1, self.amplifier_gain * (1 if referenced else self.dac_volts or 1))
        drive = amplitude(rms_db) * (abs(self._need("dac_volts")) if referenced else 1)
        return polarity * drive * self._output(referenced)

    def _output(self, referenced: bool) -> float:
        """The device's output for one recorded unit, or for one volt if the response is referenced."""
        if self.full_scale_spl_db is not None:
            return amplitude(self.full_scale_spl_db) / (self._need("adc_volts") if referenced else 1)
        sensor = self.preamp_gain * (P0_PA * self.microphone_v_per_pa if self.microphone_v_per_pa else 1)
        return (1 if referenced else self._need("adc_volts")) / sensor

    def _need(self, key: str) -> float:
        if (value := getattr(self, key)) is None:
            raise InputError(f"the calibration lacks {key}")
        return float(value)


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
