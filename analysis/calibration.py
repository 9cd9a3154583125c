"""From samples to volts and pascals, after Vanderkooy and Mann's equations 7 to 11."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ..core import InputError
from ..core.arrays import amplitude
from ..core.errors import blame
from ..core.files import FORMAT, read_table, write_text
from ..core.model import Decibels, Model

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
